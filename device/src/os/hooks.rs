//! Calls that the C library makes for us: in a forked child, and at the very end of a thread.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::{io, mem};

use crate::error::errno;

/// How many forks lie between this process and the first that asked.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// The process that made a value, for telling that a forked child has only inherited it.
#[derive(Clone, Copy, Debug)]
pub struct Process(u64);

impl Process {
    /// The calling one.
    ///
    /// # Errors
    /// If the C library has no memory for one more fork handler.
    pub fn current() -> io::Result<Self> {
        extern "C" fn count_fork() {
            FORKS.fetch_add(1, Relaxed);
        }
        // No lock, which a fork could leave held. Threads that race here only count each fork twice.
        static IS_COUNTING: AtomicBool = AtomicBool::new(false);
        if !IS_COUNTING.load(Acquire) {
            // SAFETY: the handler only adds to an atomic, which is allowed after a fork.
            match unsafe { libc::pthread_atfork(None, None, Some(count_fork)) } {
                0 => IS_COUNTING.store(true, Release),
                code => return Err(errno(code)),
            }
        }
        Ok(Self(FORKS.load(Relaxed)))
    }

    /// Whether it is the calling one.
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }
}

/// Has `last` called when this thread ends, in place of any function given before. Unlike a
/// `thread_local!`, this can be asked for again while the thread is ending. If the C library has no
/// room for it, the call is never made.
pub(crate) fn at_thread_end(last: fn()) {
    unsafe extern "C" fn call(last: *mut c_void) {
        // SAFETY: the key's only values are those set below, each of which is a `fn()`.
        unsafe { mem::transmute::<*mut c_void, fn()>(last)() }
    }
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    let create = || {
        let mut key = 0;
        // SAFETY: `key` is valid for the write.
        (unsafe { libc::pthread_key_create(&raw mut key, Some(call)) } == 0).then_some(key)
    };
    if let Some(key) = *KEY.get_or_init(create) {
        // SAFETY: the key has been created, and is never deleted.
        unsafe { libc::pthread_setspecific(key, last as *const c_void) };
    }
}
