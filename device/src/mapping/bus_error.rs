//! Turning `SIGBUS` in a mapping into an error.
//!
//! The kernel raises that signal where a read or write call would have failed: on a full
//! copy-on-write file system, on one that is shut down, on an unreadable block, or past the end of a
//! file that someone has cut. No check before the access can rule it out.
//!
//! The handler notes the failure, and puts private zeros in the place of the whole mapping, so that
//! the access can finish. The mapping's owner asks for that note before it trusts what it has read
//! or stored. Any other `SIGBUS` goes to the handler that the process had before.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::io::ErrorKind;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{io, iter, mem, ptr};

/// The first entry of a list that only grows, so that the handler can walk it without a lock.
static ENTRIES: Entry = Entry::new();

/// The host's handler, as it was when ours took its place.
static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

#[derive(Debug)]
struct Entry {
    is_taken: AtomicBool,
    start: AtomicUsize,
    /// Zero while no range is entered. It is set after `start`, and cleared before it changes.
    len: AtomicUsize,
    /// One more than the offset of the first access that failed, or zero.
    failure: AtomicUsize,
    next: OnceLock<&'static Entry>,
}

impl Entry {
    const fn new() -> Self {
        Self {
            is_taken: AtomicBool::new(false),
            start: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
            failure: AtomicUsize::new(0),
            next: OnceLock::new(),
        }
    }

    fn take() -> &'static Self {
        let mut entry = &ENTRIES;
        while entry.is_taken.swap(true, SeqCst) {
            entry = entry.next.get_or_init(|| Box::leak(Box::new(Self::new())));
        }
        entry
    }

    /// Replaces the range, if `address` is in it, and tells whether the access can be repeated.
    fn spring(&self, address: usize) -> bool {
        let (start, len) = (self.start.load(SeqCst), self.len.load(SeqCst));
        // An entry that is being reused could show the start of one range and the length of another.
        if address.wrapping_sub(start) >= len || self.start.load(SeqCst) != start {
            return false;
        }
        let _ = self.failure.compare_exchange(0, address - start + 1, SeqCst, SeqCst);
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let (start, access) =
            (ptr::without_provenance_mut(start), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: the faulting thread has borrowed this mapping, so it is live, and `Trap::set`
        // allows its contents to change.
        unsafe { libc::mmap(start, len, access, flags, -1, 0) != libc::MAP_FAILED }
    }
}

/// Catches the bus errors of one mapping until it is dropped.
#[derive(Debug)]
pub(super) struct Trap(&'static Entry);

impl Trap {
    /// # Safety
    /// The range must be one whole mapping, which outlives the trap, and whose bytes may turn to
    /// zeros at any time.
    pub(super) unsafe fn set(start: *mut u8, len: usize) -> io::Result<Self> {
        install_handler()?;
        let entry = Entry::take();
        entry.failure.store(0, SeqCst);
        entry.start.store(start.addr(), SeqCst);
        entry.len.store(len, SeqCst);
        Ok(Self(entry))
    }

    /// The offset of the first access that failed. It covers all of this thread's accesses so far.
    #[inline]
    pub(super) fn sprung_at(&self) -> Option<usize> {
        std::sync::atomic::compiler_fence(SeqCst);
        self.0.failure.load(SeqCst).checked_sub(1)
    }
}

impl Drop for Trap {
    fn drop(&mut self) {
        self.0.len.store(0, SeqCst);
        self.0.is_taken.store(false, SeqCst);
    }
}

fn install_handler() -> io::Result<()> {
    static INSTALLED: OnceLock<Result<(), ErrorKind>> = OnceLock::new();
    let install = || {
        let previous = exchange_action(None)?;
        let mut ours = *PREVIOUS.get_or_init(|| previous);
        ours.sa_sigaction = handle as *const () as usize;
        // Some runtimes give their threads stacks too small for a handler.
        ours.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        exchange_action(Some(&ours)).map(drop)
    };
    Ok((*INSTALLED.get_or_init(|| install().map_err(|error| error.kind())))?)
}

/// Gives the action for `SIGBUS`, and replaces it if there is a `new` one.
fn exchange_action(new: Option<&libc::sigaction>) -> io::Result<libc::sigaction> {
    // SAFETY: zeros are a valid action, and both pointers are valid or null.
    unsafe {
        let mut old = mem::zeroed();
        match libc::sigaction(libc::SIGBUS, new.map_or(ptr::null(), ptr::from_ref), &mut old) {
            0 => Ok(old),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: with `SA_SIGINFO`, the kernel passes a valid record.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr().addr()) };
    let is_access = matches!(code, libc::BUS_ADRERR | libc::BUS_OBJERR | libc::BUS_MCEERR_AR);
    let mut entries = iter::successors(Some(&ENTRIES), |entry| entry.next.get().copied());
    if is_access && entries.any(|entry| entry.spring(address)) {
        return;
    }
    let Some(previous) = PREVIOUS.get() else { return };
    type Plain = extern "C" fn(c_int);
    type WithInfo = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    // SAFETY: the host's handler is called with the signature that its flags declare. `signal` and
    // `raise` may be called in a handler.
    unsafe {
        match previous.sa_sigaction {
            libc::SIG_IGN if !is_access => {}
            libc::SIG_IGN | libc::SIG_DFL => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
            host if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, WithInfo>(host)(signal, info, context);
            }
            host => mem::transmute::<usize, Plain>(host)(signal),
        }
    }
}
