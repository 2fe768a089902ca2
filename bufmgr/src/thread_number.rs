//! Spreading threads over a few lanes, so that they seldom meet.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The calling thread's number. Threads get theirs in the order in which they first ask.
#[inline]
pub fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.try_with(|&number| number).unwrap_or(0)
}
