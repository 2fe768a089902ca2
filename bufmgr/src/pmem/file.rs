//! The PMem file: its layout, and what ties a persistent one to its database.
//!
//! ```text
//! header | stamps, binding | µlog | commit log | slot labels | slots
//! ```
//!
//! A volatile file has no logs. The *stamps* are those of the root records that the file fits, so
//! one that is older or newer than its directory is noticed. The *binding* is the identity of the
//! root file and a hash of the directory's path: a directory that was renamed keeps the first, one
//! that was restored in place keeps the second, and a copy keeps neither.

use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tercet_device::{
    AtomicCell, File, FileSystem, LockKind, MapKind, Mapping, Open, PmemMode, map_pmem,
};
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::IntoBytes;

use crate::store::{MAX_PATH_LEN, Root, Sector};
use crate::{DatabaseId, Error, FileHeader, FileKind, PAGE_SIZE, Result};

const STAMPS: usize = FileHeader::SIZE;
const BINDING: usize = STAMPS + AtomicCell::SIZE;

/// The areas after the first are multiples of this.
const GRAIN: usize = 64 << 10;

/// Bytes in a slot's label.
pub(super) const LABEL_SIZE: usize = size_of::<u64>();

/// Which PMem file a database uses, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PmemSpec {
    /// The file. A relative path is inside the database directory, and moves with it.
    pub path: PathBuf,
    /// The file's size in bytes.
    pub size: u64,
    /// What the file is trusted with.
    pub mode: PmemMode,
}

impl PmemSpec {
    /// The smallest size that works.
    pub(crate) const MIN_SIZE: u64 = 2 << 20;
    /// The largest size whose slots can be numbered.
    pub(crate) const MAX_SIZE: u64 = 32 << 40;

    /// Whether the file holds the log and checkpointed pages.
    pub fn is_persistent(&self) -> bool {
        matches!(self.mode, PmemMode::Dax | PmemMode::Emulated)
    }

    /// Checks the size and the length of the path.
    ///
    /// # Errors
    /// If either is past its limit.
    pub fn check(&self) -> Result<()> {
        let problem = if !(Self::MIN_SIZE..=Self::MAX_SIZE).contains(&self.size) {
            format!(
                "a PMem size of {} bytes cannot work: give from 2 MiB to 32 TiB, or 0 for none",
                self.size
            )
        } else if self.path.as_os_str().len() > MAX_PATH_LEN {
            format!("the PMem path is longer than the limit of {MAX_PATH_LEN} bytes")
        } else {
            return Ok(());
        };
        Err(Error::InvalidOption(problem))
    }
}

/// The commit log's part of a persistent PMem file.
#[derive(Clone)]
pub struct PmemLog {
    /// The whole file's mapping.
    pub mapping: Arc<Mapping>,
    /// The log's bytes in it: a multiple of 64 KiB.
    pub bytes: Range<usize>,
    /// The file, for messages.
    pub path: PathBuf,
}

/// Where the areas of a file lie.
#[derive(Clone, Debug)]
pub(super) struct Layout {
    pub(super) micro_log: Range<usize>,
    commit_log: Range<usize>,
    pub(super) labels: usize,
    pub(super) slots: usize,
    pub(super) slot_count: u32,
}

impl Layout {
    fn of(spec: &PmemSpec) -> Self {
        let size = spec.size as usize;
        let area = |start: usize, len: usize| {
            start..start + usize::from(spec.is_persistent()) * (len / GRAIN * GRAIN)
        };
        let micro_log = area(PAGE_SIZE, (size / 32).clamp(GRAIN, 256 << 20));
        // A small file gives the log more, since a log that fills forces a checkpoint.
        let commit_log = area(micro_log.end, (size / 8).max((size / 4).min(64 << 20)).min(1 << 30));
        let labels = commit_log.end;
        let slot_count = (size - labels - PAGE_SIZE) / (PAGE_SIZE + LABEL_SIZE);
        let slots = (labels + slot_count * LABEL_SIZE).next_multiple_of(PAGE_SIZE);
        Self { micro_log, commit_log, labels, slots, slot_count: slot_count as u32 }
    }
}

/// The database that a file is opened for.
pub(crate) struct Owner<'a> {
    fs: &'a Arc<dyn FileSystem>,
    dir: &'a Path,
    database: DatabaseId,
    stamp: u64,
    remembered: Option<&'a PmemSpec>,
    binding: [u64; 2],
}

impl<'a> Owner<'a> {
    pub(crate) fn new(
        fs: &'a Arc<dyn FileSystem>,
        dir: &'a Path,
        root: &'a Root,
        root_identity: u64,
    ) -> Result<Self> {
        let place = xxh3_64(fs.canonicalize(dir)?.as_os_str().as_bytes());
        let remembered = root.pmem.as_ref().filter(|spec| !spec.is_persistent());
        Ok(Self {
            fs,
            dir,
            database: root.database,
            stamp: root.stamp,
            remembered,
            binding: [root_identity, place],
        })
    }

