//! What the benchmarks do to one page, which the buffer manager otherwise decides for itself.

use crate::pool::Pool;
use crate::pool::table::PageLock;
use crate::tiers::Purpose;
use crate::{BufferManager, PageId, Result};

/// Writes a dirty page to PMem, under the µlog if it has at most `micro_log_lines` dirty lines.
///
/// # Errors
/// If the SSD fails.
pub fn write_back(manager: &BufferManager, id: PageId, micro_log_lines: usize) -> Result<()> {
    let Pool { tiers, table, .. } = &manager.pool;
    if let Some(PageLock::Frame(hold)) = table.try_lock(&tiers.dram, id)
        && let Some(epoch) = hold.dirty_in()
    {
        hold.unswizzle();
        if tiers.write_to_pmem(id, &hold, epoch, Purpose::Eviction, micro_log_lines)? {
            hold.mark_clean();
        }
    }
    Ok(())
}

/// Takes a clean page out of DRAM.
pub fn evict(manager: &BufferManager, id: PageId) {
    let Pool { tiers, table, .. } = &manager.pool;
    if let Some(PageLock::Frame(hold)) = table.try_lock(&tiers.dram, id)
        && hold.dirty_in().is_none()
    {
        table.discard(&tiers.dram, hold);
    }
}
