//! Keeping track of unlogged commits, which only a checkpoint makes durable.
//!
//! A logged commit could depend on one, so it first waits for that checkpoint. While it does, unlogged
//! commits are logged too, or ever more of them would overtake it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use tercet_bufmgr::Epoch;
use tercet_device::sync::{AtomicU64, AtomicUsize};

#[derive(Default)]
pub(crate) struct Unlogged {
    /// The epoch of the last unlogged commit, and the last that a checkpoint holds.
    last: AtomicU64,
    durable: AtomicU64,
    waiters: AtomicUsize,
}

/// A logged commit that waits for the unlogged ones, or has waited and is not through yet.
pub(crate) struct Waiter<'a>(&'a Unlogged);

impl Unlogged {
    /// Notes an unlogged commit, from inside its step.
    #[inline]
    pub(crate) fn note_commit(&self, epoch: Epoch) {
        if self.last.load(SeqCst) != epoch.get() {
            self.last.store(epoch.get(), SeqCst);
        }
    }

    pub(crate) fn note_checkpoint(&self, epoch: Epoch) {
        self.durable.store(epoch.get(), SeqCst);
    }

    /// Whether a crash now would lose unlogged commits.
    #[inline]
    pub(crate) fn has_commits(&self) -> bool {
        self.last.load(SeqCst) > self.durable.load(SeqCst)
    }

    #[inline]
    pub(crate) fn has_waiters(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }

    pub(crate) fn add_waiter(&self) -> Waiter<'_> {
        self.waiters.fetch_add(1, Relaxed);
        Waiter(self)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiters.fetch_sub(1, Relaxed);
    }
}
