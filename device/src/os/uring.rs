//! Batches through io_uring.
//!
//! A batch borrows a ring for itself, and never returns while the kernel may still use its memory.
//! An idle ring has nothing queued, in flight or completed.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{fmt, io, thread};

use io_uring::{IoUring, opcode, types};
use parking_lot::{Condvar, Mutex};

use super::streams;
use crate::Transfer;
use crate::error::errno;
use crate::sys;
use crate::transfer::{Direction, Progress};

/// The most transfers in flight on a ring. Its completion queue holds twice as many.
const DEPTH: usize = 128;
/// The requests that are handed to the kernel at once.
const GROUP: usize = 16;
const MAX_RINGS: usize = 16;
/// The most bytes in one request; the rest follows as after a short transfer.
const MAX_REQUEST: usize = 1 << 30;

/// Whether a batch has failed for want of something that only io_uring needs, so that plain calls
/// can still do it. The kernel cancels a request when it cannot start a worker thread for it: at the
/// limit on threads, or because a signal came in between.
pub(super) fn is_shortage(error: &io::Error) -> bool {
    use libc::{EAGAIN, EBUSY, ECANCELED, EMFILE, ENFILE, ENOMEM};
    matches!(error.raw_os_error(), Some(ECANCELED | EAGAIN | EBUSY | ENOMEM | EMFILE | ENFILE))
}

/// The rings of one file.
#[derive(Debug)]
pub(super) struct RingPool {
    rings: Mutex<Rings>,
    returned: Condvar,
}

#[derive(Debug)]
struct Rings {
    idle: Vec<Ring>,
    lent: usize,
}

impl RingPool {
    /// Makes the first ring.
    pub(super) fn new() -> io::Result<Self> {
        let rings = Rings { idle: vec![Ring::new()?], lent: 0 };
        Ok(Self { rings: Mutex::new(rings), returned: Condvar::new() })
    }

    pub(super) fn run(
        &self,
        file: &File,
        progress: Progress,
        transfers: &[Transfer<'_>],
    ) -> io::Result<()> {
        let mut ring = self.borrow()?;
        let result = ring.run(file, progress, transfers);
        let mut rings = self.rings.lock();
        rings.lent -= 1;
        // Entries that the kernel would not take point to memory that is about to go.
        if ring.0.submission().is_empty() {
            rings.idle.push(ring);
        }
        self.returned.notify_all();
        result
    }

    fn borrow(&self) -> io::Result<Ring> {
        let mut rings = self.rings.lock();
        let ring = loop {
            match rings.idle.pop().map(Ok).or_else(|| (rings.lent < MAX_RINGS).then(Ring::new)) {
                Some(Ok(ring)) => break ring,
                Some(Err(error)) if rings.lent == 0 => return Err(error),
                _ => self.returned.wait(&mut rings),
            }
        };
        rings.lent += 1;
        Ok(ring)
    }
}

struct Ring(IoUring);

impl Ring {
    fn new() -> io::Result<Self> {
        loop {
            streams::fill_closed()?;
            let ring = sys::persist(|| IoUring::builder().dontfork().build(DEPTH as u32))?;
            // Another thread may have closed a stream just now.
            if !streams::is_standard(&ring) {
                return Ok(Self(ring));
            }
        }
    }

    fn run(
        &mut self,
        file: &File,
        mut progress: Progress,
        transfers: &[Transfer<'_>],
    ) -> io::Result<()> {
        // What remains of each transfer, and which of them wait to be queued, the next one last.
        let mut rest = transfers.to_vec();
        let mut waiting: Vec<_> =
            (0..rest.len()).rev().filter(|&index| !rest[index].memory.is_empty()).collect();
        let mut in_flight = 0;
        let mut result = Ok(());
        loop {
            while result.is_ok()
                && in_flight < DEPTH
                && let Some(index) = waiting.pop()
            {
                // SAFETY: `transfers` and `file` are borrowed until this function returns, which
                // it does only when the kernel has completed the entry or will never take it.
                result = unsafe { self.queue(file, progress.direction, rest[index], index) };
                in_flight += usize::from(result.is_ok());
                // The device can work on these while the kernel prepares the rest. An error comes again below.
                if !waiting.is_empty() && self.0.submission().len() == GROUP {
                    let _ = self.0.submit();
                }
            }
            if in_flight == 0 {
                return result;
            }
            // With more to come, wake up early enough to keep the device busy.
            let wanted = if waiting.is_empty() { in_flight } else { in_flight.div_ceil(4) };
            if let Err(error) = self.0.submit_and_wait(wanted)
                && let Err(error) = progress.stall(error)
            {
                self.drain(in_flight);
                return result.and(Err(error));
            }
            for completion in self.0.completion() {
                in_flight -= 1;
                let (index, status) = (completion.user_data() as usize, completion.result());
                let outcome = usize::try_from(status).map_err(|_| errno(-status));
                match progress.advance(rest[index], outcome) {
                    Ok(None) => {}
                    Ok(Some(remainder)) => {
                        rest[index] = remainder;
                        waiting.push(index);
                    }
                    Err(error) => result = result.and(Err(error)),
                }
            }
        }
    }

    /// # Safety
    /// The file and the memory must stay valid for as long as the kernel may act on the entry.
    unsafe fn queue(
        &mut self,
        file: &File,
        direction: Direction,
        Transfer { offset, memory }: Transfer<'_>,
        index: usize,
    ) -> io::Result<()> {
        let (fd, len) = (types::Fd(file.as_raw_fd()), memory.len().min(MAX_REQUEST) as u32);
        let entry = match direction {
            Direction::Read => opcode::Read::new(fd, memory.as_ptr(), len).offset(offset).build(),
            Direction::Write => opcode::Write::new(fd, memory.as_ptr(), len).offset(offset).build(),
        };
        // SAFETY: the caller's promise.
        unsafe { self.0.submission().push(&entry.user_data(index as u64)) }
            .map_err(io::Error::other)
    }

    /// Waits out what the kernel has taken, when it can no longer be asked to wait for us.
    fn drain(&mut self, in_flight: usize) {
        let mut taken = in_flight - self.0.submission().len();
        while taken > 0 {
            thread::sleep(Duration::from_micros(100));
            taken -= self.0.completion().count();
        }
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Ring").field(&self.0.as_raw_fd()).finish()
    }
}
