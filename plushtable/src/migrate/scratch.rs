//! The buffers that handovers and migrations work in.
//!
//! They are shared by all tables of the process and limited in number, so the memory that they take
//! outside the buffer pool is about 6 MiB at most, whatever the number of threads.

use tercet_records::{Placed, Pool};
use zerocopy::FromZeros;

use super::merge::Merger;
use crate::bucket::BucketPage;
use crate::directory::{Filter, FilterWriter};
use crate::filter::Partition;

/// Each of these grows to about 200 KiB.
pub(super) static FOR_HANDOVERS: Pool<Scratch> = Pool::new(4);

/// Each of these grows to 1.25 MiB, and to 1.7 MiB when keys are skewed.
pub(super) static FOR_MIGRATIONS: Pool<Scratch> = Pool::new(3);

pub(super) struct Scratch {
    /// The records that are moving.
    pub(super) records: Vec<Placed>,
    pub(super) workshop: Workshop,
}

/// What it takes to rewrite a group.
pub(super) struct Workshop {
    pub(super) merger: Merger,
    /// The records of one entry's new pages.
    pub(super) batch: Vec<Placed>,
    pub(super) image: BucketPage,
    pub(super) old_filter: Filter,
    pub(super) new_partitions: Vec<Partition>,
    pub(super) filters: FilterWriter,
}

impl Scratch {
    /// Runs `work` with empty buffers from `pool`, waiting for them if need be.
    pub(super) fn borrow<T>(pool: &Pool<Self>, work: impl FnOnce(&mut Self) -> T) -> T {
        pool.lend(|scratch| {
            scratch.records.clear();
            scratch.workshop.merger.dropped.clear();
            work(scratch)
        })
    }
}

impl Default for Scratch {
    fn default() -> Self {
        let workshop = Workshop {
            merger: Merger::default(),
            batch: Vec::new(),
            image: BucketPage::new_zeroed(),
            old_filter: Filter::default(),
            new_partitions: Vec::new(),
            filters: FilterWriter::default(),
        };
        Self { records: Vec::new(), workshop }
    }
}
