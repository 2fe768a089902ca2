//! A view of a file system through which nothing can be changed, for read-only databases.
//!
//! Recovery has to write, so files accept writes. Those go to an overlay that only the open file sees:
//! the first few blocks to memory, and the rest to a temporary file. Names cannot be changed at all.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

use crate::error::{Context, end_of_file};
use crate::fs::Rules;
use crate::{
    BLOCK_SIZE, DirLock, File, FileSystem, IoMode, IoPath, LockKind, MapKind, Mapping, Open,
    Region, Result, Transfer,
};

/// The blocks of each file's overlay that stay in memory. Opening a closed database needs no more.
const BLOCKS_IN_MEMORY: usize = 64;

/// A file system whose files are opened for reading only, and whose locks are all shared.
///
/// Writes must cover whole blocks of 4 KiB, and a mapping does not show them.
#[derive(Debug)]
pub struct Overlay(Arc<dyn FileSystem>);

impl Overlay {
    /// A view of `fs`.
    pub fn new(fs: Arc<dyn FileSystem>) -> Self {
        Self(fs)
    }

    fn cover(&self, base: Box<dyn File>) -> Result<Box<dyn File>> {
        let base_size = base.size()?;
        let changes = RwLock::new(Changes { size: base_size, ..Changes::default() });
        Ok(Box::new(OverlaidFile { fs: Arc::clone(&self.0), base, base_size, changes }))
    }
}

fn refuse(action: &'static str, path: &Path) -> Result<()> {
    Rules::new(Open::ReadOnly, false).check_writable().context(action, path)
}

impl FileSystem for Overlay {
    fn is_read_only(&self) -> bool {
        true
    }

    fn anchor(&self, dir: &Path) -> Result<Arc<dyn FileSystem>> {
        Ok(Arc::new(Self(self.0.anchor(dir)?)))
    }

    fn create_dir(&self, path: &Path) -> Result<()> {
        refuse("create", path)
    }

    fn list(&self, dir: &Path) -> Result<Vec<OsString>> {
        self.0.list(dir)
    }

    fn open(&self, path: &Path, _: Open) -> Result<Box<dyn File>> {
        self.cover(self.0.open(path, Open::ReadOnly)?)
    }

    fn open_direct(&self, path: &Path, _: Open, io: IoMode) -> Result<Box<dyn File>> {
        self.cover(self.0.open_direct(path, Open::ReadOnly, io)?)
    }

    fn temporary_file(&self) -> Result<Box<dyn File>> {
        self.0.temporary_file()
    }

    fn rename(&self, from: &Path, _: &Path) -> Result<()> {
        refuse("rename", from)
    }

    fn remove(&self, path: &Path) -> Result<()> {
        refuse("remove", path)
    }

    fn remove_dir(&self, path: &Path) -> Result<()> {
        refuse("remove", path)
    }

    fn sync_dir(&self, _: &Path) -> Result<()> {
        Ok(())
    }

    fn canonicalize(&self, path: &Path) -> Result<PathBuf> {
        self.0.canonicalize(path)
    }

    fn lock_dir(&self, dir: &Path, _: LockKind) -> Result<Option<DirLock>> {
        self.0.lock_dir(dir, LockKind::Shared)
    }

    fn free_space(&self, _: &Path) -> Result<u64> {
        Ok(u64::MAX)
    }

    fn random(&self) -> u64 {
        self.0.random()
    }
}

#[derive(Debug)]
struct OverlaidFile {
    fs: Arc<dyn FileSystem>,
    base: Box<dyn File>,
    base_size: u64,
    changes: RwLock<Changes>,
}

#[derive(Debug, Default)]
struct Changes {
    size: u64,
    /// For the offset of each block that has been written, its place: first in `memory`, then in `file`.
    places: HashMap<u64, usize>,
    memory: Vec<[u8; BLOCK_SIZE]>,
    file: Option<Box<dyn File>>,
}

/// Where in the temporary file a place lies that is not in memory.
fn offset_of(place: usize) -> u64 {
    ((place - BLOCKS_IN_MEMORY) * BLOCK_SIZE) as u64
}

