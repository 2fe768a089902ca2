//! A simulated open file, and the locks on files and directories.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::SimFileSystem;
use super::machine::{HeldLock, Lockable, Machine};
use super::mapping::SimMapping;
use super::names::FileId;
use crate::error::Context;
use crate::fs::Rules;
use crate::health::Health;
use crate::transfer::{Direction, Progress, one_by_one};
use crate::{File, IoPath, LockKind, MapKind, Mapping, Result, Transfer};

/// A would-be holder of a lock, which lets go when dropped.
#[derive(Debug)]
pub(super) struct Lock {
    fs: SimFileSystem,
    holder: u64,
    target: Lockable,
}

impl Lock {
    pub(super) fn new(fs: SimFileSystem, target: Lockable) -> Self {
        let holder = {
            let mut machine = fs.machine();
            machine.lock_holders += 1;
            machine.lock_holders
        };
        Self { fs, holder, target }
    }

    /// Like `flock`, it first gives up what it holds.
    pub(super) fn try_lock(&self, kind: LockKind) -> bool {
        let locks = &mut self.fs.machine().locks;
        locks.retain(|lock| lock.holder != self.holder);
        let mut others = locks.iter().filter(|lock| lock.target == self.target);
        let free = others.all(|other| kind == LockKind::Shared && other.kind == LockKind::Shared);
        if free {
            locks.push(HeldLock { holder: self.holder, target: self.target.clone(), kind });
        }
        free
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.fs.machine().locks.retain(|lock| lock.holder != self.holder);
    }
}

/// What an open file shares with its mappings. It closes the file when dropped.
#[derive(Debug)]
pub(super) struct Handle {
    pub(super) fs: SimFileSystem,
    pub(super) id: FileId,
    pub(super) path: PathBuf,
    pub(super) rules: Rules,
    pub(super) health: Health,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.fs.machine().close(self.id);
    }
}

#[derive(Debug)]
pub(super) struct SimFile {
    handle: Arc<Handle>,
    lock: Lock,
    io_path: IoPath,
}

impl SimFile {
    pub(super) fn new(
        fs: SimFileSystem,
        id: FileId,
        path: &Path,
        rules: Rules,
        io_path: IoPath,
    ) -> Self {
        let lock = Lock::new(fs.clone(), Lockable::File(id));
        let handle = Handle { fs, id, path: path.to_owned(), rules, health: Health::default() };
        Self { handle: Arc::new(handle), lock, io_path }
    }

    /// Runs `change` if the file may be written.
    fn change(
        &self,
        action: &'static str,
        change: impl FnOnce(&mut Machine, FileId, Rules) -> io::Result<()>,
    ) -> Result<()> {
        let Handle { fs, id, path, rules, health } = &*self.handle;
        rules
            .check_writable()
            .and_then(|()| health.check())
            .and_then(|()| change(&mut fs.machine(), *id, *rules))
            .context(action, path)
    }
}

impl File for SimFile {
    fn path(&self) -> &Path {
        &self.handle.path
    }

    fn io_path(&self) -> IoPath {
        self.io_path.clone()
    }

    fn size(&self) -> Result<u64> {
        Ok(self.handle.fs.machine().contents(self.handle.id).len() as u64)
    }

    fn identity(&self) -> Result<u64> {
        Ok(self.handle.id.0)
    }

    fn allocate(&self, size: u64) -> Result<()> {
        self.change("grow", |machine, id, rules| {
            rules.check_size(size)?;
            if size as usize <= machine.contents(id).len() {
                return Ok(());
            }
            machine.resize(id, size as usize)
        })
    }

    fn room(&self) -> Result<u64> {
        Ok(self.handle.fs.machine().free_space())
    }

    fn truncate(&self, size: u64) -> Result<()> {
        self.change("truncate", |machine, id, rules| {
            rules.check_size(size)?;
            machine.resize(id, size as usize)
        })
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        self.read_batch(&[Transfer { offset, memory: into.into() }])
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.change("write", |machine, id, rules| {
            rules.check_range(offset, bytes.as_ptr(), bytes.len())?;
            machine.write(id, offset as usize, bytes)
        })
    }

    fn read_batch(&self, transfers: &[Transfer<'_>]) -> Result<()> {
        let Handle { fs, id, path, rules, .. } = &*self.handle;
        rules.check_batch(transfers).context("read", path)?;
        let machine = &mut *fs.machine();
        let progress = Progress::new(Direction::Read, rules.aligned);
        one_by_one(progress, &machine.reorder(transfers), |rest| machine.read(*id, rest))
            .context("read", path)
    }

    fn write_batch(&self, transfers: &[Transfer<'_>]) -> Result<()> {
        self.change("write", |machine, id, rules| {
            rules.check_batch(transfers)?;
            let mut bytes = Vec::new();
            one_by_one(
                Progress::new(Direction::Write, rules.aligned),
                &machine.reorder(transfers),
                |rest| {
                    bytes.clear();
                    rest.memory.slice(0, machine.shorten(rest.memory.len())?).append_to(&mut bytes);
                    machine.write(id, rest.offset as usize, &bytes).map(|()| bytes.len())
                },
            )
        })
    }

    fn sync(&self) -> Result<()> {
        let Handle { fs, id, path, health, .. } = &*self.handle;
        if !fs.keeps_barrier() {
            return Ok(());
        }
        health.sync(|| fs.machine().sync(*id)).context("sync", path)
    }

    /// The simulation has no host that could take a name away.
    fn check_named(&self) -> Result<()> {
        Ok(())
    }

    fn remove_name(&self) -> Result<()> {
        crate::FileSystem::remove(&self.handle.fs, self.path())
    }

    fn try_lock(&self, kind: LockKind) -> Result<bool> {
        Ok(self.lock.try_lock(kind))
    }

    fn map(&self, len: usize, kind: MapKind) -> Result<Mapping> {
        let mapping = SimMapping::new(&self.handle, len, kind).context("map", self.path())?;
        Ok(Mapping::simulated(kind, mapping))
    }
}
