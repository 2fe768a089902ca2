//! What ties a persistent PMem file to its database.
//!
//! The *stamps* are those of the root records that the file fits, so one that is older or newer than its
//! directory is noticed. The *binding* is the identity of the root file and a hash of the directory's path: a
//! directory that was renamed keeps the first, one that was restored in place keeps the second, and a copy
//! keeps neither.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use tercet_device::{AtomicCell, File, FileSystem, LockKind, MapKind, Mapping, Open};
use xxhash_rust::xxh3::xxh3_64;

use super::header::Sector;
use super::pmem_layout::BINDING;
use super::root::Root;
use crate::{DatabaseId, Error, FileHeader, FileKind, PmemSpec, Result};

/// The database that a file is opened for.
pub(crate) struct Owner<'a> {
    pub(super) fs: &'a Arc<dyn FileSystem>,
    pub(super) dir: &'a Path,
    pub(super) database: DatabaseId,
    pub(super) stamp: u64,
    remembered: Option<&'a PmemSpec>,
    pub(super) binding: [u64; 2],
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

    pub(super) fn lock(&self, spec: &PmemSpec, how: Open) -> Result<Box<dyn File>> {
        let path = self.dir.join(&spec.path);
        let file = self.fs.open(&path, how)?;
        if file.try_lock(LockKind::Exclusive)? { Ok(file) } else { Err(Error::Locked(path)) }
    }

    /// Checks that a persistent file is this directory's. One inside the directory is copied with it.
    pub(super) fn check_owns(
        &self,
        file: &dyn File,
        header: &FileHeader,
        spec: &PmemSpec,
    ) -> Result<()> {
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
    pub(super) fn check_spare(&self, file: &dyn File, spec: &PmemSpec) -> Result<()> {
        let size = file.size()?;
        if size == 0 || (size == FileHeader::SIZE as u64 && Sector::read(file, 0)?.is_torn_header())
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

pub(super) fn load_cell(mapping: &Mapping, offset: usize) -> [u64; 2] {
    zerocopy::transmute!(AtomicCell::at(mapping, offset).load())
}
