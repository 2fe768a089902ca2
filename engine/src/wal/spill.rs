//! Records too large for the log. Each goes to a file of its own, which is durable before the log
//! names it, and is removed once a checkpoint holds the commit.

use std::cell::Cell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use tercet_bufmgr::{DatabaseId, Error, FileHeader, FileKind, Result};
use tercet_device::sync::Ordering::Relaxed;
use tercet_device::sync::{AtomicUsize, Mutex};
use tercet_device::{FileSystem, Open};
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const PREFIX: &str = "spill-";

/// The payload that stands in the log for a spilled one.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Pointer {
    /// Zero, which begins no record.
    tag: u8,
    name: U64,
    len: U64,
    checksum: U64,
}

const _: () = assert!(size_of::<Pointer>() == 25);

pub(crate) struct Spills {
    fs: Arc<dyn FileSystem>,
    dir: PathBuf,
    database: DatabaseId,
    /// Those of the commits since the last cut.
    needed: Mutex<Vec<PathBuf>>,
    needed_bytes: AtomicUsize,
}

/// A spilled record that the log does not name yet. Dropping it removes the file.
pub(crate) struct Spill<'a> {
    spills: &'a Spills,
    pointer: Pointer,
    path: Cell<Option<PathBuf>>,
}

impl Spills {
    pub(crate) fn new(fs: Arc<dyn FileSystem>, dir: PathBuf, database: DatabaseId) -> Self {
        Self { fs, dir, database, needed: Mutex::default(), needed_bytes: AtomicUsize::new(0) }
    }

    pub(super) fn is_spill_name(name: &OsStr) -> bool {
        name.as_bytes().starts_with(PREFIX.as_bytes())
    }

    #[cold]
    pub(crate) fn write(&self, record: &[u8]) -> Result<Spill<'_>> {
        let (name, len) = (self.fs.random().into(), (record.len() as u64).into());
        let pointer = Pointer { tag: 0, name, len, checksum: xxh3_64(record).into() };
        let file = self.fs.open(&self.path_of(&pointer), Open::CreateNew)?;
        let spill = Spill { spills: self, pointer, path: Some(file.path().to_owned()).into() };
        FileHeader::create(&*file, FileKind::Spill, self.database)?;
        file.write_at(FileHeader::SIZE as u64, record)?;
        file.sync()?;
        self.fs.sync_dir(&self.dir)?;
        Ok(spill)
    }

    /// If `payload` stands for a spilled record, replaces it with that.
    pub(crate) fn resolve(&self, payload: &mut Vec<u8>) -> Result<()> {
        let Some(pointer) =
            Pointer::read_from_bytes(payload).ok().filter(|pointer| pointer.tag == 0)
        else {
            return Ok(());
        };
        let file = self.fs.open(&self.path_of(&pointer), Open::ReadOnly)?;
        FileHeader::expect(&*file, FileKind::Spill, self.database)?;
        if file.size()? - FileHeader::SIZE as u64 == pointer.len.get() {
            payload.resize(pointer.len.get() as usize, 0);
            file.read_at(FileHeader::SIZE as u64, payload)?;
            if xxh3_64(payload) == pointer.checksum.get() {
                return Ok(());
            }
        }
        Err(Error::damaged(file.path(), "the commit in it does not match its checksum"))
    }

    /// The bytes spilled since the last cut.
    #[inline]
    pub(crate) fn used(&self) -> usize {
        self.needed_bytes.load(Relaxed)
    }

    /// At a cut: the files that its checkpoint will make needless.
    pub(crate) fn cut(&self) -> Vec<PathBuf> {
        self.needed_bytes.store(0, Relaxed);
        std::mem::take(&mut self.needed.lock())
    }

    /// Removes needless files. One that stays is removed at the next open.
    pub(crate) fn remove(&self, paths: impl IntoIterator<Item = PathBuf>) {
        paths.into_iter().for_each(|path| drop(self.fs.remove(&path)));
    }

    /// Removes what earlier runs left, once a checkpoint holds all their commits.
    pub(crate) fn remove_leftovers(&self) -> Result<()> {
        let names = self.fs.list(&self.dir)?.into_iter().filter(|name| Self::is_spill_name(name));
        self.remove(names.map(|name| self.dir.join(name)));
        Ok(())
    }

    fn path_of(&self, pointer: &Pointer) -> PathBuf {
        self.dir.join(format!("{PREFIX}{:016x}", pointer.name.get()))
    }
}

impl Spill<'_> {
    /// What to log in the record's place.
    pub(crate) fn pointer(&self) -> &[u8] {
        self.pointer.as_bytes()
    }

    /// Keeps the file, in the step that logs the pointer.
    pub(crate) fn keep(&self) {
        self.spills.needed.lock().extend(self.path.take());
        self.spills.needed_bytes.fetch_add(self.pointer.len.get() as usize, Relaxed);
    }
}

impl Drop for Spill<'_> {
    fn drop(&mut self) {
        self.spills.remove(self.path.take());
    }
}
