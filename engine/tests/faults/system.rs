//! The system calls by which a [child](crate::child) puts itself into a hard place.

#![allow(unsafe_code)]

use std::io::{self, PipeWriter};
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitStatus;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

#[track_caller]
fn succeed(status: impl Into<i64>) {
    assert!(status.into() >= 0, "{}", io::Error::last_os_error());
}

fn set_soft_limit(resource: u32, bytes: Option<u64>) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a valid structure.
    unsafe {
        succeed(libc::getrlimit(resource as _, &raw mut limit));
        limit.rlim_cur = limit.rlim_max.min(bytes.unwrap_or(u64::MAX));
        succeed(libc::setrlimit(resource as _, &raw const limit));
    }
}

/// Makes files fail to grow past this size. Unlike a full disk, the limit also sends a signal, which
/// is therefore ignored.
pub fn limit_file_size(bytes: Option<u64>) {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    set_soft_limit(libc::RLIMIT_FSIZE as _, bytes);
}

/// Limits locked memory, and gives up the capabilities that exempt root from that.
pub fn limit_locked_memory(bytes: u64) {
    const VERSION_3: u32 = 0x2008_0522;
    let (mut header, none) = ([VERSION_3, 0], [0_u32; 6]);
    // SAFETY: the arrays have the sizes of the header and of the two sets of this version.
    succeed(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), none.as_ptr()) });
    set_soft_limit(libc::RLIMIT_MEMLOCK as _, Some(bytes));
}

/// The signals that [`interrupt`] and [`start_interval_timer`] have brought.
pub static INTERRUPTIONS: AtomicU64 = AtomicU64::new(0);

fn count_signal(signal: i32) {
    extern "C" fn count(_: i32) {
        INTERRUPTIONS.fetch_add(1, Relaxed);
    }
    // SAFETY: zeros are valid for the structure, and the handler only adds to an atomic.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = count as *const () as usize;
        succeed(libc::sigaction(signal, &raw const action, null_mut()));
    }
}

/// Sends one of this process's threads a profiler's signal at this interval, for as long as it lives.
/// System calls that it meets are not restarted.
pub fn interrupt(thread: i32, interval: Duration) {
    count_signal(libc::SIGPROF);
    let interval = libc::timespec { tv_sec: 0, tv_nsec: interval.subsec_nanos().into() };
    let times = libc::itimerspec { it_interval: interval, it_value: interval };
    // SAFETY: zeros are valid for the event, and all pointers are to valid structures.
    unsafe {
        let (mut event, mut timer): (libc::sigevent, _) = (std::mem::zeroed(), null_mut());
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_signo = libc::SIGPROF;
        event.sigev_notify_thread_id = thread;
        succeed(libc::timer_create(libc::CLOCK_MONOTONIC, &raw mut event, &raw mut timer));
        succeed(libc::timer_settime(timer, 0, &raw const times, null_mut()));
    }
}

/// Forks a process that shares all descriptors, and does nothing until the result is dropped.
pub fn fork_idler() -> PipeWriter {
    let (reader, writer) = io::pipe().unwrap();
    // SAFETY: the new process makes only calls that are safe after a fork, with a valid buffer.
    unsafe {
        let process = libc::fork();
        if process == 0 {
            libc::close(writer.as_raw_fd());
            libc::read(reader.as_raw_fd(), [0_u8].as_mut_ptr().cast(), 1);
            libc::_exit(0);
        }
        succeed(process);
    }
    writer
}

/// The ids and names of this process's threads, without the kernel's workers and those that are
/// ending.
pub fn threads() -> Vec<(i32, String)> {
    const EXITING_OR_IO_WORKER: u64 = 0x4 | 0x10;
    let describe = |task: io::Result<std::fs::DirEntry>| {
        let stat = std::fs::read_to_string(task.ok()?.path().join("stat")).ok()?;
        let (id, rest) = stat.split_once(" (").unwrap();
        let (name, fields) = rest.rsplit_once(") ").unwrap();
        let flags: u64 = fields.split(' ').nth(6).unwrap().parse().unwrap();
        (flags & EXITING_OR_IO_WORKER == 0).then(|| (id.parse().unwrap(), name.to_owned()))
    };
    std::fs::read_dir("/proc/self/task").unwrap().filter_map(describe).collect()
}

/// Runs `work` in a forked process, which then exits, and asserts that it succeeded.
#[track_caller]
pub fn in_fork(work: impl FnOnce()) {
    /// Only turns a hang into a failure.
    const PATIENCE_SECONDS: u32 = 60;
    let mut status = 0;
    // SAFETY: the new process never returns to the caller, and `status` is valid for the wait.
    unsafe {
        let process = libc::fork();
        if process == 0 {
            libc::alarm(PATIENCE_SECONDS);
            libc::_exit(catch_unwind(AssertUnwindSafe(work)).is_err().into());
        }
        succeed(process);
        succeed(libc::waitpid(process, &raw mut status, 0));
    }
    assert!(status == 0, "the forked process ended with {}", ExitStatus::from_raw(status));
}

/// Closes descriptors 0, 1 and 2 for the time of `work`.
pub fn without_standard_streams<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: nothing owns these three descriptors, and the copies are used only here.
    let copies = [0, 1, 2].map(|stream| unsafe { libc::fcntl(stream, libc::F_DUPFD_CLOEXEC, 3) });
    close_standard_streams();
    let outcome = catch_unwind(AssertUnwindSafe(work));
    for (stream, copy) in (0..).zip(copies) {
        // SAFETY: as above.
        succeed(unsafe { libc::dup2(copy, stream) });
    }
    outcome.unwrap_or_else(|panic| panic!("{:?}", panic.downcast_ref::<String>()))
}

pub fn close_standard_streams() {
    // SAFETY: nothing owns these three descriptors.
    (0..3).for_each(|stream| _ = unsafe { libc::close(stream) });
}

/// Writes a line to descriptors 0, 1 and 2, and tells whether any took it.
pub fn print_to_standard_streams() -> bool {
    let line = b"a line of the host's\n";
    // SAFETY: the buffer is valid for its length.
    (0..3).any(|stream| unsafe { libc::write(stream, line.as_ptr().cast(), line.len()) } >= 0)
}

/// Becomes a user whom limits bind, if this is root, and hands `dir` to that user.
pub fn give_up_root(dir: &str) {
    const NOBODY: u32 = 65534;
    // SAFETY: the calls take no pointers.
    unsafe {
        if libc::geteuid() == 0 {
            std::os::unix::fs::chown(dir, Some(NOBODY), None).unwrap();
            succeed(libc::setuid(NOBODY));
        }
    }
}

/// Keeps this process and the kernel's workers for it from starting threads, or allows it again.
pub fn forbid_threads(forbidden: bool) {
    set_soft_limit(libc::RLIMIT_NPROC as _, forbidden.then_some(1));
}

/// Sends the process `SIGALRM` every millisecond. System calls that it meets are not restarted.
pub fn start_interval_timer() {
    let interval = libc::timeval { tv_sec: 0, tv_usec: 1000 };
    let times = libc::itimerval { it_interval: interval, it_value: interval };
    count_signal(libc::SIGALRM);
    // SAFETY: the structure is valid.
    succeed(unsafe { libc::setitimer(libc::ITIMER_REAL, &raw const times, null_mut()) });
}
