//! The system calls that the standard library lacks, each behind a safe function.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{io, ptr};

use rustix::fs::{self, AtFlags, FallocateFlags, OFlags, StatxFlags};
use rustix::io::retry_on_intr;
use rustix::process::{Resource, getrlimit};

use crate::transfer::Direction;
use crate::{Region, Transfer};

/// Makes a call that reports failure by -1, again if a signal interrupts it.
fn call(mut call: impl FnMut() -> isize) -> io::Result<usize> {
    loop {
        match usize::try_from(call()).map_err(|_| io::Error::last_os_error()) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// One `pread` or `pwrite`, which may be short.
pub(super) fn transfer(file: &File, direction: Direction, it: Transfer<'_>) -> io::Result<usize> {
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
pub(super) fn set_direct(file: &File, direct: bool) -> io::Result<()> {
    let flags = if direct { OFlags::DIRECT } else { OFlags::empty() };
    Ok(retry_on_intr(|| fs::fcntl_setfl(file, flags))?)
}

/// Reserves blocks, and leaves the size as it is.
pub(super) fn fallocate(file: &File, offset: u64, len: u64) -> io::Result<()> {
    Ok(retry_on_intr(|| fs::fallocate(file, FallocateFlags::KEEP_SIZE, offset, len))?)
}

/// The size past which growing a file raises `SIGXFSZ`.
pub(super) fn file_size_limit() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

/// The bytes that an unprivileged user can still take on the file's file system.
pub(super) fn free_space(file: &File) -> io::Result<u64> {
    let status = retry_on_intr(|| fs::fstatvfs(file))?;
    Ok(status.f_bavail.saturating_mul(status.f_frsize))
}

/// The alignment that direct I/O needs, if the kernel tells. Zero means that there is none.
pub(super) fn direct_alignment(file: &File) -> Option<usize> {
    let status = fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
    let alignment = status.stx_dio_mem_align.max(status.stx_dio_offset_align) as usize;
    (status.stx_mask & StatxFlags::DIOALIGN.bits() != 0).then_some(alignment)
}

/// A readable and writable mapping of a file. `memmap2` cannot pass `MAP_SYNC`, hence our own.
#[derive(Debug)]
pub(super) struct FileMap {
    /// Not in fact static: it is lent out only for the life of `self`.
    region: Region<'static>,
}

impl FileMap {
    pub(super) fn new(file: &File, len: usize, flags: i32) -> io::Result<Self> {
        let start = mmap(file, len, libc::PROT_READ | libc::PROT_WRITE, flags)?;
        // SAFETY: the bytes stay mapped until `self` is dropped, and are reached by regions alone.
        Ok(Self { region: unsafe { Region::from_raw(start, len) } })
    }

    /// Tries `flags` on a mapping that needs no permission to write.
    pub(super) fn probe(file: &File, flags: i32) -> io::Result<()> {
        let start = mmap(file, 1, libc::PROT_READ, flags)?;
        // SAFETY: nothing else knows of this mapping.
        unsafe { libc::munmap(start.cast(), 1) };
        Ok(())
    }

    #[inline]
    pub(super) fn region(&self) -> Region<'_> {
        self.region
    }

    pub(super) fn populate(&self, offset: usize, len: usize) -> io::Result<()> {
        let (start, len) = self.pages(offset, len);
        // SAFETY: the range is mapped, and its contents do not change.
        call(|| unsafe { libc::madvise(start, len, libc::MADV_POPULATE_WRITE) } as isize).map(drop)
    }

    /// The mapping must be shared: a private one would lose its stores.
    pub(super) fn release(&self, offset: usize, len: usize) -> io::Result<()> {
        let (start, len) = self.pages(offset, len);
        // SAFETY: the range stays mapped, and its bytes are reached by regions alone, which any change leaves valid.
        call(|| unsafe { libc::madvise(start, len, libc::MADV_DONTNEED) } as isize).map(drop)
    }

    /// The range, widened to start on a page.
    fn pages(&self, offset: usize, len: usize) -> (*mut libc::c_void, usize) {
        let skew = offset % rustix::param::page_size();
        let pages = self.region.slice(offset - skew, len + skew);
        (pages.as_ptr().cast(), pages.len())
    }
}

impl Drop for FileMap {
    fn drop(&mut self) {
        // SAFETY: this is the range that was mapped, and no region outlives the borrow of `self`.
        unsafe { libc::munmap(self.region.as_ptr().cast(), self.region.len().max(1)) };
    }
}

fn mmap(file: &File, len: usize, protection: i32, flags: i32) -> io::Result<*mut u8> {
    assert!(flags & libc::MAP_FIXED == 0);
    let fd = file.as_raw_fd();
    // SAFETY: the kernel picks a free address, so no memory in use is affected.
    match unsafe { libc::mmap(ptr::null_mut(), len.max(1), protection, flags, fd, 0) } {
        libc::MAP_FAILED => Err(io::Error::last_os_error()),
        start => Ok(start.cast()),
    }
}
