//! The files of a database directory: creating them, opening them, and choosing its PMem file.
//!
//! A database exists once its root file does. Creation starts by making `root.new` and ends by
//! renaming it, so a directory with that file and no root holds only an unfinished creation.

mod backup_dir;
mod header;
pub(crate) mod map;
pub(crate) mod pmem_file;
pub(crate) mod pmem_layout;
mod pmem_owner;
mod root;

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tercet_device::{File, FileSystem, IoMode, Open};

pub(crate) use self::backup_dir::BackupDir;
pub use self::header::{DatabaseId, FileHeader, FileKind};
use self::pmem_file::PmemFile;
pub use self::pmem_file::PmemLog;
pub use self::pmem_layout::PmemSpec;
use self::pmem_owner::Owner;
pub use self::root::MAX_STATE_LEN;
use self::root::{Root, RootFile};
use crate::{Error, Result};

const ROOT: &str = "root";
const NEW_ROOT: &str = "root.new";
const PAGES: &str = "pages";
const MAP: &str = "map";

/// The names of the commit log's files, which the engine makes.
pub const LOG_FILE_NAMES: [&str; 2] = ["log.0", "log.1"];

/// What a backup's root file is called until the backup is whole.
const UNFINISHED_BACKUP: &str = "backup.unfinished";

/// What the root of a freshly made file system holds.
const LOST_AND_FOUND: &str = "lost+found";

/// A database's files, open and checked. Opening changes nothing; a
/// [`BufferManager`](crate::BufferManager) is started on a store. The caller locks the directory.
pub struct Store {
    pub(crate) directory: Directory,
    pub(crate) pages: Box<dyn File>,
    pub(crate) map: Box<dyn File>,
    /// A volatile file is missing here until it is made anew.
    pub(crate) pmem: Option<PmemFile>,
}

/// The directory, with its root record.
pub(crate) struct Directory {
    fs: Arc<dyn FileSystem>,
    pub(crate) path: PathBuf,
    pub(crate) roots: RootFile,
}

impl Store {
    /// Whether a database may have a file of this name, other than a spilled commit or the PMem file.
    pub fn uses_name(name: &OsStr) -> bool {
        let names = [ROOT, NEW_ROOT, PAGES, MAP, UNFINISHED_BACKUP];
        names.iter().chain(&LOG_FILE_NAMES).any(|own| name == *own)
    }

    /// Whether `dir` holds a database. If not, one can be created there.
    ///
    /// # Errors
    /// If it holds something else, or cannot be listed.
    pub fn exists(fs: &dyn FileSystem, dir: &Path) -> Result<bool> {
        let names = match fs.list(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            names => names?,
        };
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        let expected: &[&str] =
            if has(NEW_ROOT) { &[LOST_AND_FOUND, NEW_ROOT, PAGES, MAP] } else { &[LOST_AND_FOUND] };
        match names.iter().find(|name| !expected.iter().any(|expected| name == expected)) {
            _ if has(ROOT) => Ok(true),
            _ if has(UNFINISHED_BACKUP) => Err(Error::foreign(
                dir,
                "is a backup that was not finished; remove it, and back up again",
            )),
            None => Ok(false),
            Some(name) => Err(Error::foreign(
                dir,
                format!(
                    "is not a Tercet database (it has {name:?} but no {ROOT:?}); choose an empty directory"
                ),
            )),
        }
    }

    /// Creates an empty database where [`exists`](Self::exists) found none.
    ///
    /// # Errors
    /// If a file cannot be made, or the PMem file is refused. At most an empty database is left then.
    pub fn create(
        fs: Arc<dyn FileSystem>,
        dir: &Path,
        io: IoMode,
        pmem: Option<&PmemSpec>,
    ) -> Result<Self> {
        fs.create_dir(dir)?;
        let undo = || drop(remove_files(&*fs, dir, pmem));
        let mut store = create_files(&*fs, dir, io)
            .and_then(|()| Self::open(Arc::clone(&fs), dir, io))
            .and_then(|store| pmem.map_or(Ok(()), |spec| store.check_pmem(spec)).map(|()| store))
            .inspect_err(|_| undo())?;
        // A PMem file that bears this database's id would be of no use to another.
        let has_no_pmem_file =
            || pmem.is_some_and(|spec| PmemFile::is_gone(&*fs, &dir.join(&spec.path)));
        store.replace_pmem(pmem).inspect_err(|_| {
            if has_no_pmem_file() {
                undo()
            }
        })?;
        Ok(store)
    }

    /// Opens the database in `dir`, with the PMem file that it remembers.
    ///
    /// # Errors
    /// If a file is missing, damaged, of another database or of a newer format.
    pub fn open(fs: Arc<dyn FileSystem>, dir: &Path, io: IoMode) -> Result<Self> {
        let roots = RootFile::open(fs.open(&dir.join(ROOT), Open::Existing)?)?;
        if roots.current().state.is_empty() {
            // The rename that ends a creation must be durable before any other file is made.
            fs.sync_dir(dir)?;
        }
        let open = |name, kind| {
            let file = fs.open_direct(&dir.join(name), Open::Existing, io)?;
            FileHeader::expect(&*file, kind, roots.current().database).map(|()| file)
        };
        let (pages, map) = (open(PAGES, FileKind::Pages)?, open(MAP, FileKind::Map)?);
        let directory = Directory { path: dir.to_owned(), roots, fs };
        let root = directory.roots.current();
        let pmem = match &root.pmem {
            Some(spec) if spec.is_persistent() => Some(PmemFile::open(&directory.owner()?, spec)?),
            _ => None,
        };
        Ok(Self { directory, pages, map, pmem })
    }

