//! Epochs, and the gate that lets a checkpoint cut between two steps.
//!
//! Every change to a page happens inside a step, and every step inside one epoch. A cut closes the
//! gate, waits for the steps under way, and opens the next epoch. Checkpoint `e` holds exactly the
//! changes of the epochs up to `e`.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;
use tercet_device::sync::{
    AtomicBool, AtomicU32, AtomicU64, RwLock, RwLockWriteGuard, ThreadLocal,
};

use crate::{Backoff, Epoch};

pub(crate) struct Gate {
    epoch: AtomicU64,
    closed: AtomicBool,
    /// Write-locked while the gate is closed, so that steps have something to sleep on.
    waiting_room: RwLock<()>,
    /// How many steps each thread is inside.
    depths: ThreadLocal<CachePadded<AtomicU32>>,
}

/// A thread's stay inside the gate.
pub(crate) struct Pass<'a> {
    depth: &'a AtomicU32,
    pub(crate) epoch: Epoch,
    on_one_thread: PhantomData<*const ()>,
}

impl Gate {
    pub(crate) fn new(epoch: Epoch) -> Self {
        Self {
            epoch: AtomicU64::new(epoch.0),
            closed: AtomicBool::new(false),
            waiting_room: RwLock::new(()),
            depths: ThreadLocal::default(),
        }
    }

    /// The open epoch. Outside the gate, it may end at any moment.
    pub(crate) fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Acquire))
    }

    #[inline]
    pub(crate) fn enter(&self) -> Pass<'_> {
        let depth = &**self.depths.get_or_default();
        // The increment and `closed` are both sequentially consistent, so either the cut sees this
        // step or this step sees the cut. A nested step goes on: the cut waits for the outer one.
        while depth.fetch_add(1, SeqCst) == 0 && self.closed.load(SeqCst) {
            depth.store(0, Release);
            drop(self.waiting_room.read());
        }
        Pass { depth, epoch: self.epoch(), on_one_thread: PhantomData }
    }

    /// Keeps new steps out, and waits for those under way.
    pub(crate) fn close(&self) -> Closed<'_> {
        let closed = Closed { gate: self, _waiting_room: self.waiting_room.write() };
        self.closed.store(true, SeqCst);
        tercet_device::sync::fence(SeqCst);
        for depth in self.depths.iter() {
            let mut backoff = Backoff::default();
            while depth.load(SeqCst) != 0 {
                backoff.wait();
            }
        }
        closed
    }
}

/// The gate, with no step inside. Dropping this opens it.
pub(crate) struct Closed<'a> {
    gate: &'a Gate,
    _waiting_room: RwLockWriteGuard<'a, ()>,
}

impl Closed<'_> {
    /// Opens the gate on the next epoch, and gives the one that has ended.
    pub(crate) fn end_epoch(self) -> Epoch {
        Epoch(self.gate.epoch.fetch_add(1, Release))
    }
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        self.gate.closed.store(false, SeqCst);
    }
}

impl Drop for Pass<'_> {
    #[inline]
    fn drop(&mut self) {
        self.depth.store(self.depth.load(Relaxed) - 1, Release);
    }
}
