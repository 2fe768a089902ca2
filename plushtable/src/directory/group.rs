//! A group copied out of its directory page, to be changed and then published with one short latch.
//!
//! The caller holds the shard's structure lock, so the pages read here neither change nor go away.

use std::mem::offset_of;

use tercet_bufmgr::{
    Access, Attempt, BufferManager, PageId, ReadGuard, Result, Step, WriteGuard, retry,
};
use tercet_records::Block;
use zerocopy::IntoBytes;

use super::{
    BLOCKS_PER_PAGE, Counts, DirectoryPage, EntryHeader, Fan, FilterPlace, HEAD_BLOCKS,
    MAX_FILTER_PAGES, MAX_PAGES, Piece, REFERENCES, bucket_link, child_link, entry_at, filter_link,
};
use crate::filter::ROWS;
use crate::placement::Span;

pub(crate) struct Group {
    pub(crate) id: PageId,
    pub(crate) fan: Fan,
    pub(crate) entries: Vec<Entry>,
    pub(crate) filter_pages: Vec<PageId>,
    filter_blocks: usize,
}

#[derive(Clone, Default)]
pub(crate) struct Entry {
    /// Oldest first.
    pub(crate) pages: Vec<PageId>,
    pub(crate) child: Option<PageId>,
    pub(crate) counts: Counts,
    filter: FilterPlace,
}

impl Entry {
    /// Takes the oldest pages off the list. Their partitions stay behind as dead filter space.
    pub(crate) fn remove_oldest(&mut self, pages: usize) -> Vec<PageId> {
        self.filter.start += pages as u32;
        self.filter.partitions -= pages as u16;
        self.pages.drain(..pages).collect()
    }
}

impl Group {
    /// Allocates an empty group.
    pub(crate) fn create(step: &Step<'_>, fan: Fan) -> Result<Self> {
        let mut page = step.allocate()?;
        page.set(offset_of!(DirectoryPage, fan), &fan);
        let entries = vec![Entry::default(); fan.entries()];
        Ok(Self { id: page.id(), fan, entries, filter_pages: Vec::new(), filter_blocks: 0 })
    }

    /// Reads the top group of the shard with span `shard`.
    pub(crate) fn load_top(manager: &BufferManager, id: PageId, shard: Span) -> Result<Self> {
        Self::load(manager, id, |fan| fan == Fan::top(shard))
    }

    /// Reads the children of an entry.
    pub(crate) fn load_child(&self, manager: &BufferManager, entry: usize) -> Result<Option<Self>> {
        let load = |id| Self::load(manager, id, |fan| fan.fits_under(self.fan, entry));
        self.entries[entry].child.map(load).transpose()
    }

    fn load(manager: &BufferManager, id: PageId, fits: impl Fn(Fan) -> bool) -> Result<Self> {
        retry(|| {
            let page = manager.read_by_id(id, Access::Whole)?;
            let fan = page.get(offset_of!(DirectoryPage, fan));
            if !fits(fan) {
                return Err(page.reject("a group does not fit under its parent"));
            }
            let filter_blocks = page.get::<u64>(offset_of!(DirectoryPage, filter_blocks)) as usize;
            let filter_pages = filter_blocks.saturating_sub(HEAD_BLOCKS).div_ceil(BLOCKS_PER_PAGE);
            if filter_pages > MAX_FILTER_PAGES {
                return Err(page.reject("a group has too many filter pages"));
            }
            let entry = |index| {
                let EntryHeader { filter, counts } = page.get(entry_at(index));
                if !filter.is_valid() || filter.partitions > 0 && filter.end() > filter_blocks {
                    return Err(
                        page.reject("a directory entry's filter lies outside the filter space")
                    );
                }
                let pages = links(
                    &page,
                    (0..filter.partitions.into()).map(|page| bucket_link(index, page)),
                )?;
                Ok(Entry {
                    pages,
                    child: page.child(REFERENCES, child_link(index)),
                    counts,
                    filter,
                })
            };
            let entries = (0..fan.entries()).map(entry).collect::<Attempt<_>>()?;
            let filter_pages = links(&page, (0..filter_pages).map(filter_link))?;
            page.validate().map(|()| Self { id, fan, entries, filter_pages, filter_blocks })
        })
    }

    /// The groups that this one's entries lead to.
    pub(crate) fn subgroups(&self) -> impl Iterator<Item = PageId> {
        self.entries.iter().filter_map(|entry| entry.child)
    }

    /// Copies an entry's filter into `filter`.
    pub(crate) fn read_filter(
        &self,
        manager: &BufferManager,
        entry: usize,
        filter: &mut Filter,
    ) -> Result<()> {
        let place = self.entries[entry].filter;
        (filter.stride, filter.partitions) = (place.stride.into(), place.partitions.into());
        if filter.partitions == 0 {
            return Ok(());
        }
        filter.blocks.resize(place.end() - place.row(0), Block::default());
        for (before, piece) in Piece::all(place.row(0), filter.blocks.len()) {
            let id = piece.page.map_or(self.id, |page| self.filter_pages[page]);
            retry(|| {
                let page = manager.read_by_id(id, Access::Whole)?;
                page.read(piece.offset, filter.blocks[before..][..piece.blocks].as_mut_bytes());
                page.validate()
            })?;
        }
        Ok(())
    }

