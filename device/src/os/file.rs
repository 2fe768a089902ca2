//! A real file, and the probing that decides how its I/O is done.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::names::{Anchor, Entry};
use super::uring::{RingPool, is_shortage};
use crate::error::{Context, errno, in_words};
use crate::fs::Rules;
use crate::health::Health;
use crate::mapping::OsMapping;
use crate::sys;
use crate::transfer::{Direction, Progress, one_by_one};
use crate::{
    BLOCK_SIZE, File, IoMode, IoPath, LockKind, MapKind, Mapping, Memory, Open, Result, Transfer,
};

/// A descriptor that gives up its lock when dropped. Closing alone would not, while a forked child
/// or a mapping shares the open file.
#[derive(Debug)]
pub(super) struct Descriptor(pub(super) fs::File);

impl Descriptor {
    pub(super) fn try_lock(&self, kind: LockKind) -> io::Result<bool> {
        let lock = || match kind {
            LockKind::Exclusive => Ok(self.0.try_lock()?),
            LockKind::Shared => Ok(self.0.try_lock_shared()?),
        };
        match sys::persist(lock) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            result => result.map(|()| true),
        }
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // If this fails, closing is all that is left to do.
        let _ = sys::persist(|| self.0.unlock());
    }
}

#[derive(Debug)]
pub(super) struct OsFile {
    descriptor: Descriptor,
    path: PathBuf,
    entry: Entry,
    rules: Rules,
    health: Health,
    direct: bool,
    rings: Option<RingPool>,
    fallbacks: Vec<String>,
    /// Held while the size is changed.
    resizing: Mutex<()>,
}

impl OsFile {
    pub(super) fn open(anchor: Option<&Anchor>, path: &Path, how: Open) -> io::Result<Self> {
        let access = match how {
            Open::ReadOnly => OFlags::RDONLY,
            Open::Existing => OFlags::RDWR,
            Open::CreateNew => OFlags::RDWR | OFlags::CREATE | OFlags::EXCL,
            Open::OrCreate => OFlags::RDWR | OFlags::CREATE,
        };
        // Until we know that it is neither a FIFO nor a terminal.
        let flags = access | OFlags::NONBLOCK | OFlags::NOCTTY;
        let entry = Entry::new(anchor, path)?;
        let file = fs::File::from(entry.at().open(flags, Mode::from_raw_mode(0o666))?);
        match sys::persist(|| file.metadata())?.file_type() {
            kind if kind.is_file() => sys::set_direct(&file, false)?,
            kind if kind.is_dir() => return Err(errno(libc::EISDIR)),
            _ => return Err(io::Error::new(ErrorKind::InvalidInput, "it is not a regular file")),
        }
        Ok(Self {
            descriptor: Descriptor(file),
            path: path.to_owned(),
            entry,
            rules: Rules::new(how, false),
            health: Health::default(),
            direct: false,
            rings: None,
            fallbacks: Vec::new(),
            resizing: Mutex::new(()),
        })
    }

    pub(super) fn open_direct(
        anchor: Option<&Anchor>,
        path: &Path,
        how: Open,
        mode: IoMode,
    ) -> io::Result<Self> {
        // The ring comes first, so that where there is none a forced mode creates no file.
        let rings = match mode {
            IoMode::Sync => None,
            IoMode::Auto => Some(RingPool::new()),
            IoMode::Uring => Some(Ok(RingPool::new().map_err(no_uring)?)),
        };
        let mut file = Self::open(anchor, path, how)?;
        file.rules.aligned = true;
        let block = Memory::new(BLOCK_SIZE)?;
        let trial = Transfer { offset: 0, memory: block.region() };
        match file.go_direct(trial) {
            Ok(()) => file.direct = true,
            Err(error) => {
                sys::set_direct(file.file(), false)?;
                file.fallbacks.push(format!("O_DIRECT is not available ({})", in_words(&error)));
            }
        }
        match rings.map(|rings| file.try_rings(rings?, trial)).transpose().map_err(no_uring) {
            Ok(rings) => file.rings = rings,
            Err(error) if mode == IoMode::Uring => return Err(error),
            Err(error) => file.fallbacks.push(error.to_string()),
        }
        Ok(file)
    }

    fn go_direct(&self, trial: Transfer<'_>) -> io::Result<()> {
        sys::set_direct(self.file(), true)?;
        match sys::direct_alignment(self.file()) {
            Some(0) => Err(io::Error::other("the file system ignores it")),
            Some(bytes) if bytes > BLOCK_SIZE => {
                Err(io::Error::other(format!("it needs an alignment of {bytes} bytes")))
            }
            _ => sys::transfer(self.file(), Direction::Read, trial).map(drop),
        }
    }

    /// A ring may exist and yet not work: before Linux 5.6, or where a sandbox bars entering it.
    fn try_rings(&self, rings: RingPool, trial: Transfer<'_>) -> io::Result<RingPool> {
        match rings.run(self.file(), Progress::new(Direction::Read, self.direct), &[trial]) {
            Err(error) if error.kind() != ErrorKind::UnexpectedEof && !is_shortage(&error) => {
                Err(error)
            }
            _ => Ok(rings),
        }
    }

    fn file(&self) -> &fs::File {
        &self.descriptor.0
    }

    fn metadata(&self) -> io::Result<fs::Metadata> {
        sys::persist(|| self.file().metadata())
    }

    fn check_writable(&self) -> io::Result<()> {
        self.rules.check_writable()?;
        self.health.check()
    }

