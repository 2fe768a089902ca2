//! Backups: a checkpoint, copied into a directory as a database that was closed there.

use std::path::Path;
use std::sync::Arc;

use tercet_bufmgr::BufferManager;
use tercet_device::FileSystem;

use crate::Result;
use crate::checkpoint::Checkpointer;
use crate::wal::Media;

/// Backs up to `dir` on `fs`, which can be written even if the database's own cannot. No other backup
/// or compaction may be under way.
pub(crate) fn back_up(
    pages: &BufferManager,
    checkpointer: &Checkpointer,
    fs: &Arc<dyn FileSystem>,
    dir: &Path,
) -> Result<()> {
    pages.check_running()?;
    let mut backup = pages.begin_backup(Arc::clone(fs), dir)?;
    let state = checkpointer.checkpoint_and(|_| Ok(backup.pin()?))?;
    backup.copy()?;
    Media::create_files(backup.file_system(), dir, backup.database())?;
    backup.finish(state.without_log().to_bytes())?;
    tercet_bufmgr::report(|| tracing::info!(path = ?dir, "backed up"));
    Ok(())
}
