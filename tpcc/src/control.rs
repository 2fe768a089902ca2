//! The handle through which other threads watch and stop a phase.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;

/// Watches and stops phases, one at a time.
#[derive(Debug, Default)]
pub struct Control {
    stopped: AtomicBool,
    done: CachePadded<AtomicU64>,
}

impl Control {
    /// How far the current or last phase has come: in [districts](crate::Scale::districts) for a
    /// load or a check, and in transactions for a run.
    pub fn done(&self) -> u64 {
        self.done.load(Relaxed)
    }

    /// Ends the current phase soon, and every later one at once.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Whether [`stop`](Self::stop) was called.
    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }

    pub(crate) fn begin(&self) {
        self.done.store(0, Relaxed);
    }

    pub(crate) fn advance(&self, steps: u64) {
        self.done.fetch_add(steps, Relaxed);
    }
}
