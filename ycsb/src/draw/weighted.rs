//! A choice among a few things with given weights.

use fastrand::Rng;

/// Never empty, and holds only choices of positive weight.
#[derive(Clone, Debug)]
pub(crate) struct Weighted<T> {
    /// Each choice, with the highest random word that picks it. The last has `u64::MAX`.
    choices: Vec<(T, u64)>,
}

impl<T: Copy> Weighted<T> {
    /// `None` if no weight is positive.
    pub fn new(weights: &[(T, f64)]) -> Option<Self> {
        let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
        let mut sum = 0.0;
        let mut choices = Vec::new();
        for &(choice, weight) in weights.iter().filter(|(_, weight)| *weight > 0.0) {
            sum += weight;
            choices.push((choice, (sum / total * u64::MAX as f64) as u64));
        }
        choices.last_mut()?.1 = u64::MAX;
        Some(Self { choices })
    }

    #[inline]
    pub fn draw(&self, rng: &mut Rng) -> T {
        let word = rng.u64(..);
        self.choices[self.choices.partition_point(|(_, highest)| *highest < word)].0
    }

    /// The choices that can be drawn.
    pub fn choices(&self) -> impl Iterator<Item = T> {
        self.choices.iter().map(|(choice, _)| *choice)
    }
}
