//! A file in the address space: `mmap`, and the calls on what it gives.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{io, ptr};

use super::bus_error::Trap;
use crate::Region;
use crate::sys::call;

/// A readable and writable mapping of a file. `memmap2` cannot pass `MAP_SYNC`, hence our own.
#[derive(Debug)]
pub(super) struct FileMap {
    /// Not in fact static: it is lent out only for the life of `self`.
    region: Region<'static>,
    trap: Option<Trap>,
}

impl FileMap {
    pub(super) fn new(file: &File, len: usize, flags: i32) -> io::Result<Self> {
        let start = mmap(file, len, libc::PROT_READ | libc::PROT_WRITE, flags)?;
        // SAFETY: the bytes stay mapped until `self` is dropped, and are reached by regions alone.
        Ok(Self { region: unsafe { Region::from_raw(start, len) }, trap: None })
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

    /// Sets whether a page fault brings in only its own page.
    pub(super) fn set_random(&self, is_random: bool) -> io::Result<()> {
        let advice = if is_random { libc::MADV_RANDOM } else { libc::MADV_NORMAL };
        let (start, len) = self.pages(0, self.region.len());
        // SAFETY: the range is mapped, and its contents do not change.
        call(|| unsafe { libc::madvise(start, len, advice) } as isize).map(drop)
    }

    /// From now on, an access that the file cannot back makes the whole mapping private zeros, where
    /// it would have raised `SIGBUS`.
    pub(super) fn catch_bus_errors(&mut self) -> io::Result<()> {
        // SAFETY: the range is this mapping, whose bytes are reached by regions alone, and the trap
        // is dropped before it is unmapped.
        self.trap = Some(unsafe { Trap::set(self.region.as_ptr(), self.region.len()) }?);
        Ok(())
    }

    /// The offset of the access that has cut the mapping off from its file, if one has.
    #[inline]
    pub(super) fn failed_at(&self) -> Option<usize> {
        self.trap.as_ref()?.sprung_at()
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
        self.trap = None;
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
