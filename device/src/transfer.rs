//! What to do after a read or write that may have been short.

use std::io;
use std::time::Duration;

use crate::error::end_of_file;
use crate::{BLOCK_SIZE, Region};

/// One read or write of a batch.
#[derive(Clone, Copy, Debug)]
pub struct Transfer<'a> {
    /// The position in the file.
    pub offset: u64,
    /// What is filled, or written.
    pub memory: Region<'a>,
}

/// How often in a row the kernel may say "try again" before that counts as an error.
const PATIENCE: u32 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// Follows the transfers of one batch.
#[derive(Debug)]
pub(crate) struct Progress {
    pub(crate) direction: Direction,
    direct: bool,
    /// Refusals since bytes last moved.
    stalls: u32,
}

impl Progress {
    pub(crate) fn new(direction: Direction, direct: bool) -> Self {
        Self { direction, direct, stalls: 0 }
    }

    /// What remains of a transfer that is not empty, after an attempt that gave `outcome`.
    pub(crate) fn advance<'a>(
        &mut self,
        transfer: Transfer<'a>,
        outcome: io::Result<usize>,
    ) -> io::Result<Option<Transfer<'a>>> {
        let Transfer { offset, memory } = transfer;
        let done = match outcome {
            Ok(done) => done,
            Err(error) => return self.stall(error).map(|()| Some(transfer)),
        };
        self.stalls = 0;
        if done >= memory.len() {
            return Ok(None);
        }
        // Direct I/O cannot resume within a block; a read stops there only at the end of the file.
        let done = if self.direct { done - done % BLOCK_SIZE } else { done };
        match (done, self.direction) {
            (0, Direction::Read) => Err(end_of_file()),
            (0, Direction::Write) => Err(io::ErrorKind::WriteZero.into()),
            _ => {
                let memory = memory.slice(done, memory.len() - done);
                Ok(Some(Transfer { offset: offset + done as u64, memory }))
            }
        }
    }

    /// Passes `error` on, unless it is worth trying again.
    pub(crate) fn stall(&mut self, error: io::Error) -> io::Result<()> {
        match error.raw_os_error() {
            Some(libc::EINTR) => Ok(()),
            Some(libc::EAGAIN | libc::EBUSY) if self.stalls < PATIENCE => {
                std::thread::sleep(Duration::from_micros(self.stalls.into()));
                self.stalls += 1;
                Ok(())
            }
            _ => Err(error),
        }
    }
}

/// Does the transfers one after the other, each by as many `attempt`s as it takes.
pub(crate) fn one_by_one(
    mut progress: Progress,
    transfers: &[Transfer<'_>],
    mut attempt: impl FnMut(Transfer<'_>) -> io::Result<usize>,
) -> io::Result<()> {
    for &transfer in transfers.iter().filter(|transfer| !transfer.memory.is_empty()) {
        let mut remainder = Some(transfer);
        while let Some(rest) = remainder {
            remainder = progress.advance(rest, attempt(rest))?;
        }
    }
    Ok(())
}

/// Covers `len` bytes by calls that are given a start and a length, and makes them shorter whenever a
/// signal interrupts one. It may have been undone, and a fast timer would never let a long one finish.
pub(crate) fn in_steps(
    len: u64,
    mut call: impl FnMut(u64, u64) -> io::Result<()>,
) -> io::Result<()> {
    let (mut done, mut step) = (0, len);
    while done < len {
        step = step.min(len - done);
        match call(done, step) {
            Ok(()) => done += step,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                step = (step / 2).max(BLOCK_SIZE as u64);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Memory;
    use crate::error::errno;

    #[test]
    fn short_and_refused_transfers_resume_where_they_stopped() {
        use Direction::{Read, Write};
        let memory = Memory::new(8192).unwrap();
        let after = |direction, direct, outcome| {
            let transfer = Transfer { offset: 4096, memory: memory.region() };
            let rest = Progress::new(direction, direct).advance(transfer, outcome);
            let place = |rest: Transfer<'_>| {
                let skipped = rest.memory.as_ptr().addr() - memory.region().as_ptr().addr();
                (rest.offset, skipped, rest.memory.len())
            };
            rest.map(|rest| rest.map(place)).map_err(|error| error.kind())
        };
        assert_eq!(after(Read, true, Ok(8192)), Ok(None));
        assert_eq!(after(Read, false, Ok(100)), Ok(Some((4196, 100, 8092))));
        assert_eq!(after(Write, true, Ok(4608)), Ok(Some((8192, 4096, 4096))));
        assert_eq!(after(Read, true, Ok(100)), Err(io::ErrorKind::UnexpectedEof));
        assert_eq!(after(Read, false, Ok(0)), Err(io::ErrorKind::UnexpectedEof));
        assert_eq!(after(Write, false, Ok(0)), Err(io::ErrorKind::WriteZero));
        assert_eq!(after(Write, true, Err(errno(libc::ENOSPC))), Err(io::ErrorKind::StorageFull));
        for code in [libc::EINTR, libc::EAGAIN, libc::EBUSY] {
            assert_eq!(after(Read, true, Err(errno(code))), Ok(Some((4096, 0, 8192))));
        }
    }

    #[test]
    fn work_that_is_always_interrupted_when_long_is_done_in_short_steps() {
        let (len, mut covered) = (1_000_003, 0);
        let call = |start, len| {
            assert_eq!(start, covered);
            (len <= 10_000).then(|| covered += len).ok_or_else(|| errno(libc::EINTR))
        };
        in_steps(len, call).unwrap();
        assert_eq!(covered, len);
        assert!(in_steps(len, |_, _| Err(errno(libc::ENOSPC))).is_err());
    }

    #[test]
    fn refusals_are_not_retried_for_ever() {
        let mut progress =
            Progress { stalls: PATIENCE - 1, ..Progress::new(Direction::Read, true) };
        assert!(progress.stall(errno(libc::EAGAIN)).is_ok());
        assert!(progress.stall(errno(libc::EAGAIN)).is_err());
    }
}
