//! Running a few jobs side by side.

use std::num::NonZeroUsize;

use parking_lot::Mutex;
use tercet_bufmgr::{Error, Result};

/// One thread reads the log for those that install it, and could not keep more than these busy.
const MAX_THREADS: usize = 8;

/// How many threads may work at once, the calling one included.
#[derive(Clone, Copy)]
pub(crate) struct WorkerPool(usize);

impl WorkerPool {
    pub(crate) const ALONE: Self = Self(1);

    /// A thread for each core, and two at least, since they also wait for the SSD.
    pub(crate) fn for_this_machine() -> Self {
        Self(
            std::thread::available_parallelism().map_or(1, NonZeroUsize::get).clamp(2, MAX_THREADS),
        )
    }

    /// How many jobs to cut work into. With several for each thread, they all finish at about the same time.
    pub(crate) fn jobs(self) -> usize {
        4 * self.0
    }

    /// Runs `jobs`, and gives one of their errors. Where the system has no thread to spare, the
    /// calling one does more of them.
    pub(crate) fn share(
        self,
        jobs: impl ExactSizeIterator<Item = impl FnOnce() -> Result<()>> + Send,
    ) -> Result<()> {
        let (threads, jobs) = (self.0.min(jobs.len()), Mutex::new(jobs));
        let work = || std::iter::from_fn(|| jobs.lock().next()).try_for_each(|job| job());
        std::thread::scope(|scope| {
            let spawn = |_| {
                std::thread::Builder::new().name("tercet-replay".into()).spawn_scoped(scope, work)
            };
            let others: Vec<_> = (1..threads).flat_map(spawn).collect();
            let own = work();
            others
                .into_iter()
                .map(|other| other.join().unwrap_or(Err(Error::Panicked)))
                .fold(own, Result::and)
        })
    }
}
