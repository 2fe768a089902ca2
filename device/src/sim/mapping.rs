//! A simulated mapping. Stores go straight to memory; only barriers reach the machine.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::contents::Contents;
use super::file::Handle;
use super::machine::is_due;
use crate::error::{Context, no_dax, not_backed};
use crate::mapping::Simulated;
use crate::{BLOCK_SIZE, MapKind, Memory, Region, Result};

#[derive(Debug)]
pub(super) struct SimMapping {
    handle: Arc<Handle>,
    /// The file's window; or, if the file is read-only, a copy on which barriers do nothing.
    memory: Arc<Memory>,
    len: usize,
    has_failed: AtomicBool,
}

impl SimMapping {
    pub(super) fn new(handle: &Arc<Handle>, len: usize, kind: MapKind) -> io::Result<Self> {
        let mut machine = handle.fs.machine();
        if kind == MapKind::Dax && !machine.dax {
            return Err(no_dax());
        }
        let contents = machine.contents(handle.id);
        let memory = match handle.rules.writable {
            true => contents.map(len, kind)?,
            false => Arc::new(contents.copy(len)?),
        };
        Ok(Self { handle: Arc::clone(handle), memory, len, has_failed: AtomicBool::new(false) })
    }

    fn is_shared(&self) -> bool {
        self.handle.rules.writable
    }
}

impl Simulated for SimMapping {
    #[inline]
    fn region(&self) -> Region<'_> {
        self.memory.region().slice(0, self.len)
    }

    #[track_caller]
    fn flush(&self, offset: usize, len: usize) {
        if self.handle.fs.keeps_barrier() {
            self.write_back(offset, len);
        }
    }

    /// Panics past the end of the file, where the instruction would raise `SIGBUS`.
    fn write_back(&self, offset: usize, len: usize) {
        if self.is_shared() && len > 0 {
            let mut machine = self.handle.fs.machine();
            let contents = machine.contents(self.handle.id);
            assert!(is_backed(contents, offset + len), "flushed past the end of the file");
            contents.flush(offset..offset + len);
        }
    }

    #[track_caller]
    fn fence(&self) {
        if self.is_shared() && self.handle.fs.keeps_barrier() {
            self.handle.fs.machine().fence();
        }
    }

    fn prefault(&self, offset: usize, len: usize) -> Result<()> {
        let Handle { fs, id, path, .. } = &*self.handle;
        if self.is_shared() && !is_backed(fs.machine().contents(*id), offset + len) {
            return Err(not_backed()).context("prefault", path);
        }
        Ok(())
    }

    /// A planned failure drops the unsynced stores, some of which a real one would have missed.
    fn check(&self) -> Result<()> {
        let Handle { fs, id, path, .. } = &*self.handle;
        let machine = &mut *fs.machine();
        if is_due(&mut machine.accesses_before_failure) {
            self.has_failed.store(true, Relaxed);
        }
        if !self.has_failed.load(Relaxed) {
            return Ok(());
        }
        if self.is_shared() {
            machine.drop_unsynced(*id);
        }
        Err(not_backed()).context("access", path)
    }
}

impl Drop for SimMapping {
    fn drop(&mut self) {
        if self.is_shared() {
            self.handle.fs.machine().contents(self.handle.id).unmap();
        }
    }
}

fn is_backed(contents: &Contents, end: usize) -> bool {
    end <= contents.len().next_multiple_of(BLOCK_SIZE)
}
