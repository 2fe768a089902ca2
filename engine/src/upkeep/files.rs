//! A watch on the files that hold a database. A commit to one that has been removed or replaced
//! would be lost, however well it was synced.

use std::path::Path;
use std::sync::Arc;

use tercet_bufmgr::{BufferManager, Result, Store};
use tercet_device::{File, FileSystem, Open};

pub(crate) struct Files {
    files: Vec<Box<dyn File>>,
    pages: Arc<BufferManager>,
}

impl Files {
    pub(crate) fn open(
        fs: &dyn FileSystem,
        dir: &Path,
        pages: &Arc<BufferManager>,
    ) -> Result<Self> {
        let paths = Store::files_in_use(dir, pages.pmem());
        let files = paths.iter().map(|path| fs.open(path, Open::ReadOnly));
        Ok(Self { files: files.collect::<tercet_device::Result<_>>()?, pages: Arc::clone(pages) })
    }

    /// Whether a power loss takes any of the files.
    pub(crate) fn are_volatile(&self) -> bool {
        self.files.iter().any(|file| file.is_volatile())
    }

    /// Stops writing if a file has been removed or replaced.
    pub(crate) fn check_named(&self) -> Result<()> {
        let named = self.files.iter().try_for_each(|file| file.check_named());
        self.pages.stop_on_error(named.map_err(Into::into))
    }
}
