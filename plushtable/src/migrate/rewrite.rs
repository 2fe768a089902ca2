//! Rewriting a group: new bucket pages and a new filter space are built out of readers' sight, and
//! then published together. An error on the way leaves the group as it was.

use tercet_bufmgr::{Access, PageId, Result, Step, retry};
use tercet_records::{Block, Placed};
use zerocopy::IntoBytes;

use super::policy::pages_for;
use super::scratch::Workshop;
use crate::PlushTable;
use crate::bucket::{self, MAX_RECORDS};
use crate::directory::{Entry, Group};
use crate::filter::{Partition, ROWS};
use crate::placement::Span;

/// One arriving record in this many is tested for whether it outdates another.
const SAMPLING: usize = 8;

/// What happens to an entry. The records are of distinct keys.
#[derive(Clone, Copy)]
pub(super) enum Edit<'a> {
    /// The records arrive as the entry's newest. It may be that there are none.
    Append(&'a [Placed]),
    /// The records become the entry's oldest.
    Prepend(&'a [Placed]),
}

impl Edit<'_> {
    pub(super) const NONE: Self = Self::Append(&[]);
}

impl PlushTable {
    /// Applies `edit` to each entry of `group`, in order, and publishes the outcome.
    pub(super) fn rewrite<'a>(
        &self,
        step: &Step<'_>,
        group: &mut Group,
        shop: &mut Workshop,
        mut edit: impl FnMut(usize) -> Edit<'a>,
    ) -> Result<()> {
        let mut merged_pages = Vec::new();
        shop.filters.start();
        for index in 0..group.entries.len() {
            group.read_filter(&self.manager, index, &mut shop.old_filter)?;
            let (span, entry) = (group.fan.entry_span(index), &mut group.entries[index]);
            shop.new_partitions.clear();
            let edit = edit(index);
            match edit {
                Edit::Append([]) => {}
                Edit::Append(records) => {
                    merged_pages.extend(self.append(step, entry, span, records, shop)?)
                }
                Edit::Prepend(records) => {
                    let pages =
                        self.build_pages(step, records, &mut shop.image, &mut shop.new_partitions)?;
                    if entry.pages.is_empty() {
                        entry.counts.newest_page = fullest_page(records);
                    }
                    entry.pages.splice(..0, pages);
                    entry.count_in(records);
                }
            }
            shop.filters.add(step, entry, |row, out| {
                let old = shop.old_filter.row(row).iter().copied();
                let new = shop.new_partitions.iter().map(|partition| partition[row]);
                match edit {
                    Edit::Append(_) => out.extend(old.chain(new)),
                    Edit::Prepend(_) => out.extend(new.chain(old)),
                }
            })?;
        }
        group.publish(step, &mut shop.filters)?;
        merged_pages.into_iter().try_for_each(|id| step.free(id))
    }

    /// Adds pages for `records` to an entry that has room. If its newest page can take them too, the
    /// two are merged, and that page is given back to be freed.
    fn append(
        &self,
        step: &Step<'_>,
        entry: &mut Entry,
        span: Span,
        records: &[Placed],
        shop: &mut Workshop,
    ) -> Result<Option<PageId>> {
        let Workshop { merger, batch, image, old_filter, new_partitions, .. } = shop;
        batch.clear();
        batch.extend_from_slice(records);

        let both_fit = usize::from(entry.counts.newest_page) + records.len() <= MAX_RECORDS;
        let merged = entry.pages.pop_if(|_| both_fit);
        if let Some(id) = merged {
            self.gather_page(id, span, batch)?;
            entry.count_out(&batch[records.len()..]);
            merger.merge(&self.log, batch)?;
            old_filter.remove_newest();
        }

        let is_in_older_page = |position| {
            let probe = self.placement.probe(position);
            self.simd.covering_blocks(old_filter.row(probe.row), &probe.bits) != 0
        };
        if entry.child.is_none() {
            merger.drop_tombstones(batch, is_in_older_page);
        }
        let hits = records
            .iter()
            .step_by(SAMPLING)
            .filter(|placed| is_in_older_page(placed.position))
            .count();
        entry.counts.outdated =
            entry.counts.outdated.saturating_add((hits * SAMPLING).min(records.len()) as u32);

        entry.pages.extend(self.build_pages(step, batch, image, new_partitions)?);
        entry.count_in(batch);
        if !batch.is_empty() {
            entry.counts.newest_page = fullest_page(batch);
        } else if merged.is_some() {
            entry.counts.newest_page = MAX_RECORDS as u16;
        }
        Ok(merged)
    }

    fn build_pages(
        &self,
        step: &Step<'_>,
        records: &[Placed],
        image: &mut bucket::BucketPage,
        partitions: &mut Vec<Partition>,
    ) -> Result<Vec<PageId>> {
        let build = |records: &[Placed]| {
            let mut partition = [Block::default(); ROWS];
            records
                .iter()
                .for_each(|placed| self.placement.probe(placed.position).add_to(&mut partition));
            partitions.push(partition);
            image.fill(records);
            let mut page = step.allocate()?;
            page.write(0, image.as_bytes());
            Ok(page.id())
        };
        records.chunks(fullest_page(records).max(1).into()).map(build).collect()
    }

    /// Appends the records of a page that is about to be freed to `out`.
    pub(super) fn gather_page(&self, id: PageId, span: Span, out: &mut Vec<Placed>) -> Result<()> {
        retry(|| {
            bucket::gather_all(
                &self.manager.read_by_id(id, Access::Scan)?,
                &self.placement,
                span,
                out,
            )
        })
    }
}

/// The records in each page when `records` are spread evenly.
fn fullest_page(records: &[Placed]) -> u16 {
    records.len().div_ceil(pages_for(records.len()).max(1)) as u16
}

impl Entry {
    fn count_in(&mut self, records: &[Placed]) {
        self.counts.records = self.counts.records.saturating_add(records.len() as u32);
        self.counts.tombstones = self.counts.tombstones.saturating_add(tombstones_in(records));
    }

    pub(super) fn count_out(&mut self, records: &[Placed]) {
        self.counts.records = self.counts.records.saturating_sub(records.len() as u32);
        self.counts.tombstones = self.counts.tombstones.saturating_sub(tombstones_in(records));
    }
}

fn tombstones_in(records: &[Placed]) -> u32 {
    records.iter().filter(|placed| placed.record.is_tombstone()).count() as u32
}
