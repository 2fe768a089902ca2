//! Blocked Bloom filters.
//!
//! A filter is some [`Block`]s, its *rows*, and a key sets one bit in each of the eight lanes of one
//! of them. With 14 bits for each key, 0.26% of absent keys pass.

use crate::{Block, scale};

/// Odd multipliers, one for each lane. They are part of the format.
const LANE_FACTORS: Block = [
    0x6a09_e667,
    0xbb67_ae85,
    0x3c6e_f373,
    0xa54f_f53b,
    0x510e_527f,
    0x9b05_688d,
    0x1f83_d9ab,
    0x5be0_cd19,
];

/// Where a position shows in any filter of one size.
#[derive(Clone, Copy)]
pub struct Probe {
    /// The block.
    pub row: usize,
    /// The bits in that block.
    pub bits: Block,
}

impl Probe {
    /// The probe for filters of `rows` blocks.
    #[inline]
    pub fn new(position: u64, seed: u64, rows: usize) -> Self {
        // The positions in a filter may share their high bits, and may be consecutive numbers.
        let mixed = fold(fold(position ^ seed, 0x9e37_79b9_7f4a_7c15), 0xd6e8_feb8_6659_fd93);
        let row = scale((mixed >> 32) as u32, rows);
        Self {
            row,
            bits: LANE_FACTORS.map(|factor| 1 << ((mixed as u32).wrapping_mul(factor) >> 27)),
        }
    }

    /// Adds the position to a filter.
    #[inline]
    pub fn add_to(&self, filter: &mut [Block]) {
        self.add_to_block(&mut filter[self.row]);
    }

    /// Adds the position to the block that is its row.
    #[inline]
    pub fn add_to_block(&self, block: &mut Block) {
        block.iter_mut().zip(self.bits).for_each(|(lane, bit)| *lane |= bit);
    }

    /// Whether the position may have been added, given the block that is its row.
    #[inline]
    pub fn is_in_block(&self, block: &Block) -> bool {
        block.iter().zip(self.bits).fold(0, |missing, (has, needs)| missing | needs & !has) == 0
    }
}

#[inline]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROWS: usize = 48;
    const KEYS: usize = 880;

    #[test]
    fn fourteen_bits_a_key_give_no_false_negatives_and_few_false_positives() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        for stride in [1, 1 << 20, 1 << 44, 0x9e37_79b9_7f4a_7c15] {
            let probe = |index: usize| Probe::new((index as u64).wrapping_mul(stride), seed, ROWS);
            let mut false_positives = 0;
            for first in (0..50).map(|round| round * 10_000) {
                let mut filter = [Block::default(); ROWS];
                let (present, absent) = (first..first + KEYS, first + 5000..first + 9000);
                present.clone().for_each(|index| probe(index).add_to(&mut filter));
                let hits = |probe: &Probe| probe.is_in_block(&filter[probe.row]);
                assert_eq!(present.map(probe).filter(hits).count(), KEYS);
                false_positives += absent.map(probe).filter(hits).count();
            }
            assert!(
                false_positives < 200_000 * 35 / 10_000,
                "{false_positives} with stride {stride}"
            );
        }
    }
}
