//! The seam between the engine and its files, which the real and the simulated side both implement.

use std::ffi::OsString;
use std::fmt::Debug;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::errno;
use crate::{BLOCK_SIZE, MapKind, Mapping, Result, Transfer};

/// Directories and the names in them. Every error names the path and the system's cause.
pub trait FileSystem: Send + Sync + Debug {
    /// Whether this is an [`Overlay`](crate::Overlay), on which no write reaches a file.
    fn is_read_only(&self) -> bool {
        false
    }

    /// The same file system, on which `dir` and the paths in it keep meaning the directory that is
    /// there now, also once that has been renamed or removed and another has taken its place.
    fn anchor(&self, dir: &Path) -> Result<Arc<dyn FileSystem>>;

    /// Creates a directory and its parents, durably. It may exist already.
    fn create_dir(&self, path: &Path) -> Result<()>;

    /// The names in a directory, sorted. Fails with `NotFound` if it is absent.
    fn list(&self, dir: &Path) -> Result<Vec<OsString>>;

    /// Opens a file for I/O through the page cache. Refuses all but regular files.
    /// A new name is durable only after [`sync_dir`](Self::sync_dir).
    fn open(&self, path: &Path, how: Open) -> Result<Box<dyn File>>;

    /// Opens a file for I/O past the page cache. Offsets, lengths, addresses and allocated sizes
    /// must be multiples of 4 KiB, also after a fallback; others fail with `InvalidInput`.
    fn open_direct(&self, path: &Path, how: Open, io: IoMode) -> Result<Box<dyn File>>;

    /// An empty file without a name, in the system's temporary directory, that only this user can read.
    fn temporary_file(&self) -> Result<Box<dyn File>>;

    /// Renames a file atomically, replacing any at `to`.
    fn rename(&self, from: &Path, to: &Path) -> Result<()>;

    /// Removes a file's name. Those who have it open keep it.
    fn remove(&self, path: &Path) -> Result<()>;

    /// Removes an empty directory.
    fn remove_dir(&self, path: &Path) -> Result<()>;

    /// Makes the creations, renames and removals in a directory durable.
    #[track_caller]
    fn sync_dir(&self, dir: &Path) -> Result<()>;

    /// The absolute path of something that exists, with links resolved.
    fn canonicalize(&self, path: &Path) -> Result<PathBuf>;

    /// Locks the directory itself, creating nothing. `None` if a conflicting lock is held, in this
    /// process or another.
    fn lock_dir(&self, dir: &Path, kind: LockKind) -> Result<Option<DirLock>>;

    /// The bytes that files in `dir` can still grow by.
    fn free_space(&self, dir: &Path) -> Result<u64>;

    /// An unpredictable number; in the simulation, one that follows from the seed.
    fn random(&self) -> u64;
}

/// An open file. Every error names the path and the system's cause.
pub trait File: Send + Sync + Debug {
    /// The path by which it was opened.
    fn path(&self) -> &Path;

    /// How its I/O is done.
    fn io_path(&self) -> IoPath;

    /// Whether its file system is known to lie in memory, so that no sync outlasts a power loss.
    fn is_volatile(&self) -> bool {
        false
    }

    /// Its length in bytes.
    fn size(&self) -> Result<u64>;

    /// A digest of inode number and birth time, which survives a rename and a reboot, and differs
    /// in a copy.
    fn identity(&self) -> Result<u64>;

    /// Grows the file to at least `size`, with zeros for which blocks are reserved; if it is that long
    /// already, reserves them for its holes. Fails with `StorageFull`, leaving the size as it was.
    /// The size is durable only after [`sync`](Self::sync). No write may be extending the file
    /// meanwhile.
    fn allocate(&self, size: u64) -> Result<()>;

    /// The bytes that it can still grow by, for its disk and for the limit on a file's size.
    fn room(&self) -> Result<u64>;

    /// Sets the file's length.
    fn truncate(&self, size: u64) -> Result<()>;

    /// Fills `into`, or fails with `UnexpectedEof`.
    fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<()>;

    /// Writes all of `bytes`. After an error the range holds anything.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()>;

