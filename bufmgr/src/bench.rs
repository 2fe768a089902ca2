//! What the benchmarks do to one page, which the buffer manager otherwise decides for itself.

use crate::pool::page_lock::PageLock;
use crate::tiers::Purpose;
use crate::{BufferManager, PageId, Result};

/// Writes a dirty page to PMem, under the µlog if it has at most `micro_log_lines` dirty lines.
///
/// # Errors
/// If the SSD fails.
pub fn write_back(manager: &BufferManager, id: PageId, micro_log_lines: usize) -> Result<()> {
    if let Some(PageLock::Frame(hold)) = manager.try_lock_page(id)
        && let Some(epoch) = hold.dirty_in()
    {
        hold.unswizzle();
        if manager.write_to_pmem(id, &hold, epoch, Purpose::Eviction, micro_log_lines)? {
            hold.mark_clean();
        }
    }
    Ok(())
}

/// Takes a clean page out of DRAM.
pub fn evict(manager: &BufferManager, id: PageId) {
    if let Some(PageLock::Frame(hold)) = manager.try_lock_page(id)
        && hold.dirty_in().is_none()
    {
        manager.discard(hold);
    }
}