    /// Whether most of the filter pages hold dead partitions.
    pub(crate) fn wastes_filter_pages(&self) -> bool {
        let live_blocks = self.entries.iter().map(|entry| entry.pages.len() * ROWS).sum::<usize>();
        !self.filter_pages.is_empty() && live_blocks * 2 < self.filter_blocks
    }

    /// Publishes one entry, whose filter is where it was.
    pub(crate) fn publish_entry(&self, step: &Step<'_>, entry: usize) -> Result<()> {
        self.store_entry(&mut step.write(self.id)?, entry);
        Ok(())
    }

    /// Publishes all entries with a new filter space, and frees the old one.
    pub(crate) fn publish(&mut self, step: &Step<'_>, filters: &mut FilterWriter) -> Result<()> {
        filters.flush(step)?;
        let old_pages =
            std::mem::replace(&mut self.filter_pages, std::mem::take(&mut filters.pages));
        self.filter_blocks = filters.blocks;

        let mut page = step.write(self.id)?;
        page.set(offset_of!(DirectoryPage, filter_blocks), &(self.filter_blocks as u64));
        page.write(offset_of!(DirectoryPage, filter_head), filters.head.as_bytes());
        relink(&mut page, (0..MAX_FILTER_PAGES).map(filter_link), &self.filter_pages);
        (0..self.entries.len()).for_each(|entry| self.store_entry(&mut page, entry));
        drop(page);
        old_pages.into_iter().try_for_each(|id| step.free(id))
    }

    fn store_entry(&self, page: &mut WriteGuard<'_>, index: usize) {
        let Entry { pages, child, counts, filter } = &self.entries[index];
        debug_assert_eq!(pages.len(), filter.partitions.into());
        page.set(entry_at(index), &EntryHeader { filter: *filter, counts: *counts });
        relink(page, [child_link(index)].into_iter(), child.as_slice());
        relink(page, (0..MAX_PAGES).map(|place| bucket_link(index, place)), pages);
    }

    /// Frees the group's own pages: not its bucket pages, nor its children.
    pub(crate) fn free(self, step: &Step<'_>) -> Result<()> {
        step.free(self.id)?;
        self.filter_pages.into_iter().try_for_each(|id| step.free(id))
    }
}

fn links(page: &ReadGuard<'_>, links: impl Iterator<Item = usize>) -> Attempt<Vec<PageId>> {
    let ids: Option<_> = links.map(|link| page.child(REFERENCES, link)).collect();
    ids.ok_or_else(|| page.reject("a directory page lacks one of its pages"))
}

/// Points `links` at `ids`, and the rest at nothing. Links that are right stay swizzled and clean.
fn relink(page: &mut WriteGuard<'_>, links: impl Iterator<Item = usize>, ids: &[PageId]) {
    for (place, link) in links.enumerate() {
        let id = ids.get(place).copied();
        if page.child(REFERENCES, link) != id {
            page.set_child(REFERENCES, link, id);
        }
    }
}

/// A copy of one entry's filter.
#[derive(Default)]
pub(crate) struct Filter {
    blocks: Vec<Block>,
    stride: usize,
    partitions: usize,
}

impl Filter {
    /// One block of each partition, oldest first.
    #[inline]
    pub(crate) fn row(&self, row: usize) -> &[Block] {
        if self.partitions == 0 {
            &[]
        } else {
            &self.blocks[row * self.stride..][..self.partitions]
        }
    }

    pub(crate) fn remove_newest(&mut self) {
        self.partitions -= 1;
    }
}

/// Builds a group's new filter space, out of readers' sight.
#[derive(Default)]
pub(crate) struct FilterWriter {
    head: Vec<Block>,
    pages: Vec<PageId>,
    /// Blocks for the next filter page.
    pending: Vec<Block>,
    blocks: usize,
}

impl FilterWriter {
    pub(crate) fn start(&mut self) {
        self.head.clear();
        self.pages.clear();
        self.pending.clear();
        self.blocks = 0;
    }

    /// Adds the filter of `entry`, whose rows `fill_row` appends to the buffer that it is given.
    pub(crate) fn add(
        &mut self,
        step: &Step<'_>,
        entry: &mut Entry,
        fill_row: impl Fn(usize, &mut Vec<Block>),
    ) -> Result<()> {
        let partitions = entry.pages.len() as u16;
        entry.filter = FilterPlace { start: self.blocks as u32, stride: partitions, partitions };
        self.blocks += entry.pages.len() * ROWS;
        for row in 0..ROWS {
            fill_row(row, &mut self.pending);
            let into_head = self.pending.len().min(HEAD_BLOCKS - self.head.len());
            self.head.extend(self.pending.drain(..into_head));
            if self.pending.len() >= BLOCKS_PER_PAGE {
                self.flush(step)?;
            }
        }
        Ok(())
    }

    /// Writes up to a page of pending blocks.
    fn flush(&mut self, step: &Step<'_>) -> Result<()> {
        let blocks = self.pending.len().min(BLOCKS_PER_PAGE);
        if blocks > 0 {
            let mut page = step.allocate()?;
            page.write(0, self.pending[..blocks].as_bytes());
            self.pages.push(page.id());
            self.pending.drain(..blocks);
        }
        Ok(())
    }
}
