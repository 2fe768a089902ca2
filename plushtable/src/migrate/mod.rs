//! Moving records down: the handover from the DRAM level, and migration below it.
//!
//! To *settle* an entry is to merge its oldest pages, and then either to put back what is left or
//! to migrate it to the children. A write settles at most one entry, so a cascade is spread over
//! many writes, and the table is whole between any two of them.
//!
//! All of this runs under the shard's structure lock, and in the same order: records are published
//! below, then removed above, and only then are their pages and payloads freed.

mod merge;
mod policy;
mod rewrite;
mod scratch;
mod vacuum;

use std::sync::atomic::Ordering::Relaxed;

use tercet_bufmgr::{Access, Anchor, Change, Counter, Result, Step, retry};
use tercet_records::Placed;

use self::policy::Purpose;
use self::rewrite::Edit;
use self::scratch::{FOR_HANDOVERS, FOR_MIGRATIONS, Scratch, Workshop};
use crate::PlushTable;
use crate::bucket::{self, Header, USUAL_RECORDS};
use crate::directory::{Entry, FANOUT, Fan, Group, MAX_PAGES};
use crate::placement::{Partitioning, Span};
use crate::root::Link;
use crate::shard::Shard;

impl PlushTable {
    /// Moves the records of a full DRAM page to the shard's top entry, unless another thread has.
    #[cold]
    pub(crate) fn hand_over(
        &self,
        step: &Step<'_>,
        shard: &Shard,
        dram_page: &Anchor,
    ) -> Result<()> {
        let _structure = shard.structure.write();
        if self.records_in(dram_page)? < USUAL_RECORDS {
            return Ok(());
        }
        self.empty_dram_page(step, shard, dram_page)
    }

    pub(crate) fn records_in(&self, dram_page: &Anchor) -> Result<usize> {
        retry(|| {
            let page = self.manager.read(dram_page, Access::Resident)?;
            let records = Header::of(&page).records;
            page.validate().map(|()| records as usize)
        })
    }

    /// The caller holds the shard's structure lock.
    fn empty_dram_page(&self, step: &Step<'_>, shard: &Shard, dram_page: &Anchor) -> Result<()> {
        let mut top = self.top_group(step, shard)?;
        // Only when writers have outrun maintenance does one of them have to finish a cascade.
        while top.entries[0].pages.len() >= MAX_PAGES {
            top = self.settle_one(step, top, Purpose::Forced)?;
        }
        Scratch::borrow(&FOR_HANDOVERS, |Scratch { records, workshop }| {
            // Writers leave a full page alone, but must be kept out of any other.
            let latched = retry(|| {
                let page = self.manager.read(dram_page, Access::Resident)?;
                records.clear();
                bucket::gather_all(&page, &self.placement, shard.span(), records)?;
                (records.len() < USUAL_RECORDS).then(|| page.upgrade(step)).transpose()
            })?;
            if self.placement.partitioning == Partitioning::Range {
                // Short scans read less of a page that was filled in order.
                workshop.merger.merge(&self.log, records)?;
            }
            self.rewrite(step, &mut top, workshop, |_| Edit::Append(records))?;
            bucket::clear(
                &mut latched.map_or_else(|| step.write(dram_page.page()), Ok)?,
                shard.span(),
            );
            self.log.release(step, &mut workshop.merger.dropped)
        })?;
        if top.entries[0].is_due() {
            shard.mark_due();
        }
        Ok(())
    }

    /// Settles one entry of the shard, if any needs it.
    #[cold]
    pub(crate) fn maintain(&self, step: &Step<'_>, shard: &Shard) -> Result<()> {
        let _structure = shard.structure.write();
        let top = self.settle_one(step, self.top_group(step, shard)?, Purpose::Upkeep)?;
        if top.entries[0].is_due() {
            shard.mark_due();
        }
        Ok(())
    }

