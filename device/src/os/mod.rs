//! The real side of the seam: Linux's directories, files and mappings.

mod bus_error;
mod file;
mod file_map;
mod mapping;
mod sys;
mod uring;

use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, process};

use crate::error::Context;
use crate::{DirLock, File, FileSystem, IoMode, LockKind, Open, Result};
use file::{Descriptor, OsFile};
pub(crate) use mapping::{OsMapping, caches_persist};

/// The operating system's file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsFileSystem;

impl FileSystem for OsFileSystem {
    fn create_dir(&self, path: &Path) -> Result<()> {
        let missing = path.ancestors().take_while(|dir| !or_current(dir).exists()).count();
        fs::create_dir_all(path).context("create", path)?;
        // Whoever made an existing directory may not have synced its name either.
        for parent in path.ancestors().skip(1).take(missing.max(1)) {
            match self.sync_dir(or_current(parent)) {
                // A parent that we may enter but not read cannot be synced by us.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
                // One that is not ours to change may be on a file system that cannot sync.
                Err(error) if error.kind() == ErrorKind::InvalidInput && missing == 0 => {}
                result => result?,
            }
        }
        Ok(())
    }

    fn list(&self, dir: &Path) -> Result<Vec<OsString>> {
        let entries = fs::read_dir(dir).context("list", dir)?;
        let names = entries.map(|entry| Ok(entry?.file_name()));
        let mut names = names.collect::<io::Result<Vec<_>>>().context("list", dir)?;
        names.sort();
        Ok(names)
    }

    fn open(&self, path: &Path, how: Open) -> Result<Box<dyn File>> {
        Ok(Box::new(OsFile::open(path, how).context("open", path)?))
    }

    fn open_direct(&self, path: &Path, how: Open, io: IoMode) -> Result<Box<dyn File>> {
        Ok(Box::new(OsFile::open_direct(path, how, io).context("open", path)?))
    }

    fn temporary_file(&self) -> Result<Box<dyn File>> {
        let path = std::env::temp_dir().join(format!("tercet-{:016x}", self.random()));
        let private = fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        private.context("create", &path)?;
        let file = self.open(&path, Open::Existing);
        self.remove(&path).and(file)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        fs::rename(from, to).context("rename", from)
    }

    fn remove(&self, path: &Path) -> Result<()> {
        fs::remove_file(path).context("remove", path)
    }

    fn remove_dir(&self, path: &Path) -> Result<()> {
        fs::remove_dir(path).context("remove", path)
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        open_dir(dir).and_then(|dir| dir.sync_all()).context("sync", dir)
    }

    fn canonicalize(&self, path: &Path) -> Result<PathBuf> {
        fs::canonicalize(path).context("resolve", path)
    }

    fn lock_dir(&self, dir: &Path, kind: LockKind) -> Result<Option<DirLock>> {
        let descriptor = Descriptor(open_dir(dir).context("lock", dir)?);
        Ok(descriptor.try_lock(kind).context("lock", dir)?.then(|| DirLock::new(descriptor)))
    }

    fn free_space(&self, dir: &Path) -> Result<u64> {
        open_dir(dir).and_then(|dir| sys::free_space(&dir)).context("inspect", dir)
    }

    fn random(&self) -> u64 {
        // The hasher's keys come from the kernel. Its input sets a forked child apart.
        RandomState::new().hash_one((process::id(), SystemTime::now()))
    }
}

fn open_dir(dir: &Path) -> io::Result<fs::File> {
    fs::OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(dir)
}

/// The last ancestor of a relative path is empty, and stands for the current directory.
fn or_current(dir: &Path) -> &Path {
    if dir.as_os_str().is_empty() { Path::new(".") } else { dir }
}