/// A transfer, cut at the borders of blocks.
fn pieces(transfer: Transfer<'_>) -> impl Iterator<Item = Transfer<'_>> {
    let mut rest = transfer;
    std::iter::from_fn(move || {
        let Transfer { offset, memory } = rest;
        let len = memory.len().min(BLOCK_SIZE - offset as usize % BLOCK_SIZE);
        rest =
            Transfer { offset: offset + len as u64, memory: memory.slice(len, memory.len() - len) };
        (len > 0).then(|| Transfer { offset, memory: memory.slice(0, len) })
    })
}

impl Changes {
    /// The place of the block that holds byte `offset`, and where in the block that byte is.
    fn find(&self, offset: u64) -> Option<(usize, usize)> {
        let within = offset as usize % BLOCK_SIZE;
        self.places.get(&(offset - within as u64)).map(|&place| (place, within))
    }
}

impl OverlaidFile {
    fn write_block(
        &self,
        changes: &mut Changes,
        offset: u64,
        block: [u8; BLOCK_SIZE],
    ) -> Result<()> {
        let place = changes.places.get(&offset).copied().unwrap_or(changes.places.len());
        if place < BLOCKS_IN_MEMORY {
            changes.memory.resize(changes.memory.len().max(place + 1), [0; _]);
            changes.memory[place] = block;
        } else {
            let file = changes.file.take().map_or_else(|| self.fs.temporary_file(), Ok)?;
            changes.file.insert(file).write_at(offset_of(place), &block)?;
        }
        changes.places.insert(offset, place);
        changes.size = changes.size.max(offset + BLOCK_SIZE as u64);
        Ok(())
    }
}

impl File for OverlaidFile {
    fn path(&self) -> &Path {
        self.base.path()
    }

    fn io_path(&self) -> IoPath {
        self.base.io_path()
    }

    fn is_volatile(&self) -> bool {
        self.base.is_volatile()
    }

    fn size(&self) -> Result<u64> {
        Ok(self.changes.read().size)
    }

    fn identity(&self) -> Result<u64> {
        self.base.identity()
    }

    fn allocate(&self, size: u64) -> Result<()> {
        let mut changes = self.changes.write();
        changes.size = changes.size.max(size);
        Ok(())
    }

    fn room(&self) -> Result<u64> {
        Ok(u64::MAX)
    }

    fn truncate(&self, _: u64) -> Result<()> {
        refuse("truncate", self.path())
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        self.read_batch(&[Transfer { offset, memory: into.into() }])
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_batch(&[Transfer { offset, memory: Region::from(&mut bytes.to_vec()[..]) }])
    }

    fn read_batch(&self, transfers: &[Transfer<'_>]) -> Result<()> {
        let changes = self.changes.read();
        let end_of =
            |transfer: &Transfer<'_>| transfer.offset.saturating_add(transfer.memory.len() as u64);
        let (mut from_base, mut from_file) = (Vec::new(), Vec::new());
        for &transfer in transfers {
            if end_of(&transfer) > changes.size {
                return Err(end_of_file()).context("read", self.path());
            }
            if end_of(&transfer) <= self.base_size
                && pieces(transfer).all(|piece| changes.find(piece.offset).is_none())
            {
                from_base.push(transfer);
                continue;
            }
            for piece @ Transfer { offset, memory } in pieces(transfer) {
                match changes.find(offset) {
                    Some((place @ ..BLOCKS_IN_MEMORY, within)) => {
                        memory.write(0, &changes.memory[place][within..][..memory.len()]);
                    }
                    Some((place, within)) => {
                        from_file
                            .push(Transfer { offset: offset_of(place) + within as u64, memory });
                    }
                    None if offset < self.base_size => from_base.push(piece),
                    None => memory.fill(0),
                }
            }
        }
        changes.file.as_ref().map(|file| file.read_batch(&from_file)).transpose()?;
        drop(changes);
        self.base.read_batch(&from_base)
    }

    fn write_batch(&self, transfers: &[Transfer<'_>]) -> Result<()> {
        let changes = &mut *self.changes.write();
        transfers.iter().copied().flat_map(pieces).try_for_each(|Transfer { offset, memory }| {
            if memory.len() < BLOCK_SIZE {
                let cause = "an overlay takes only whole blocks";
                return Err(io::Error::new(io::ErrorKind::InvalidInput, cause))
                    .context("write", self.path());
            }
            self.write_block(changes, offset, memory.load(0))
        })
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn check_named(&self) -> Result<()> {
        self.base.check_named()
    }

    fn remove_name(&self) -> Result<()> {
        refuse("remove", self.path())
    }

    fn try_lock(&self, _: LockKind) -> Result<bool> {
        self.base.try_lock(LockKind::Shared)
    }

    fn map(&self, len: usize, kind: MapKind) -> Result<Mapping> {
        self.base.map(len, kind)
    }
}