    fn lock(&self, spec: &PmemSpec, how: Open) -> Result<Box<dyn File>> {
        let path = self.dir.join(&spec.path);
        let file = self.fs.open(&path, how)?;
        if file.try_lock(LockKind::Exclusive)? { Ok(file) } else { Err(Error::Locked(path)) }
    }

    /// Checks that a persistent file is this directory's. One inside the directory is copied with it.
    fn check_owns(&self, file: &dyn File, header: &FileHeader, spec: &PmemSpec) -> Result<()> {
        if header.database != self.database {
            let problem = "holds the pages of another database; choose another PMem path, \
                           or remove the file if that database is gone";
            return Err(Error::foreign(file.path(), problem));
        }
        let cells = BINDING + AtomicCell::SIZE;
        if spec.path.is_relative() || file.size()? < cells as u64 {
            return Ok(());
        }
        let bound = load_cell(&file.map(cells, MapKind::PageCache)?, BINDING);
        if bound == [0, 0] || bound[0] == self.binding[0] || bound[1] == self.binding[1] {
            return Ok(());
        }
        let problem = format!(
            "is bound to another directory, of which {:?} is a copy; open the original",
            self.dir
        );
        Err(Error::foreign(file.path(), problem))
    }

    /// Checks that overwriting `file` loses nothing.
    fn check_spare(&self, file: &dyn File, spec: &PmemSpec) -> Result<()> {
        let size = file.size()?;
        if size == 0 || (size == FileHeader::SIZE as u64 && is_torn_header(&Sector::read(file, 0)?))
        {
            return Ok(());
        }
        match FileHeader::read(file, 0, FileKind::Pmem) {
            Ok(header) if header.body[0] == 0 => Ok(()),
            Ok(header) => self.check_owns(file, &header, spec),
            // The volatile file that the database remembers is never trusted, not even its header.
            Err(_) if self.remembered == Some(spec) && size == spec.size => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// Whether this can be what a crash left of a PMem file's header, which is zero but for its ends.
fn is_torn_header(sector: &Sector) -> bool {
    sector.0[32..FileHeader::SIZE - 8].iter().all(|&byte| byte == 0)
        && (sector.0.starts_with(b"TERCETDB") || sector.0.starts_with(&[0; 8]))
}

/// An open, locked and mapped PMem file.
pub(crate) struct PmemFile {
    fs: Arc<dyn FileSystem>,
    file: Box<dyn File>,
    spec: PmemSpec,
    pub(super) mapping: Arc<Mapping>,
    pub(super) layout: Layout,
}

impl PmemFile {
    /// The slots that a file of this kind has at most.
    pub(crate) fn slots_in(spec: &PmemSpec) -> usize {
        Layout::of(spec).slot_count as usize
    }

    /// Checks, changing nothing, that a file could be made as `spec` says once `current` is gone.
    pub(crate) fn check_possible(
        owner: &Owner<'_>,
        spec: &PmemSpec,
        current: Option<&Self>,
    ) -> Result<()> {
        spec.check()?;
        let probe = |file: &dyn File| {
            if spec.mode == PmemMode::Dax {
                file.map(FileHeader::SIZE, MapKind::Dax)?;
            }
            // The old file may be on the same device, and makes room there.
            let room = owner.fs.free_space(parent_of(file.path()))?.saturating_add(file.size()?);
            if spec.size > room.saturating_add(current.map_or(0, |old| old.spec.size)) {
                return Err(tercet_device::Error::new(
                    "grow",
                    file.path(),
                    ErrorKind::StorageFull.into(),
                )
                .into());
            }
            Ok(())
        };
        let resolve = |path: &Path| owner.fs.canonicalize(path).ok();
        if let Some(current) =
            current.filter(|file| resolve(file.path()) == resolve(&owner.dir.join(&spec.path)))
        {
            return probe(&*current.file);
        }
        match owner.lock(spec, Open::Existing) {
            Ok(file) => owner.check_spare(&*file, spec).and_then(|()| probe(&*file)),
            Err(Error::Io(error)) if error.kind() == ErrorKind::NotFound => {
                let trial = owner.lock(spec, Open::CreateNew)?;
                let outcome = probe(&*trial);
                owner.fs.remove(trial.path())?;
                outcome
            }
            Err(error) => Err(error),
        }
    }

    /// Whether there is no file at `path`, nor will be after a crash.
    pub(crate) fn is_gone(fs: &dyn FileSystem, path: &Path) -> bool {
        fs.canonicalize(path).is_err() && fs.sync_dir(parent_of(path)).is_ok()
    }

    /// Removes the volatile file that a killed process has left, if it is still there and still spare.
    pub(crate) fn remove_leftover(owner: &Owner<'_>, spec: &PmemSpec) {
        if let Ok(file) = owner.lock(spec, Open::Existing)
            && owner.check_spare(&*file, spec).is_ok()
        {
            let _ = owner.fs.remove(file.path());
        }
    }

    /// Makes an empty file, over one that is of no more use.
    pub(crate) fn create(owner: &Owner<'_>, spec: &PmemSpec) -> Result<Self> {
        spec.check()?;
        let mut file = owner.lock(spec, Open::OrCreate)?;
        owner.check_spare(&*file, spec)?;
        if file.size()? > 0 {
            // Emptying it in place could leave, after a crash, a file that is not known as ours.
            owner.fs.remove(&owner.fs.canonicalize(file.path())?)?;
            file = owner.lock(spec, Open::OrCreate)?;
        }
        let path = file.path().to_owned();
        Self::format(owner, file, spec).inspect_err(|_| drop(owner.fs.remove(&path)))
    }

    fn format(owner: &Owner<'_>, file: Box<dyn File>, spec: &PmemSpec) -> Result<Self> {
        let mode = match spec.mode {
            PmemMode::Auto
                if map_pmem(&*file, FileHeader::SIZE, spec.mode)?.kind() == MapKind::Dax =>
            {
                PmemMode::Dax
            }
            PmemMode::Auto => PmemMode::Volatile,
            mode => mode,
        };
        let spec = PmemSpec { mode, ..spec.clone() };
        // The header goes first, so that a file that is left half made is still known as ours.
        FileHeader::write(
            &*file,
            0,
            FileKind::Pmem,
            owner.database,
            spec.is_persistent().as_bytes(),
        )?;
        file.sync()?;
        file.allocate(spec.size)?;
        file.sync()?;
        owner.fs.sync_dir(parent_of(file.path()))?;
        let mapping = map_pmem(&*file, spec.size as usize, mode)?;
        let created = Self::new(owner, file, spec, mapping);
        created.bind(owner);
        Ok(created)
    }

    /// Opens a persistent file, changing nothing.
    pub(crate) fn open(owner: &Owner<'_>, spec: &PmemSpec) -> Result<Self> {
        let file = owner.lock(spec, Open::Existing).map_err(|error| match error {
            Error::Io(error) if error.kind() == ErrorKind::NotFound => Error::foreign(
                error.path(),
                "is missing: it is the database's PMem file, and must be put back",
            ),
            error => error,
        })?;
        owner.check_owns(&*file, &FileHeader::read(&*file, 0, FileKind::Pmem)?, spec)?;
        if file.size()? < spec.size {
            return Err(Error::damaged(file.path(), format!("it ends before byte {}", spec.size)));
        }
        let mapping = map_pmem(&*file, spec.size as usize, spec.mode)?;
        if !load_cell(&mapping, STAMPS).contains(&owner.stamp) {
            let problem =
                "is older or newer than the database directory; restore both from the same moment";
            return Err(Error::foreign(file.path(), problem));
        }
        Ok(Self::new(owner, file, spec.clone(), mapping))
    }

    fn new(owner: &Owner<'_>, file: Box<dyn File>, spec: PmemSpec, mapping: Mapping) -> Self {
        Self {
            fs: Arc::clone(owner.fs),
            file,
            layout: Layout::of(&spec),
            spec,
            mapping: Arc::new(mapping),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        self.file.path()
    }

    pub(crate) fn spec(&self) -> &PmemSpec {
        &self.spec
    }

    pub(crate) fn log(&self) -> Option<PmemLog> {
        self.spec.is_persistent().then(|| PmemLog {
            mapping: Arc::clone(&self.mapping),
            bytes: self.layout.commit_log.clone(),
            path: self.path().to_owned(),
        })
    }

    /// Ties the file to where its directory is now.
    pub(crate) fn bind(&self, owner: &Owner<'_>) {
        AtomicCell::at(&self.mapping, BINDING).store(zerocopy::transmute!(owner.binding));
    }

    pub(crate) fn accept_stamps(&self, stamps: [u64; 2]) {
        AtomicCell::at(&self.mapping, STAMPS).store(zerocopy::transmute!(stamps));
    }

    /// Reserves the blocks of a file that may have been copied with holes, where a store to a full
    /// disk would be a signal.
    pub(crate) fn reserve(&self) -> Result<()> {
        Ok(self.file.allocate(self.spec.size)?)
    }

    /// Writes an emulated file out of the page cache, so that it outlasts the machine's next start.
    pub(crate) fn sync(&self) -> Result<()> {
        if self.spec.mode == PmemMode::Emulated { Ok(self.file.sync()?) } else { Ok(()) }
    }

    pub(crate) fn remove(self) -> Result<()> {
        if self.spec.is_persistent() { Ok(self.fs.remove(self.path())?) } else { Ok(()) }
    }
}

impl Drop for PmemFile {
    /// A volatile file is never used again, and would only take memory.
    fn drop(&mut self) {
        if !self.spec.is_persistent() {
            let _ = self.fs.remove(self.path());
        }
    }
}

fn load_cell(mapping: &Mapping, offset: usize) -> [u64; 2] {
    zerocopy::transmute!(AtomicCell::at(mapping, offset).load())
}

fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