    fn transfer(&self, direction: Direction, transfers: &[Transfer<'_>]) -> io::Result<()> {
        self.rules.check_batch(transfers)?;
        let progress = || Progress::new(direction, self.direct);
        // A lone transfer has nothing to overlap with, and a plain call needs no ring.
        if let Some(rings) = self.rings.as_ref().filter(|_| transfers.len() > 1) {
            match rings.run(self.file(), progress(), transfers) {
                // Nothing is in flight any more, and doing a transfer twice does no harm.
                Err(error) if is_shortage(&error) => {}
                result => return result,
            }
        }
        one_by_one(progress(), transfers, |rest| sys::transfer(self.file(), direction, rest))
    }

    /// Runs `change`, which gets the present size, if the file may take on `size`.
    fn resize(&self, size: u64, change: impl FnOnce(u64) -> io::Result<()>) -> io::Result<()> {
        self.check_writable()?;
        self.rules.check_size(size)?;
        let _resizing = self.resizing.lock();
        let old = self.metadata()?.len();
        if size > old && size > sys::file_size_limit() {
            return Err(errno(libc::EFBIG));
        }
        change(old)
    }

    /// The size changes in one step, so that a crash leaves the old one or the new.
    fn reserve(&self, start: u64, end: u64) -> io::Result<()> {
        match sys::fallocate(self.file(), start, end - start) {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                self.file().set_len(end).and_then(|()| self.write_zeros(start, end))
            }
            result => result.and_then(|()| self.file().set_len(end)),
        }
    }

    /// A copy of a file may have holes where the original had zeros.
    fn fill_holes(&self, size: u64) -> io::Result<()> {
        if self.metadata()?.blocks() * 512 >= size {
            return Ok(());
        }
        match sys::fallocate(self.file(), 0, size) {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
            result => result,
        }
    }

    fn write_zeros(&self, start: u64, end: u64) -> io::Result<()> {
        const STEP: usize = 1 << 20;
        let zeros = Memory::new(STEP)?;
        // The block in which the file ends exists already, and its tail reads as zeros.
        let start = start.next_multiple_of(if self.rules.aligned { BLOCK_SIZE as u64 } else { 1 });
        for offset in (start..end).step_by(STEP) {
            let memory = zeros.region().slice(0, STEP.min((end - offset) as usize));
            self.transfer(Direction::Write, &[Transfer { offset, memory }])?;
        }
        Ok(())
    }
}

fn no_uring(cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("io_uring is not available ({})", in_words(&cause)))
}

impl File for OsFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn io_path(&self) -> IoPath {
        let fallback = (!self.fallbacks.is_empty()).then(|| self.fallbacks.join("; "));
        IoPath { uring: self.rings.is_some(), direct: self.direct, fallback }
    }

    fn is_volatile(&self) -> bool {
        sys::is_in_memory(self.file())
    }

    fn size(&self) -> Result<u64> {
        Ok(self.metadata().context("inspect", &self.path)?.len())
    }

    fn identity(&self) -> Result<u64> {
        let metadata = self.metadata().context("inspect", &self.path)?;
        // Not every file system records a birth time. The device number can change at a reboot.
        let birth = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Ok(xxh3_64_with_seed(&birth.unwrap_or_default().as_nanos().to_le_bytes(), metadata.ino()))
    }

    fn allocate(&self, size: u64) -> Result<()> {
        let grow = |old| {
            if size <= old {
                return self.fill_holes(size);
            }
            // A failed attempt may have taken the last of the disk: give that back if we can.
            self.reserve(old, size).inspect_err(|_| drop(self.file().set_len(old)))
        };
        self.resize(size, grow).context("grow", &self.path)
    }

    fn room(&self) -> Result<u64> {
        let free = sys::free_space(self.file()).context("inspect", &self.path)?;
        Ok(free.min(sys::file_size_limit().saturating_sub(self.size()?)))
    }

    fn truncate(&self, size: u64) -> Result<()> {
        self.resize(size, |_| self.file().set_len(size)).context("truncate", &self.path)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        self.read_batch(&[Transfer { offset, memory: into.into() }])
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.check_writable()
            .and_then(|()| self.rules.check_range(offset, bytes.as_ptr(), bytes.len()))
            .and_then(|()| self.file().write_all_at(bytes, offset))
            .context("write", &self.path)
    }

    fn read_batch(&self, transfers: &[Transfer<'_>]) -> Result<()> {
        self.transfer(Direction::Read, transfers).context("read", &self.path)
    }

    fn write_batch(&self, transfers: &[Transfer<'_>]) -> Result<()> {
        self.check_writable()
            .and_then(|()| self.transfer(Direction::Write, transfers))
            .context("write", &self.path)
    }

    fn sync(&self) -> Result<()> {
        let sync = || self.file().sync_data().and_then(|()| self.entry.check_names(self.file()));
        self.health.sync(sync).context("sync", &self.path)
    }

    fn check_named(&self) -> Result<()> {
        self.entry.check_names(self.file()).context("use", &self.path)
    }

    fn remove_name(&self) -> Result<()> {
        self.entry
            .check_names(self.file())
            .and_then(|()| self.entry.at().unlink(AtFlags::empty()))
            .context("remove", &self.path)
    }

    fn try_lock(&self, kind: LockKind) -> Result<bool> {
        self.descriptor.try_lock(kind).context("lock", &self.path)
    }

    fn map(&self, len: usize, kind: MapKind) -> Result<Mapping> {
        OsMapping::new(self.file(), &self.path, len, kind, self.rules.writable)
            .map(|mapping| Mapping::real(kind, mapping))
            .context("map", &self.path)
    }
}
