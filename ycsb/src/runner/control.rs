//! The handle through which other threads watch and stop a phase.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::Status;

type Listener = Box<dyn Fn(&Status<'_>) + Send + Sync>;

/// Watches and stops phases, one at a time. Share it by reference, in an `Arc` or as a `static`.
#[derive(Default)]
pub struct Control {
    stopped: AtomicBool,
    done: AtomicU64,
    /// 0 for a phase without a count.
    total: AtomicU64,
    listener: Option<Listener>,
}

/// How far a phase has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The operations finished. Threads add theirs about once a millisecond.
    pub done: u64,
    /// The operations in all; `None` before the first phase and for a phase without a count.
    pub total: Option<u64>,
}

impl Control {
    /// A control that is not stopped and has no listener.
    pub const fn new() -> Self {
        Self {
            stopped: AtomicBool::new(false),
            done: AtomicU64::new(0),
            total: AtomicU64::new(0),
            listener: None,
        }
    }

    /// With `status=true`, `listener` is called every `status.interval` and at the end of a phase,
    /// on the thread that executes the phase.
    #[must_use]
    pub fn on_status(self, listener: impl Fn(&Status<'_>) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Box::new(listener)), ..self }
    }

    /// The progress of the current phase, or else of the last one. Costs two loads.
    pub fn progress(&self) -> Progress {
        let total = Some(self.total.load(Relaxed)).filter(|total| *total > 0);
        Progress { done: self.done.load(Relaxed), total }
    }

    /// Ends the current phase once its threads have finished the operations they began, and every
    /// later phase before it begins. It is one atomic store, so a signal handler may call it.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Whether [`stop`](Self::stop) was called.
    #[inline]
    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }

    pub(super) fn begin(&self, total: Option<u64>) {
        self.done.store(0, Relaxed);
        self.total.store(total.unwrap_or(0), Relaxed);
    }

    pub(super) fn advance(&self, operations: u64) {
        self.done.fetch_add(operations, Relaxed);
    }

    pub(super) fn announce(&self, status: &Status<'_>) {
        if let Some(listener) = &self.listener {
            listener(status);
        }
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control")
            .field("stopped", &self.is_stopped())
            .field("progress", &self.progress())
            .finish_non_exhaustive()
    }
}
