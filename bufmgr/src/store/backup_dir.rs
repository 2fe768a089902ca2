//! The directory that a backup fills. It is no database until its root record gets its name.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tercet_device::{DirLock, File, FileSystem, IoMode, LockKind, Open};

use super::map::MapRoot;
use super::{LOST_AND_FOUND, MAP, PAGES, ROOT, Root, RootFile, UNFINISHED_BACKUP, create_file};
use crate::{DatabaseId, Error, FileKind, Result};

const SCRATCH: &str = "backup.list";

pub(crate) struct BackupDir {
    /// Anchored at the directory.
    pub(crate) fs: Arc<dyn FileSystem>,
    dir: PathBuf,
    database: DatabaseId,
    is_new: bool,
    is_finished: bool,
    _lock: DirLock,
}

type Files = (BackupDir, Box<dyn File>, Box<dyn File>);

impl BackupDir {
    /// Takes an absent or empty directory, and gives it with its page file and its map file.
    pub(crate) fn create(fs: Arc<dyn FileSystem>, dir: &Path, io: IoMode) -> Result<Files> {
        let is_new = fs.list(dir).is_err();
        fs.create_dir(dir)?;
        let fs = fs.anchor(dir)?;
        let lock = fs.lock_dir(dir, LockKind::Exclusive)?;
        if let Some(name) = fs.list(dir)?.iter().find(|&name| name != LOST_AND_FOUND) {
            let problem = format!("is not empty (it has {name:?}); back up to a new directory");
            return Err(Error::foreign(dir, problem));
        }
        let target = Self {
            _lock: lock.ok_or_else(|| Error::Locked(dir.to_owned()))?,
            database: DatabaseId(fs.random()),
            dir: dir.to_owned(),
            is_new,
            is_finished: false,
            fs,
        };
        target.fs.open(&dir.join(UNFINISHED_BACKUP), Open::CreateNew)?;
        let create =
            |name, kind| create_file(&*target.fs, &dir.join(name), kind, target.database, io);
        let (pages, map) = (create(PAGES, FileKind::Pages)?, create(MAP, FileKind::Map)?);
        Ok((target, pages, map))
    }

    pub(crate) fn database(&self) -> DatabaseId {
        self.database
    }

    /// A file that is gone when it is dropped.
    pub(crate) fn scratch_file(&self) -> Result<Box<dyn File>> {
        let file = self.fs.open(&self.dir.join(SCRATCH), Open::CreateNew)?;
        Ok(file.remove_name().map(|()| file)?)
    }

    /// Writes the root record. All other files must be durable, and their names too.
    pub(crate) fn finish(&mut self, map: MapRoot, state: Vec<u8>) -> Result<()> {
        let unfinished = self.dir.join(UNFINISHED_BACKUP);
        let root = Root { map, state, ..Root::first(self.database) };
        RootFile::create(self.fs.open(&unfinished, Open::Existing)?, root)?;
        self.fs.rename(&unfinished, &self.dir.join(ROOT))?;
        self.fs.sync_dir(&self.dir)?;
        self.is_finished = true;
        Ok(())
    }
}

impl Drop for BackupDir {
    fn drop(&mut self) {
        if self.is_finished {
            return;
        }
        let remove = |name: &std::ffi::OsStr| drop(self.fs.remove(&self.dir.join(name)));
        let names =
            [ROOT, PAGES, MAP].iter().chain(&super::LOG_FILE_NAMES).chain(&[UNFINISHED_BACKUP]);
        names.for_each(|name| remove(name.as_ref()));
        if self.is_new {
            let _ = self.fs.remove_dir(&self.dir);
        }
    }
}
