//! Freeing a table, an area in each step.
//!
//! What is left to free is always read from the pages, so the table can be reopened between steps.

use tercet_bufmgr::{PAGE_SIZE, Result, Step};

use crate::WalshTable;
use crate::area::Area;
use crate::sort_buffer::{AREA_BUFFERS, Added};

/// The pages of large values after which a step ends.
const PAGES_PER_STEP: usize = 256;

/// Frees some pages, and tells whether any are left.
pub(crate) fn deallocate(table: &WalshTable, step: &Step<'_>) -> Result<bool> {
    let mut last = None;
    while let Some(link) = table.root.links(&table.manager, last)?.pop() {
        if link.is_head() {
            let area = table.area(link.id)?;
            if area.header.large > 0 {
                free_large_values(table, step, &area)?;
            } else {
                link.clear(step)?;
                area.pages().try_for_each(|id| step.free(id))?;
            }
            return Ok(true);
        }
        last = Some(link);
    }
    match last {
        Some(link) => link.clear(step).and_then(|()| step.free(link.id)).map(|()| true),
        None => step.free(table.root.id()).map(|()| false),
    }
}

/// Frees the last of the area's large values. Its header counts those that are left.
fn free_large_values(table: &WalshTable, step: &Step<'_>, area: &Area) -> Result<()> {
    AREA_BUFFERS.lend(|buffer| {
        buffer.clear();
        table.copy_logs(area, 0..area.logs.len(), buffer)?;
        table.copy_open(area, area.header.open_log(), buffer)?;
        buffer.keep_live(Added::OldestFirst);
        buffer.items.retain(|item| item.is_large);
        buffer.items.truncate(area.header.large as usize);

        let mut freed = 0;
        while freed < PAGES_PER_STEP
            && let Some(item) = buffer.items.pop()
            && let object = buffer.object(&item)
            && let Some(handle) = object.handle()
        {
            table.overflow.free(step, object.key, &handle)?;
            freed += handle.value_len().div_ceil(PAGE_SIZE).max(1);
        }
        let mut header = area.header;
        header.large = buffer.items.len() as u32;
        step.write(area.head).map(|mut page| page.set(0, &header))
    })
}