    /// Does any number of reads, in any order and many at a time. Returns only when none is in
    /// flight, also on an error, after which any of them may be undone.
    fn read_batch(&self, transfers: &[Transfer<'_>]) -> Result<()>;

    /// Like [`read_batch`](Self::read_batch), for writes.
    fn write_batch(&self, transfers: &[Transfer<'_>]) -> Result<()>;

    /// Makes contents and size durable, which they cannot be if the file has [lost its
    /// name](Self::check_named). After one failure, every later sync and write fails too.
    #[track_caller]
    fn sync(&self) -> Result<()>;

    /// Fails with `NotFound` if the name by which it was opened is gone from its directory, or is
    /// now another file's. The directory itself may have been renamed.
    fn check_named(&self) -> Result<()>;

    /// Removes the name by which it was opened, if that is [still its own](Self::check_named).
    fn remove_name(&self) -> Result<()>;

    /// Locks the file until it is dropped. `false` if a conflicting lock is held elsewhere; this
    /// file then holds none.
    fn try_lock(&self, kind: LockKind) -> Result<bool>;

    /// Maps the first `len` bytes. `len` may exceed the size, but only allocated bytes may be
    /// touched. The mapping may outlive the file. If the file is read-only, stores stay private to
    /// the mapping. Fails with `Unsupported` where [`MapKind::Dax`] is refused.
    fn map(&self, len: usize, kind: MapKind) -> Result<Mapping>;
}

/// A lock on a directory, released when dropped even if a forked child shares the descriptor.
#[derive(Debug)]
pub struct DirLock {
    _guard: Box<dyn Debug + Send + Sync>,
}

impl DirLock {
    pub(crate) fn new(guard: impl Debug + Send + Sync + 'static) -> Self {
        Self { _guard: Box::new(guard) }
    }
}

/// Whom a lock keeps out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// Every other lock.
    Exclusive,
    /// Exclusive locks.
    Shared,
}

/// How to open a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    /// For reading; it must exist.
    ReadOnly,
    /// For reading and writing; it must exist.
    Existing,
    /// For reading and writing; it must not exist.
    CreateNew,
    /// For reading and writing; it is created if absent, and never truncated.
    OrCreate,
}

/// How a direct file does its batches. Each mode uses `O_DIRECT` where the file system allows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IoMode {
    /// Through io_uring if a trial read works, and else as `Sync`.
    #[default]
    Auto,
    /// Through io_uring, or opening fails with the cause.
    Uring,
    /// By positioned reads and writes.
    Sync,
}

/// How a file's I/O is in fact done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IoPath {
    /// Batches go through io_uring. A lone transfer is always a plain system call.
    pub uring: bool,
    /// The page cache is bypassed.
    pub direct: bool,
    /// Why this is less than was asked for, in words.
    pub fallback: Option<String>,
}

/// What an open file permits. Both sides check it alike, so a mistake shows on every machine.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(crate) writable: bool,
    pub(crate) aligned: bool,
}

impl Rules {
    pub(crate) fn new(how: Open, aligned: bool) -> Self {
        Self { writable: how != Open::ReadOnly, aligned }
    }

    pub(crate) fn check_writable(self) -> io::Result<()> {
        if self.writable {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::PermissionDenied, "it is open for reading only"))
    }

    pub(crate) fn check_size(self, size: u64) -> io::Result<()> {
        self.check_range(size, std::ptr::null(), 0)
    }

    pub(crate) fn check_batch(self, transfers: &[Transfer<'_>]) -> io::Result<()> {
        transfers.iter().try_for_each(|each| {
            self.check_range(each.offset, each.memory.as_ptr(), each.memory.len())
        })
    }

    pub(crate) fn check_range(self, offset: u64, memory: *const u8, len: usize) -> io::Result<()> {
        if offset.saturating_add(len as u64) > i64::MAX as u64 {
            return Err(errno(libc::EFBIG));
        }
        let address = if len == 0 { 0 } else { memory.addr() };
        if self.aligned && !(offset as usize | address | len).is_multiple_of(BLOCK_SIZE) {
            let cause = "direct I/O must be aligned to 4 KiB";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        Ok(())
    }
}

/// What the user asks of the middle tier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PmemMode {
    /// `Dax` if the file accepts it, and else `Volatile`.
    #[default]
    Auto,
    /// See [`MapKind::Dax`].
    Dax,
    /// See [`MapKind::Volatile`].
    Volatile,
    /// See [`MapKind::Emulated`].
    Emulated,
}

/// Maps `file` as the middle tier; [`Mapping::kind`] tells what `Auto` chose.
///
/// # Errors
/// As for [`File::map`].
pub fn map_pmem(file: &dyn File, len: usize, mode: PmemMode) -> Result<Mapping> {
    match mode {
        PmemMode::Dax => file.map(len, MapKind::Dax),
        PmemMode::Volatile => file.map(len, MapKind::Volatile),
        PmemMode::Emulated => file.map(len, MapKind::Emulated),
        PmemMode::Auto => file.map(len, MapKind::Dax).or_else(|error| match error.kind() {
            io::ErrorKind::Unsupported => file.map(len, MapKind::Volatile),
            _ => Err(error),
        }),
    }
}
