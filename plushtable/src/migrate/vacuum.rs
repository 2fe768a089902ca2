//! Getting space back on a full disk: every tombstone is driven down to the record that it hides.
//!
//! The walk is depth first, so the pages that a migration adds to the children are merged away before
//! the next entry is begun.

use tercet_bufmgr::{Access, Change, Result, Step, retry};

use super::Purpose;
use crate::PlushTable;
use crate::bucket;
use crate::directory::{Entry, Group, MAX_PAGES};
use crate::shard::Shard;

/// The pages that a handover changes, and room to settle them: by itself it frees nothing.
const PAGES_PER_HANDOVER: u64 = 20;

impl PlushTable {
    /// Settles the highest entry over `position` that may have garbage, and gives the position at
    /// which to go on.
    pub(crate) fn vacuum_entry(&self, step: &Step<'_>, position: u64) -> Result<Option<u64>> {
        let shard = self.shard(position);
        let _structure = shard.structure.write();
        if shard.directory.get().is_none() {
            return Ok(shard.span().high.checked_add(1));
        }
        if position == shard.span().low && self.hand_over_tombstones(step, shard)? {
            return Ok(Some(position));
        }

        let (mut path, mut group, mut index) = (Vec::new(), self.top_group(step, shard)?, 0);
        // Where to go on if the entry cannot be settled.
        let mut end = None;
        let children = loop {
            let (span, children) =
                (group.fan.entry_span(index), group.load_child(&self.manager, index)?);
            if end.is_none() && group.entries[index].may_have_garbage() {
                end = Some(span.high);
            }
            let next = match (&children, end) {
                // A full child could not take what migrates to it.
                (Some(children), Some(_)) => children.entries.iter().position(Entry::is_full),
                (Some(children), None) => entry_from(children, position),
                (None, _) => None,
            };
            path.push((group, index));
            match (children, next) {
                (Some(children), Some(next)) => (group, index) = (children, next),
                (_, None) if end.is_none() => return Ok(span.high.checked_add(1)),
                (children, _) => break children,
            }
        };
        let (top, has_settled) = self.settle_last(step, path, children, Some(Purpose::Vacuum))?;
        if top.entries[0].is_due() {
            shard.mark_due();
        }
        Ok(if has_settled { Some(position) } else { end.and_then(|end| end.checked_add(1)) })
    }

    /// Hands the DRAM page over if it has a tombstone and there is room, and tells whether it did.
    fn hand_over_tombstones(&self, step: &Step<'_>, shard: &Shard) -> Result<bool> {
        let Some(anchor) = shard.dram_page.get() else { return Ok(false) };
        let Ok(_claim) = self.manager.reserve(Change::Reclaim, PAGES_PER_HANDOVER) else {
            return Ok(false);
        };
        let mut records = Vec::new();
        retry(|| {
            let page = self.manager.read(anchor, Access::Resident)?;
            bucket::gather_all(&page, &self.placement, shard.span(), &mut records)
        })?;
        let is_possible = records.iter().any(|placed| placed.record.is_tombstone())
            && self.top_group(step, shard)?.entries[0].pages.len() < MAX_PAGES;
        is_possible.then(|| self.empty_dram_page(step, shard, anchor)).transpose()?;
        Ok(is_possible)
    }
}

/// The first entry of `group` that is not wholly before `position`.
fn entry_from(group: &Group, position: u64) -> Option<usize> {
    group.fan.entry_for(position.max(group.fan.span().low))
}
