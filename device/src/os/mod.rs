//! The real side of the seam: Linux's directories, files and mappings.

mod file;
mod hooks;
mod names;
mod streams;
mod uring;

use std::ffi::{OsStr, OsString};
use std::fmt::Debug;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, process};

use rustix::fs::{AtFlags, Dir, Mode, OFlags, renameat};
use rustix::io::retry_on_intr;

use crate::error::Context;
use crate::{DirLock, File, FileSystem, IoMode, LockKind, Open, Result, sys};
use file::{Descriptor, OsFile};
pub use hooks::Process;
pub(crate) use hooks::at_thread_end;
use names::{Anchor, At, or_current};

/// The operating system's file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsFileSystem;

/// The operating system's file system, with or without an anchor.
trait Real: Send + Sync + Debug {
    fn own_anchor(&self) -> Option<&Anchor>;

    fn at<'a>(&'a self, path: &'a Path) -> At<'a> {
        At::new(self.own_anchor(), path)
    }

    /// For a call that goes by the whole of `path`: fails if that no longer leads to the anchor.
    fn check_path(&self, path: &Path) -> io::Result<()> {
        let anchor = self.own_anchor().filter(|anchor| path.starts_with(&anchor.path));
        anchor.map_or(Ok(()), Anchor::check_in_place)
    }
}

impl Real for OsFileSystem {
    fn own_anchor(&self) -> Option<&Anchor> {
        None
    }
}

impl Real for Anchor {
    fn own_anchor(&self) -> Option<&Anchor> {
        Some(self)
    }
}

impl<T: Real> FileSystem for T {
    fn anchor(&self, dir: &Path) -> Result<Arc<dyn FileSystem>> {
        Ok(Arc::new(Anchor::open(self.own_anchor(), dir).context("open", dir)?))
    }

    fn create_dir(&self, path: &Path) -> Result<()> {
        self.check_path(path).context("create", path)?;
        let missing = path.ancestors().take_while(|dir| !or_current(dir).exists()).count();
        sys::persist(|| fs::create_dir_all(path)).context("create", path)?;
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
        let list = || {
            let entries = Dir::new(self.at(dir).open_dir()?)?;
            let names = entries.map(|it| Ok(OsStr::from_bytes(it?.file_name().to_bytes()).into()));
            names.collect::<io::Result<Vec<OsString>>>()
        };
        let mut names = list().context("list", dir)?;
        names.retain(|name| name != "." && name != "..");
        names.sort();
        Ok(names)
    }

    fn open(&self, path: &Path, how: Open) -> Result<Box<dyn File>> {
        Ok(Box::new(OsFile::open(self.own_anchor(), path, how).context("open", path)?))
    }

    fn open_direct(&self, path: &Path, how: Open, io: IoMode) -> Result<Box<dyn File>> {
        Ok(Box::new(OsFile::open_direct(self.own_anchor(), path, how, io).context("open", path)?))
    }

    fn temporary_file(&self) -> Result<Box<dyn File>> {
        let path = std::env::temp_dir().join(format!("tercet-{:016x}", self.random()));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        At::new(None, &path).open(flags, Mode::RUSR | Mode::WUSR).context("create", &path)?;
        let file = OsFileSystem.open(&path, Open::Existing);
        OsFileSystem.remove(&path).and(file)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        let (old, new) = (self.at(from), self.at(to));
        let renamed = retry_on_intr(|| renameat(old.dir, old.path, new.dir, new.path));
        renamed.map_err(io::Error::from).context("rename", from)
    }

    fn remove(&self, path: &Path) -> Result<()> {
        self.at(path).unlink(AtFlags::empty()).context("remove", path)
    }

    fn remove_dir(&self, path: &Path) -> Result<()> {
        self.check_path(path)
            .and_then(|()| At::new(None, path).unlink(AtFlags::REMOVEDIR))
            .context("remove", path)
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        self.at(dir).open_dir().and_then(|dir| fs::File::from(dir).sync_all()).context("sync", dir)
    }

    fn canonicalize(&self, path: &Path) -> Result<PathBuf> {
        sys::persist(|| fs::canonicalize(path))
            .and_then(|resolved| self.check_path(path).map(|()| resolved))
            .context("resolve", path)
    }

    fn lock_dir(&self, dir: &Path, kind: LockKind) -> Result<Option<DirLock>> {
        let descriptor = Descriptor(self.at(dir).open_dir().context("lock", dir)?.into());
        Ok(descriptor.try_lock(kind).context("lock", dir)?.then(|| DirLock::new(descriptor)))
    }

    fn free_space(&self, dir: &Path) -> Result<u64> {
        self.at(dir).open_dir().and_then(|dir| sys::free_space(&dir.into())).context("inspect", dir)
    }

    fn random(&self) -> u64 {
        // The hasher's keys come from the kernel. Its input sets a forked child apart.
        RandomState::new().hash_one((process::id(), SystemTime::now()))
    }
}
