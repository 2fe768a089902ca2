//! Decides what survives a crash.

use fastrand::Rng;

/// A coin whose bias is itself drawn at random. A fair coin would hardly ever keep all of a long
/// write, lose all of it, or lose just one piece, and those cases find faults of their own.
pub(super) struct Luck {
    pub(super) rng: Rng,
    /// Of 64 pieces, how many are kept on average.
    odds: u8,
}

impl Luck {
    pub(super) fn draw(rng: &mut Rng) -> Self {
        const ODDS: [u8; 8] = [0, 4, 32, 32, 32, 56, 63, 64];
        Self { odds: ODDS[rng.usize(..ODDS.len())], rng: rng.fork() }
    }

    pub(super) fn keeps(&mut self) -> bool {
        self.rng.u8(..64) < self.odds
    }
}
