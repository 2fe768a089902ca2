//! The system calls that the standard library lacks, each behind a safe function.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{io, ptr};

use zerocopy::FromZeros;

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

/// Replaces the flags that can change after opening, among them `O_DIRECT` and `O_NONBLOCK`.
pub(super) fn set_flags(file: &File, flags: i32) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    call(|| unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, flags) } as isize).map(drop)
}

/// Reserves blocks, and leaves the size as it is.
pub(super) fn fallocate(file: &File, offset: u64, len: u64) -> io::Result<()> {
    let (offset, len) = (offset as libc::off_t, len as libc::off_t);
    // SAFETY: the call takes no pointer.
    call(|| unsafe { libc::fallocate(file.as_raw_fd(), libc::FALLOC_FL_KEEP_SIZE, offset, len) }
        as isize)
    .map(drop)
}

/// The size past which growing a file raises `SIGXFSZ`.
pub(super) fn file_size_limit() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the pointer is to an `rlimit`, which a failed call leaves as it is.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
    limit.rlim_cur
}

/// The bytes that an unprivileged user can still take on the file's file system.
pub(super) fn free_space(file: &File) -> io::Result<u64> {
    let mut status = std::mem::MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: the pointer is to room for a `statvfs`.
    call(|| unsafe { libc::fstatvfs(file.as_raw_fd(), status.as_mut_ptr()) } as isize)?;
    // SAFETY: the call has succeeded, and so has filled it.
    let status = unsafe { status.assume_init() };
    Ok(status.f_bavail.saturating_mul(status.f_frsize))
}

/// The kernel's `struct statx`, which not every C library declares.
#[derive(FromZeros)]
#[repr(C, align(8))]
struct Statx {
    mask: u32,
    _before: [u32; 37],
    dio_mem_align: u32,
    dio_offset_align: u32,
    _after: [u32; 24],
}

const _: () = assert!(size_of::<Statx>() == 256);

/// The alignment that direct I/O needs, if the kernel tells. Zero means that there is none.
pub(super) fn direct_alignment(file: &File) -> Option<usize> {
    const DIOALIGN: u32 = 0x2000;
    let (fd, mut statx) = (file.as_raw_fd(), Statx::new_zeroed());
    // SAFETY: the path is terminated, and the buffer has the size of the kernel's structure.
    let status = unsafe {
        libc::syscall(
            libc::SYS_statx,
            fd,
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            DIOALIGN,
            &raw mut statx,
        )
    };
    let alignment = statx.dio_mem_align.max(statx.dio_offset_align) as usize;
    (status == 0 && statx.mask & DIOALIGN != 0).then_some(alignment)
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

    pub(super) fn sync(&self, offset: usize, len: usize) -> io::Result<()> {
        let (start, len) = self.pages(offset, len);
        // SAFETY: the range is mapped, and its contents do not change.
        call(|| unsafe { libc::msync(start, len, libc::MS_SYNC) } as isize).map(drop)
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
        // SAFETY: the call takes no pointer.
        let skew = offset % unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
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
