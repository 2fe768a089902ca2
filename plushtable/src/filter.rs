//! The partitioned Bloom filter of a directory entry: one partition for each bucket page.
//!
//! A partition is [`ROWS`] blocks, and a key sets one bit in each of the eight lanes of one block.
//! The filter is stored row by row, a row being the same block of every partition, so that one
//! contiguous read tests a key against all of an entry's pages.

use crate::simd::Block;

/// Blocks in a partition: 14 bits for each record of a usual page, and 0.26% false positives.
pub(crate) const ROWS: usize = 48;

/// The filter of one bucket page.
pub(crate) type Partition = [Block; ROWS];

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

/// Where a position shows in any filter.
#[derive(Clone, Copy)]
pub(crate) struct Probe {
    pub(crate) row: usize,
    pub(crate) bits: Block,
}

impl Probe {
    #[inline]
    pub(crate) fn new(position: u64, seed: u64) -> Self {
        // The positions in an entry share their high bits, and may be consecutive numbers.
        let mixed = fold(fold(position ^ seed, 0x9e37_79b9_7f4a_7c15), 0xd6e8_feb8_6659_fd93);
        let row = (((mixed >> 32) * ROWS as u64) >> 32) as usize;
        Self {
            row,
            bits: LANE_FACTORS.map(|factor| 1 << ((mixed as u32).wrapping_mul(factor) >> 27)),
        }
    }

    #[inline]
    pub(crate) fn add_to(&self, partition: &mut Partition) {
        partition[self.row].iter_mut().zip(self.bits).for_each(|(lane, bit)| *lane |= bit);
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
    use crate::bucket::USUAL_RECORDS;
    use crate::simd::Simd;

    #[test]
    fn a_usual_partition_has_no_false_negatives_and_few_false_positives() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        for stride in [1, 1 << 20, 1 << 44, 0x9e37_79b9_7f4a_7c15] {
            let probe = |index: usize| Probe::new((index as u64).wrapping_mul(stride), seed);
            let mut false_positives = 0;
            for first in (0..50).map(|round| round * 10_000) {
                let mut partition = [Block::default(); ROWS];
                let (present, absent) = (first..first + USUAL_RECORDS, first + 5000..first + 9000);
                present.clone().for_each(|index| probe(index).add_to(&mut partition));
                let hits = |probe: &Probe| {
                    Simd::best().covering_blocks(&[partition[probe.row]], &probe.bits) == 1
                };
                assert_eq!(present.map(probe).filter(hits).count(), USUAL_RECORDS);
                false_positives += absent.map(probe).filter(hits).count();
            }
            assert!(
                false_positives < 200_000 * 35 / 10_000,
                "{false_positives} with stride {stride}"
            );
        }
    }
}
