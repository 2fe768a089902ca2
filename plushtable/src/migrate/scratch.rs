//! The buffers that handovers and migrations work in.
//!
//! They are shared by all tables of the process and limited in number, so the memory that they take
//! outside the buffer pool is about 6 MiB at most, whatever the number of threads.

use parking_lot::{Condvar, Mutex};
use zerocopy::FromZeros;

use tercet_records::Placed;

use super::merge::Merger;
use crate::bucket::BucketPage;
use crate::directory::{Filter, FilterWriter};
use crate::filter::Partition;

/// Each of these grows to about 200 KiB.
pub(super) static FOR_HANDOVERS: Pool = Pool::new(4);

/// Each of these grows to 1.25 MiB, and to 1.7 MiB when keys are skewed.
pub(super) static FOR_MIGRATIONS: Pool = Pool::new(3);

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

pub(super) struct Pool {
    /// The buffers that are not lent, and how many more may be made.
    idle: Mutex<(Vec<Scratch>, usize)>,
    returned: Condvar,
}

impl Pool {
    const fn new(buffers: usize) -> Self {
        Self { idle: Mutex::new((Vec::new(), buffers)), returned: Condvar::new() }
    }

    /// Runs `work` with empty buffers, waiting for them if need be.
    pub(super) fn lend<T>(&self, work: impl FnOnce(&mut Scratch) -> T) -> T {
        let mut idle = self.idle.lock();
        self.returned.wait_while(&mut idle, |(buffers, unmade)| buffers.is_empty() && *unmade == 0);
        let reused = idle.0.pop();
        idle.1 -= usize::from(reused.is_none());
        drop(idle);

        let mut loan = Loan { pool: self, scratch: reused };
        let scratch = loan.scratch.get_or_insert_with(Scratch::new);
        scratch.records.clear();
        scratch.workshop.merger.dropped.clear();
        work(scratch)
    }
}

/// Returns its buffers even if the borrower panics.
struct Loan<'a> {
    pool: &'a Pool,
    scratch: Option<Scratch>,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.pool.idle.lock().0.extend(self.scratch.take());
        self.pool.returned.notify_one();
    }
}

impl Scratch {
    fn new() -> Self {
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
