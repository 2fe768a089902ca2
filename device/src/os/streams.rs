//! Keeps our descriptors off the numbers of the standard streams.
//!
//! The kernel gives out the lowest free number. If the host has closed its standard output, the next
//! file would become that, and receive whatever any thread prints. Moving the file afterwards would
//! be too late, so closed streams are filled first.

use std::io;
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd};

use rustix::fs::{self, Mode, OFlags};
use rustix::io::{fcntl_dupfd_cloexec, retry_on_intr};

const FIRST_OTHER: i32 = 3;

pub(super) fn is_standard(descriptor: &impl AsRawFd) -> bool {
    descriptor.as_raw_fd() < FIRST_OTHER
}

/// Fills each closed stream, for good, with a descriptor that acts like a closed one: reading and
/// writing fail with `EBADF`, and a program that the host starts does not inherit it.
pub(super) fn fill_closed() -> io::Result<()> {
    loop {
        let filler =
            retry_on_intr(|| fs::open("/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty()))?;
        if !is_standard(&filler) {
            return Ok(());
        }
        let _never_closed = filler.into_raw_fd();
    }
}

/// Makes a descriptor with `open`, under a number that is no standard stream's.
pub(super) fn avoid(open: impl FnMut() -> rustix::io::Result<OwnedFd>) -> io::Result<OwnedFd> {
    fill_closed()?;
    let opened = retry_on_intr(open)?;
    // Another thread may have closed a stream just now.
    Ok(if is_standard(&opened) { fcntl_dupfd_cloexec(&opened, FIRST_OTHER)? } else { opened })
}
