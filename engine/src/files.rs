//! A watch on the files that hold a database. A commit to one that has been removed or replaced
//! would be lost, however well it was synced.

use std::path::Path;

use tercet_bufmgr::{BufferManager, Result, Store};
use tercet_device::{File, FileSystem, Open};

pub(crate) struct Files(Vec<Box<dyn File>>);

impl Files {
    pub(crate) fn open(fs: &dyn FileSystem, dir: &Path, pages: &BufferManager) -> Result<Self> {
        let paths = Store::files_in_use(dir, pages.pmem());
        let files = paths.iter().map(|path| fs.open(path, Open::ReadOnly));
        Ok(Self(files.collect::<tercet_device::Result<_>>()?))
    }

    /// Whether a power loss takes any of the files.
    pub(crate) fn are_volatile(&self) -> bool {
        self.0.iter().any(|file| file.is_volatile())
    }

    /// Fails if a file has lost its name.
    pub(crate) fn check_named(&self) -> Result<()> {
        Ok(self.0.iter().try_for_each(|file| file.check_named())?)
    }
}