    fn top_group(&self, step: &Step<'_>, shard: &Shard) -> Result<Group> {
        if let Some(anchor) = shard.directory.get() {
            return Group::load_top(&self.manager, anchor.page(), shard.span());
        }
        let group = Group::create(step, Fan::top(shard.span()))?;
        self.root.set_link(step, Link::Directory(shard.number), group.id.get())?;
        shard.directory.get_or_init(|| Anchor::new(group.id));
        Ok(group)
    }

    /// Settles the highest entry that needs it and has no full child, and gives back the top group.
    fn settle_one(&self, step: &Step<'_>, top: Group, purpose: Purpose) -> Result<Group> {
        let mut ancestors = Vec::new();
        let (mut group, mut index) = (top, 0);
        let children = loop {
            let Some(children) = group.load_child(&self.manager, index)? else { break None };
            let comes_first =
                if group.entries[index].needs_settling() { Entry::is_full } else { Entry::is_due };
            let Some(next) = children.entries.iter().position(comes_first) else {
                break Some(children);
            };
            ancestors.push((
                std::mem::replace(&mut group, children),
                std::mem::replace(&mut index, next),
            ));
        };
        let purpose = Some(purpose).filter(|_| group.entries[index].needs_settling());
        ancestors.push((group, index));
        self.settle_last(step, ancestors, children, purpose).map(|(top, _)| top)
    }

    /// Settles the entry at the end of `path`, if there is a `purpose` and room, and brings the entries
    /// above it up to date. Gives back the top group, and whether it has settled.
    fn settle_last(
        &self,
        step: &Step<'_>,
        mut path: Vec<(Group, usize)>,
        mut children: Option<Group>,
        mut purpose: Option<Purpose>,
    ) -> Result<(Group, bool)> {
        let (mut claim, mut has_settled) = (None, false);
        while let Some((mut group, index)) = path.pop() {
            if let Some(purpose) = purpose.take() {
                // A write that has found room for what is owed holds that room too.
                let is_urgent = purpose == Purpose::Vacuum || self.owed_pages.load(Relaxed) > 0;
                let change = if is_urgent { Change::Reclaim } else { Change::Grow };
                let pages =
                    (most_pages_to_settle(&group, index, children.as_ref()) + path.len()) as u64;
                claim = self.manager.reserve(change, pages).ok();
                let is_put_off = claim.is_none() && purpose == Purpose::Upkeep;
                self.owed_pages.store(if is_put_off { pages } else { 0 }, Relaxed);
                // The pages for a forced migration come with the writes that force it.
                has_settled = claim.is_some() || purpose == Purpose::Forced;
                if has_settled {
                    children = Scratch::borrow(&FOR_MIGRATIONS, |scratch| {
                        self.settle(step, &mut group, index, children, purpose, scratch)
                    })?;
                }
            }
            summarise(step, &mut group, index, children)?;
            children = Some(group);
        }
        drop(claim);
        let top = children.ok_or_else(|| self.log.damage("a shard has no top group"))?;
        Ok((top, has_settled))
    }

    /// Settles entry `index` of `group`, and gives back its children.
    fn settle(
        &self,
        step: &Step<'_>,
        group: &mut Group,
        index: usize,
        mut children: Option<Group>,
        purpose: Purpose,
        Scratch { records, workshop }: &mut Scratch,
    ) -> Result<Option<Group>> {
        let (fan, before) = (group.fan, group.entries[index].clone());
        let entry = &mut group.entries[index];
        let old_pages = entry.remove_oldest(before.pages_to_settle(fan));
        self.manager.load_many(&old_pages, Access::Scan)?;
        for &id in old_pages.iter().rev() {
            self.gather_page(id, fan.entry_span(index), records)?;
        }
        entry.count_out(records);
        entry.counts.outdated = 0;
        if entry.pages.is_empty() && (entry.counts.records, entry.counts.tombstones) != (0, 0) {
            return Err(self
                .manager
                .damage(group.id, "an entry counts more records than its pages hold"));
        }

        workshop.merger.merge(&self.log, records)?;
        let deeper = children.as_ref().map(|children| children.fan.span());
        workshop.merger.drop_tombstones(records, |position| {
            deeper.is_some_and(|span| span.contains(position))
        });

        if before.keeps(fan, records, purpose) {
            self.rewrite(step, group, workshop, |at| {
                if at == index { Edit::Prepend(records) } else { Edit::NONE }
            })?;
        } else {
            children = self.migrate(step, fan, children, records, workshop)?;
            entry.child = children.as_ref().map(|children| children.id);
            match group.wastes_filter_pages() {
                true => self.rewrite(step, group, workshop, |_| Edit::NONE)?,
                false => group.publish_entry(step, index)?,
            }
        }
        old_pages.into_iter().try_for_each(|id| step.free(id))?;
        self.log.release(step, &mut workshop.merger.dropped)?;
        Ok(children)
    }

