//! Priority for a transaction that keeps losing: for a limited time, no other thread commits.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use tercet_bufmgr::Backoff;
use tercet_device::sync::{AtomicBool, AtomicUsize, Mutex};

/// How long a claim stands back for the commits that gave way to the claim before it.
const COURTESY: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(crate) struct Priority {
    holder: Mutex<Option<Holder>>,
    /// Whether `holder` is worth looking at.
    claimed: AtomicBool,
    /// Commits that have given way, and are not through yet.
    yielded: AtomicUsize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Holder {
    thread: ThreadId,
    until: Instant,
}

impl Holder {
    fn bars_this_thread(&self) -> bool {
        self.thread != thread::current().id() && Instant::now() < self.until
    }
}

pub(crate) struct Claim<'a>(&'a Priority, Holder);

/// A commit that has given way. The next claim lets it go first.
pub(crate) struct Yielded<'a>(&'a Priority);

impl Priority {
    /// Takes priority for at most `duration`, after any other thread that has it.
    pub(crate) fn claim(&self, duration: Duration) -> Claim<'_> {
        let (mut backoff, mut free_since) = (Backoff::default(), None);
        loop {
            let mut holder = self.holder.lock();
            if holder.is_some_and(|holder| holder.bars_this_thread()) {
                free_since = None;
            } else if self.yielded.load(Relaxed) == 0
                || free_since.get_or_insert_with(Instant::now).elapsed() > COURTESY
            {
                let claim =
                    Holder { thread: thread::current().id(), until: Instant::now() + duration };
                *holder = Some(claim);
                self.claimed.store(true, Release);
                return Claim(self, claim);
            }
            drop(holder);
            backoff.wait();
        }
    }

    /// Whether another thread has priority.
    #[inline]
    pub(crate) fn bars_this_thread(&self) -> bool {
        self.claimed.load(Acquire)
            && self.holder.lock().is_some_and(|holder| holder.bars_this_thread())
    }

    /// Waits until no other thread has priority.
    pub(crate) fn give_way(&self) -> Yielded<'_> {
        self.yielded.fetch_add(1, Relaxed);
        let mut backoff = Backoff::default();
        while self.bars_this_thread() {
            backoff.wait();
        }
        Yielded(self)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut holder = self.0.holder.lock();
        if holder.take_if(|holder| *holder == self.1).is_some() {
            self.0.claimed.store(false, Release);
        }
    }
}

impl Drop for Yielded<'_> {
    fn drop(&mut self) {
        self.0.yielded.fetch_sub(1, Relaxed);
    }
}
