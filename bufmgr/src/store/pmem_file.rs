//! Making, opening and removing the PMem file.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tercet_device::{AtomicCell, File, FileSystem, MapKind, Mapping, Open, PmemMode, map_pmem};
use zerocopy::IntoBytes;

use super::pmem_layout::{BINDING, Layout, STAMPS};
use super::pmem_owner::{Owner, load_cell};
use crate::{Error, FileHeader, FileKind, PmemSpec, Result};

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

/// An open, locked and mapped PMem file.
pub(crate) struct PmemFile {
    file: Box<dyn File>,
    spec: PmemSpec,
    pub(crate) mapping: Arc<Mapping>,
    pub(crate) layout: Layout,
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
                trial.remove_name()?;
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
            let _ = file.remove_name();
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
        let (spec, mapping) =
            Self::format(owner, &*file, spec).inspect_err(|_| drop(file.remove_name()))?;
        let created = Self::new(file, spec, mapping);
        created.bind(owner);
        Ok(created)
    }

    /// Gives the mapping, and `spec` with the mode that it has.
    fn format(owner: &Owner<'_>, file: &dyn File, spec: &PmemSpec) -> Result<(PmemSpec, Mapping)> {
        let mode = match spec.mode {
            PmemMode::Auto
                if map_pmem(file, FileHeader::SIZE, spec.mode)?.kind() == MapKind::Dax =>
            {
                PmemMode::Dax
            }
            PmemMode::Auto => PmemMode::Volatile,
            mode => mode,
        };
        let spec = PmemSpec { mode, ..spec.clone() };
        // The header goes first, so that a file that is left half made is still known as ours.
        FileHeader::write(
            file,
            0,
            FileKind::Pmem,
            owner.database,
            spec.is_persistent().as_bytes(),
        )?;
        file.sync()?;
        file.allocate(spec.size)?;
        file.sync()?;
        owner.fs.sync_dir(parent_of(file.path()))?;
        let mapping = map_pmem(file, spec.size as usize, mode)?;
        Ok((spec, mapping))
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
        Ok(Self::new(file, spec.clone(), mapping))
    }

    fn new(file: Box<dyn File>, spec: PmemSpec, mapping: Mapping) -> Self {
        Self { file, layout: Layout::of(&spec), spec, mapping: Arc::new(mapping) }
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
        if self.spec.is_persistent() { Ok(self.file.remove_name()?) } else { Ok(()) }
    }
}

impl Drop for PmemFile {
    /// A volatile file is never used again, and would only take memory.
    fn drop(&mut self) {
        if !self.spec.is_persistent() {
            let _ = self.file.remove_name();
        }
    }
}

fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
