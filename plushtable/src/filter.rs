//! The partitioned Bloom filter of a directory entry: one partition for each bucket page.
//!
//! A partition is [`ROWS`] blocks. The filter is stored row by row, a row being the same block of
//! every partition, so that one contiguous read tests a key against all of an entry's pages.

use tercet_records::{Block, Probe};

use crate::placement::Placement;

/// Blocks in a partition: 14 bits for each record of a usual page, and 0.26% false positives.
pub(crate) const ROWS: usize = 48;

/// The filter of one bucket page.
pub(crate) type Partition = [Block; ROWS];

impl Placement {
    /// Where a position shows in any partition.
    #[inline]
    pub(crate) fn probe(&self, position: u64) -> Probe {
        Probe::new(position, self.hasher.seed(), ROWS)
    }
}