    /// Shares sorted `records` out among the children of an entry in `parent`, and gives back the
    /// group that is to be the entry's children from now on.
    fn migrate(
        &self,
        step: &Step<'_>,
        parent: Fan,
        children: Option<Group>,
        mut records: &[Placed],
        workshop: &mut Workshop,
    ) -> Result<Option<Group>> {
        let Some(span) = Span::of(records.iter().map(|placed| placed.position)) else {
            return Ok(children);
        };
        let mut group = match children {
            None => Group::create(step, parent.below(span))?,
            Some(group) if group.fan.span().covers(span) => group,
            Some(narrow) => {
                let mut wide = Group::create(step, parent.below(span.hull(narrow.fan.span())))?;
                let index = wide.fan.entry_for(narrow.fan.span().low);
                let index = index.ok_or_else(|| {
                    self.manager.damage(narrow.id, "a group lies outside its parent")
                })?;
                wide.entries[index].adopt(Some(&narrow));
                wide
            }
        };
        self.manager.count(Counter::Migrations, 1);
        let fan = group.fan;
        self.rewrite(step, &mut group, workshop, |index| {
            let end = fan.entry_span(index).high;
            let (share, rest) =
                records.split_at(records.partition_point(|placed| placed.position <= end));
            records = rest;
            Edit::Append(share)
        })?;
        Ok(Some(group))
    }
}

/// The pages that the entry's records may fill, one more in each child, and the filters of both groups.
fn most_pages_to_settle(group: &Group, index: usize, children: Option<&Group>) -> usize {
    let filters = |group: &Group| group.filter_pages.len() + 2;
    let own = group.entries[index].pages_to_settle(group.fan);
    let below = children.map_or(0, |children| FANOUT + filters(children));
    // Without children it keeps its records, or has so many that it gives each child about a page.
    own + own / 2 + below + filters(group) + 3
}

/// Brings up to date what entry `index` of `group` knows of its `children`. If they have no pages
/// left and lead to at most one group, they are taken out of the tree.
fn summarise(
    step: &Step<'_>,
    group: &mut Group,
    index: usize,
    children: Option<Group>,
) -> Result<()> {
    let entry = &mut group.entries[index];
    let before = (entry.child, entry.counts);
    entry.adopt(children.as_ref());
    let hollow = children.filter(|children| {
        children.entries.iter().all(|entry| entry.pages.is_empty())
            && children.subgroups().count() <= 1
    });
    if let Some(hollow) = &hollow {
        entry.child = hollow.subgroups().next();
    }
    if before != (entry.child, entry.counts) {
        group.publish_entry(step, index)?;
    }
    hollow.map_or(Ok(()), |hollow| hollow.free(step))
}

impl Entry {
    /// Makes `children` this entry's, and sums them up in its counts.
    pub(crate) fn adopt(&mut self, children: Option<&Group>) {
        let entries = children.map_or(&[][..], |children| &children.entries);
        self.child = children.map(|children| children.id);
        self.counts.due_below = entries.iter().any(Entry::is_due).into();
        self.counts.below = entries.iter().fold(0, |sum: u64, entry| {
            sum.saturating_add(entry.counts.below).saturating_add(entry.counts.records.into())
        });
    }
}
