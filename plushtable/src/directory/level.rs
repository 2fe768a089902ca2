//! Reading the directory without locks, one level at a time.
//!
//! Bucket and filter pages are freed only after the directory page that names them has changed, so
//! whatever is reached from a directory page that still validates was part of the table.

use std::mem::offset_of;

use tercet_bufmgr::{Access, Anchor, Attempt, BufferManager, PageId, ReadGuard, References};
use zerocopy::IntoBytes;

use super::{
    BLOCK_SIZE, DirectoryPage, EntryHeader, Fan, MAX_PAGES, Piece, REFERENCES, bucket_link,
    child_link, entry_at, filter_link,
};
use crate::bucket::Homes;
use crate::filter::Probe;
use crate::placement::Span;
use crate::simd::{Block, Simd};

/// An optimistic view of the directory entry for one position.
pub(crate) struct Level<'a> {
    page: ReadGuard<'a>,
    fan: Fan,
    index: usize,
    entry: EntryHeader,
}

/// What lies below an entry, at one position.
pub(crate) enum Reached<'a> {
    Entry(Level<'a>),
    /// A group with this span, which does not have the position.
    Beside(Span),
    Nothing,
}

impl<'a> Level<'a> {
    /// The single entry of the top group of the shard with span `shard`.
    #[inline]
    pub(crate) fn top(manager: &'a BufferManager, anchor: &Anchor, shard: Span) -> Attempt<Self> {
        Self::new(manager.read(anchor, Access::Whole)?, Fan::top(shard), 0)
    }

    #[inline]
    fn new(page: ReadGuard<'a>, fan: Fan, index: usize) -> Attempt<Self> {
        let entry: EntryHeader = page.get(entry_at(index));
        if !entry.filter.is_valid() {
            return Err(page.reject("a directory entry's filter lies outside the filter space"));
        }
        Ok(Self { page, fan, index, entry })
    }

    /// Validates this level, and goes to the next.
    #[inline]
    pub(crate) fn descend(&self, position: u64) -> Attempt<Reached<'a>> {
        if self.page.child(REFERENCES, child_link(self.index)).is_none() {
            return self.page.validate().map(|()| Reached::Nothing);
        }
        let page = self.page.follow(REFERENCES, child_link(self.index), Access::Whole)?;
        let fan: Fan = page.get(offset_of!(DirectoryPage, fan));
        if !fan.fits_under(self.fan, self.index) {
            return Err(page.reject("a group does not fit under its parent"));
        }
        match fan.entry_for(position) {
            Some(index) => Self::new(page, fan, index).map(Reached::Entry),
            None => page.validate().map(|()| Reached::Beside(fan.span())),
        }
    }

    #[inline]
    pub(crate) fn validate(&self) -> Attempt<()> {
        self.page.validate()
    }

    #[inline]
    pub(crate) fn span(&self) -> Span {
        self.fan.entry_span(self.index)
    }

    pub(crate) fn records(&self) -> u32 {
        self.entry.counts.records
    }

    #[inline]
    pub(crate) fn pages(&self) -> usize {
        self.entry.filter.partitions.into()
    }

    /// The entry's bucket pages, newest first.
    pub(crate) fn page_ids(&self) -> impl Iterator<Item = PageId> {
        (0..self.pages())
            .rev()
            .filter_map(|page| self.page.child(REFERENCES, bucket_link(self.index, page)))
    }

    /// The bucket pages that may hold the probe's key.
    #[inline]
    pub(crate) fn candidates(&self, probe: &Probe, simd: Simd) -> Attempt<Candidates> {
        let mut row = [Block::default(); MAX_PAGES];
        for (before, piece) in self.row_pieces(probe) {
            let into = row[before..][..piece.blocks].as_mut_bytes();
            match piece.page {
                None => self.page.read(piece.offset, into),
                Some(page) => {
                    let page = self.page.follow(REFERENCES, filter_link(page), Access::Lines)?;
                    page.read(piece.offset, into);
                    page.validate()?;
                }
            }
        }
        Ok(Candidates(simd.covering_blocks(&row[..self.pages()], &probe.bits)))
    }

    /// Starts to read a bucket page. One that comes from SSD is the first to leave again unless it is
    /// used meanwhile: a filter page spares ten times as many reads, and must not make way for it.
    #[inline]
    pub(crate) fn bucket_page(&self, page: usize) -> Attempt<ReadGuard<'a>> {
        let cached =
            self.page.follow_cached(REFERENCES, bucket_link(self.index, page), Access::Lines)?;
        cached.or_else(|id| self.page.visit(id, Access::Scan))
    }

    /// Asks the CPU for the lines of a bucket page that a search for `position` will read.
    #[inline]
    pub(crate) fn prefetch_bucket(&self, page: usize, position: u64) {
        for offset in Homes::Ordered(self.span()).lines(position) {
            self.page.prefetch_child(REFERENCES, bucket_link(self.index, page), offset);
        }
    }

    /// Asks the CPU for the lines that [`candidates`](Self::candidates) will read, and for the links
    /// to the bucket pages.
    #[inline]
    pub(crate) fn prefetch_filter(&self, probe: &Probe) {
        for page in (0..self.pages()).step_by(64 / References::WIDTH) {
            self.page.prefetch(REFERENCES.offset_of(bucket_link(self.index, page)));
        }
        for (_, piece) in self.row_pieces(probe) {
            for offset in (piece.offset & !63..piece.offset + piece.blocks * BLOCK_SIZE).step_by(64)
            {
                match piece.page {
                    None => self.page.prefetch(offset),
                    Some(page) => self.page.prefetch_child(REFERENCES, filter_link(page), offset),
                }
            }
        }
    }

    /// A page that [`candidates`](Self::candidates) would have to read from SSD.
    pub(crate) fn uncached_filter(&self, probe: &Probe) -> Attempt<Option<PageId>> {
        let pages = self.row_pieces(probe).filter_map(|(_, piece)| piece.page);
        pages
            .map(|page| self.uncached(filter_link(page), Access::Lines))
            .find_map(Result::transpose)
            .transpose()
    }

    /// The page that [`bucket_page`](Self::bucket_page) would have to read from SSD.
    pub(crate) fn uncached_bucket_page(&self, page: usize) -> Attempt<Option<PageId>> {
        self.uncached(bucket_link(self.index, page), Access::Lines)
    }

    /// The page that [`descend`](Self::descend) would have to read from SSD.
    pub(crate) fn uncached_child(&self) -> Attempt<Option<PageId>> {
        let link = child_link(self.index);
        self.page.child(REFERENCES, link).map_or(Ok(None), |_| self.uncached(link, Access::Whole))
    }

    fn uncached(&self, link: usize, access: Access) -> Attempt<Option<PageId>> {
        Ok(self.page.follow_cached(REFERENCES, link, access)?.err())
    }

    #[inline]
    fn row_pieces(&self, probe: &Probe) -> impl Iterator<Item = (usize, Piece)> + use<> {
        Piece::all(self.entry.filter.row(probe.row), self.pages())
    }
}

/// Some of an entry's bucket pages, by their place in its list; they come newest first.
#[derive(Clone, Copy)]
pub(crate) struct Candidates(u32);

impl Candidates {
    #[inline]
    pub(crate) fn peek(self) -> Option<usize> {
        self.0.checked_ilog2().map(|page| page as usize)
    }
}

impl Iterator for Candidates {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.peek().inspect(|page| self.0 ^= 1 << page)
    }
}
