//! The threads of a load or a run.

use std::{io, panic, thread};

use crate::OutOfRange;

/// How many threads a phase uses, and the seed of what they draw.
#[derive(Clone, Copy, Debug)]
pub struct Workers {
    pub(crate) threads: u32,
    pub(crate) seed: u64,
}

impl Workers {
    /// The most threads.
    pub const MAX: u32 = 1024;

    /// This many threads, with a random seed.
    ///
    /// # Errors
    /// If that is none, or more than [`MAX`](Self::MAX).
    pub fn new(threads: u32) -> Result<Self, OutOfRange> {
        let threads = OutOfRange::check("the number of threads", threads, Self::MAX)?;
        Ok(Self { threads, seed: fastrand::u64(..) })
    }

    /// One thread for each core, with a random seed.
    pub fn per_core() -> Self {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        Self { threads: cores.min(Self::MAX as usize) as u32, seed: fastrand::u64(..) }
    }

    /// With one seed, every load makes the same rows but for their dates, and each thread of a run
    /// draws the same inputs.
    #[must_use]
    pub fn seeded(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Calls `work` on each thread with that thread's number. If one cannot start, `give_up` must
    /// make the others end.
    pub(crate) fn spread<T: Send>(
        self,
        work: impl Fn(u32) -> T + Sync,
        give_up: impl FnOnce(),
    ) -> io::Result<Vec<T>> {
        let work = &work;
        thread::scope(|scope| {
            let spawn = |number| {
                let builder = thread::Builder::new().name(format!("tpcc-{number}"));
                builder.spawn_scoped(scope, move || work(number))
            };
            let threads: io::Result<Vec<_>> = (0..self.threads).map(spawn).collect();
            let threads = threads.inspect_err(|_| give_up())?.into_iter();
            Ok(threads.map(|t| t.join().unwrap_or_else(|p| panic::resume_unwind(p))).collect())
        })
    }
}