    /// The id that the database's other files must carry.
    pub fn database(&self) -> DatabaseId {
        self.directory.roots.current().database
    }

    /// What the engine stored with the current checkpoint; empty before the first.
    pub fn state(&self) -> &[u8] {
        &self.directory.roots.current().state
    }

    /// The PMem file that the database remembers. Its mode is never `Auto`.
    pub fn pmem(&self) -> Option<&PmemSpec> {
        self.directory.roots.current().pmem.as_ref()
    }

    /// The files in `dir` that hold the database, with the PMem file that it remembers.
    pub fn files_in_use(dir: &Path, pmem: Option<&PmemSpec>) -> Vec<PathBuf> {
        let log = match pmem.filter(|spec| spec.is_persistent()) {
            Some(spec) => vec![dir.join(&spec.path)],
            None => LOG_FILE_NAMES.map(|name| dir.join(name)).into(),
        };
        [ROOT, PAGES, MAP].map(|name| dir.join(name)).into_iter().chain(log).collect()
    }

    /// The part of a persistent PMem file that is the commit log's.
    pub fn pmem_log(&self) -> Option<PmemLog> {
        self.pmem.as_ref().and_then(PmemFile::log)
    }

    /// Checks, changing nothing, that `spec` names a place where a PMem file may be made.
    ///
    /// # Errors
    /// If the size or the mode cannot work, or something else is there.
    pub fn check_pmem(&self, spec: &PmemSpec) -> Result<()> {
        PmemFile::check_possible(&self.directory.owner()?, spec, self.pmem.as_ref())
    }

    /// Gives the database another PMem file, or none. A persistent one that it had must hold no page
    /// and no log record that is still needed, and is removed.
    ///
    /// # Errors
    /// If the new file is refused or cannot be made. The database then has none.
    pub fn replace_pmem(&mut self, spec: Option<&PmemSpec>) -> Result<()> {
        // The file in the new one's place may be of use to the record before the current one.
        self.directory.roots.settle()?;
        if let Some(old) = self.pmem() {
            if self.pmem.is_none() {
                PmemFile::remove_leftover(&self.directory.owner()?, old);
            }
            self.directory.amend(None, |root| root.pmem = None)?;
            self.pmem.take().map(PmemFile::remove).transpose()?;
        }
        if let Some(spec) = spec {
            let file = PmemFile::create(&self.directory.owner()?, spec)?;
            self.directory.amend(Some(&file), |root| root.pmem = Some(file.spec().clone()))?;
            self.pmem = Some(file);
        }
        Ok(())
    }
}

impl Directory {
    pub(crate) fn is_read_only(&self) -> bool {
        self.fs.is_read_only()
    }

    pub(crate) fn owner(&self) -> Result<Owner<'_>> {
        Owner::new(&self.fs, &self.path, self.roots.current(), self.roots.file().identity()?)
    }

    /// Writes a root record for the same checkpoint, two epochs on. So nothing that an earlier run
    /// left for the two epochs after the checkpoint can be taken for this run's. The current record must have
    /// been [settled](RootFile::settle).
    pub(crate) fn amend(
        &mut self,
        pmem: Option<&PmemFile>,
        change: impl FnOnce(&mut Root),
    ) -> Result<()> {
        self.commit(pmem, |root| {
            root.epoch = root.epoch.next().next();
            change(root);
        })
    }

    /// Writes the next root record. While that is under way, the PMem file accepts both.
    pub(crate) fn commit(
        &mut self,
        pmem: Option<&PmemFile>,
        change: impl FnOnce(&mut Root),
    ) -> Result<()> {
        let mut root = self.roots.current().clone();
        let (old, new) = (root.stamp, self.fs.random());
        root.stamp = new;
        change(&mut root);
        pmem.inspect(|pmem| pmem.accept_stamps([old, new]));
        self.roots.write(root)?;
        pmem.inspect(|pmem| pmem.accept_stamps([new, new]));
        Ok(())
    }
}

fn create_files(fs: &dyn FileSystem, dir: &Path, io: IoMode) -> Result<()> {
    let database = DatabaseId(fs.random());
    let new_root = fs.open(&dir.join(NEW_ROOT), Open::OrCreate)?;
    fs.sync_dir(dir)?;
    for (name, kind) in [(PAGES, FileKind::Pages), (MAP, FileKind::Map)] {
        create_file(fs, &dir.join(name), kind, database, io)?;
    }
    RootFile::create(new_root, Root::first(database))?;
    fs.sync_dir(dir)?;
    Ok(fs.rename(&dir.join(NEW_ROOT), &dir.join(ROOT))?)
}

fn create_file(
    fs: &dyn FileSystem,
    path: &Path,
    kind: FileKind,
    database: DatabaseId,
    io: IoMode,
) -> Result<Box<dyn File>> {
    let file = fs.open_direct(path, Open::OrCreate, io)?;
    FileHeader::create(&*file, kind, database)?;
    file.sync()?;
    Ok(file)
}

/// Undoes a creation, in an order that leaves at worst an unfinished one.
fn remove_files(fs: &dyn FileSystem, dir: &Path, pmem: Option<&PmemSpec>) -> Result<()> {
    let if_present = |outcome: tercet_device::Result<()>| match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    };
    if let Some(inside) = pmem.filter(|spec| spec.path.is_relative()) {
        if_present(fs.remove(&dir.join(&inside.path)))?;
        fs.sync_dir(dir)?;
    }
    if_present(fs.rename(&dir.join(ROOT), &dir.join(NEW_ROOT)))?;
    for names in [&[MAP, PAGES][..], &[NEW_ROOT]] {
        fs.sync_dir(dir)?;
        names.iter().try_for_each(|name| if_present(fs.remove(&dir.join(name))))?;
    }
    Ok(())
}
