//! Backups: a checkpoint, copied into a directory as a database that was closed there.

use std::path::Path;
use std::sync::Arc;

use tercet_device::FileSystem;
use zerocopy::IntoBytes;

use crate::Result;
use crate::engine::Engine;
use crate::log::Media;

impl Engine {
    /// Backs up to `dir` on `fs`, which can be written even if the engine's own cannot.
    pub(crate) fn backup(&self, fs: &Arc<dyn FileSystem>, dir: &Path) -> Result<()> {
        let _one_at_a_time = self.upkeep.lock();
        self.pages.check_running()?;
        let mut backup = self.pages.begin_backup(Arc::clone(fs), dir)?;
        let state = self.checkpoint_and(|_| Ok(backup.pin()?))?;
        backup.copy()?;
        Media::create_files(backup.file_system(), dir, backup.database())?;
        backup.finish(state.without_log().as_bytes().to_vec())?;
        tercet_bufmgr::report(|| tracing::info!(path = ?dir, "backed up"));
        Ok(())
    }
}
