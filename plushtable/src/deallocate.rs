//! Freeing a table from its leaves up, a bounded piece in each step.
//!
//! What is left to free is always read from the pages, so the table can be reopened between steps.

use tercet_bufmgr::{PageId, Result, Step};

use crate::PlushTable;
use crate::directory::Group;
use crate::root::Link;
use crate::shard::Shard;

/// Frees some pages, and tells whether any are left.
pub(crate) fn deallocate(table: &PlushTable, step: &Step<'_>) -> Result<bool> {
    let (_, root) = table.root.read(&table.manager)?;
    let mut directories = table.shards.iter().zip(root.directories);
    if let Some((shard, top)) =
        directories.find_map(|(shard, top)| Some((shard, PageId::new(top)?)))
    {
        free_a_leaf_group(table, step, shard, top)?;
    } else if !table.log.deallocate(step)? {
        root.dram_pages.into_iter().filter_map(PageId::new).try_for_each(|id| step.free(id))?;
        return step.free(table.root.0).map(|()| false);
    }
    Ok(true)
}

fn free_a_leaf_group(
    table: &PlushTable,
    step: &Step<'_>,
    shard: &Shard,
    top: PageId,
) -> Result<()> {
    let (mut parent, mut group) = (None, Group::load_top(&table.manager, top, shard.span())?);
    while let Some(index) = group.entries.iter().position(|entry| entry.child.is_some())
        && let Some(child) = group.load_child(&table.manager, index)?
    {
        parent = Some((std::mem::replace(&mut group, child), index));
    }
    match parent {
        Some((mut parent, index)) => {
            parent.entries[index].child = None;
            parent.publish_entry(step, index)?;
        }
        None => table.root.set_link(step, Link::Directory(shard.number), 0)?,
    }
    group.entries.iter().flat_map(|entry| &entry.pages).try_for_each(|&id| step.free(id))?;
    group.free(step)
}
