//! The system calls that the standard library lacks, each behind a safe function.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use rustix::fs::{self, AtFlags, FallocateFlags, OFlags, StatxFlags};
use rustix::io::retry_on_intr;
use rustix::process::{Resource, getrlimit};

use crate::Transfer;
use crate::transfer::{Direction, in_steps};

/// Makes a call that reports failure by -1, again if a signal interrupts it.
pub(crate) fn call(mut call: impl FnMut() -> isize) -> io::Result<usize> {
    persist(|| usize::try_from(call()).map_err(|_| io::Error::last_os_error()))
}

/// Makes a call again for as long as signals interrupt it.
pub(crate) fn persist<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// One `pread` or `pwrite`, which may be short.
pub(crate) fn transfer(file: &File, direction: Direction, it: Transfer<'_>) -> io::Result<usize> {
    let (fd, offset) = (file.as_raw_fd(), it.offset as libc::off_t);
    let (memory, len) = (it.memory.as_ptr().cast(), it.memory.len());
    // SAFETY: a region is valid for reads and writes of its length.
    call(|| unsafe {
        match direction {
            Direction::Read => libc::pread(fd, memory, len, offset),
            Direction::Write => libc::pwrite(fd, memory, len, offset),
        }
    })
}

/// Turns `O_DIRECT` on or off, and `O_NONBLOCK` off.
pub(crate) fn set_direct(file: &File, direct: bool) -> io::Result<()> {
    let flags = if direct { OFlags::DIRECT } else { OFlags::empty() };
    Ok(retry_on_intr(|| fs::fcntl_setfl(file, flags))?)
}

/// Reserves blocks, and leaves the size as it is.
pub(crate) fn fallocate(file: &File, offset: u64, len: u64) -> io::Result<()> {
    let reserve = |done, len| fs::fallocate(file, FallocateFlags::KEEP_SIZE, offset + done, len);
    in_steps(len, |done, len| Ok(reserve(done, len)?))
}

/// The size past which growing a file raises `SIGXFSZ`.
pub(crate) fn file_size_limit() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

/// The bytes that an unprivileged user can still take on the file's file system.
pub(crate) fn free_space(file: &File) -> io::Result<u64> {
    let status = retry_on_intr(|| fs::fstatvfs(file))?;
    Ok(status.f_bavail.saturating_mul(status.f_frsize))
}

/// Whether the file is on tmpfs, ramfs or hugetlbfs.
pub(crate) fn is_in_memory(file: &File) -> bool {
    const MAGIC_NUMBERS: [u32; 3] = [0x0102_1994, 0x8584_58f6, 0x9584_58f6];
    retry_on_intr(|| fs::fstatfs(file)).is_ok_and(|it| MAGIC_NUMBERS.contains(&(it.f_type as u32)))
}

/// The alignment that direct I/O needs, if the kernel tells. Zero means that there is none.
pub(crate) fn direct_alignment(file: &File) -> Option<usize> {
    let status = fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
    let alignment = status.stx_dio_mem_align.max(status.stx_dio_offset_align) as usize;
    (status.stx_mask & StatxFlags::DIOALIGN.bits() != 0).then_some(alignment)
}
