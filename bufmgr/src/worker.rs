//! Background threads, and how they are woken.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// How a [`Worker`] is woken, and told to end.
///
/// It sleeps on the standard library's locks. `parking_lot` lists its sleepers in one table for the
/// process, and a forked child would hang on the entries of threads that it does not have.
#[derive(Default)]
pub struct Signal {
    listening: AtomicBool,
    woken: AtomicBool,
    lock: Mutex<()>,
    changed: Condvar,
}

impl Signal {
    /// Wakes the worker; false if there is none.
    #[inline]
    pub fn wake(&self) -> bool {
        if !self.woken.load(Relaxed) {
            self.set(&self.woken, true);
        }
        self.is_listening()
    }

    /// Whether there is a worker, and it has not been told to end.
    #[inline]
    pub fn is_listening(&self) -> bool {
        self.listening.load(Relaxed)
    }

    /// Sleeps until woken, or until `deadline` if there is one; false if the worker is to end.
    pub fn sleep(&self, deadline: Option<Instant>) -> bool {
        let is_idle = |(): &mut ()| self.is_listening() && !self.woken.load(Relaxed);
        let time =
            deadline.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
        let _lock = self.changed.wait_timeout_while(self.lock(), time, is_idle);
        self.woken.store(false, Relaxed);
        self.is_listening()
    }

    fn lock(&self) -> MutexGuard<'_, ()> {
        self.lock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set(&self, flag: &AtomicBool, value: bool) {
        let _sleeper_sees_it = self.lock();
        flag.store(value, Relaxed);
        self.changed.notify_one();
    }
}

/// A background thread. Dropping this tells it to end, and waits until it has.
pub struct Worker {
    signal: Arc<Signal>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub(crate) fn spawn(
        name: &str,
        signal: &Arc<Signal>,
        work: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let mut worker = Self { signal: Arc::clone(signal), thread: None };
        signal.set(&signal.listening, true);
        let thread = std::thread::Builder::new().name(name.into()).spawn(work);
        worker.thread =
            Some(thread.map_err(|_| Error::Exhausted("the system refused to start a thread"))?);
        Ok(worker)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.signal.set(&self.signal.listening, false);
        drop(self.thread.take().map(JoinHandle::join));
    }
}
