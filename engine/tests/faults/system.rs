//! The system calls by which a [child](crate::child) puts itself into a hard place.

#![allow(unsafe_code)]

use std::io::{self, PipeWriter};
use std::os::fd::AsRawFd;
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

/// The signals that [`interrupt`] has brought.
pub static INTERRUPTIONS: AtomicU64 = AtomicU64::new(0);

/// Sends one of this process's threads a profiler's signal at this interval, for as long as it lives.
/// System calls that it meets are not restarted.
pub fn interrupt(thread: i32, interval: Duration) {
    extern "C" fn count(_: i32) {
        INTERRUPTIONS.fetch_add(1, Relaxed);
    }
    let interval = libc::timespec { tv_sec: 0, tv_nsec: interval.subsec_nanos().into() };
    let times = libc::itimerspec { it_interval: interval, it_value: interval };
    // SAFETY: zeros are valid for these structures, and the handler only adds to an atomic.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = count as *const () as usize;
        succeed(libc::sigaction(libc::SIGPROF, &raw const action, null_mut()));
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
