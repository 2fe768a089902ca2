//! Reading the directory without locks, one level at a time.
//!
//! Bucket and filter pages are freed only after the directory page that names them has changed, so
//! whatever is reached from a directory page that still validates was part of the table.

use std::convert::Infallible;
use std::mem::offset_of;

use tercet_bufmgr::{Access, Attempt, Cached, PageId, ReadGuard, References};
use tercet_records::{Block, Probe, Simd};
use zerocopy::IntoBytes;

use super::{
    BLOCK_SIZE, DirectoryPage, EntryHeader, FANOUT, Fan, MAX_PAGES, Piece, REFERENCES, bucket_link,
    child_link, entry_at, filter_link,
};
use crate::bucket::Homes;
use crate::placement::Span;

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
    /// The single entry of the top group, on `page`, of the shard with span `shard`.
    #[inline(always)]
    pub(crate) fn top(page: ReadGuard<'a>, shard: Span) -> Attempt<Self> {
        Self::new(page, Fan::top(shard), 0)
    }

    /// The lines of a directory page that a search in entry `index` reads.
    #[inline(always)]
    pub(crate) fn lines(index: usize) -> [usize; 5] {
        let link = |link| REFERENCES.offset_of(link);
        [
            offset_of!(DirectoryPage, fan),
            entry_at(index),
            link(child_link(index)),
            link(filter_link(0)),
            link(bucket_link(index, 0)),
        ]
    }

    #[inline(always)]
    fn new(page: ReadGuard<'a>, fan: Fan, index: usize) -> Attempt<Self> {
        let entry: EntryHeader = page.get(entry_at(index));
        if !entry.filter.is_valid() {
            return Err(page.reject("a directory entry's filter lies outside the filter space"));
        }
        Ok(Self { page, fan, index, entry })
    }

    /// Validates this level, and goes to the next.
    #[inline(always)]
    pub(crate) fn descend(&self, position: u64) -> Attempt<Reached<'a>> {
        match self.descend_cached(position)? {
            Ok(reached) => Ok(reached),
            Err(_) => self.enter(
                self.page.follow(REFERENCES, child_link(self.index), Access::Whole)?,
                position,
            ),
        }
    }

    /// Like [`descend`](Self::descend), unless that would read from SSD.
    #[inline(always)]
    pub(crate) fn descend_cached(&self, position: u64) -> Attempt<Cached<Reached<'a>>> {
        if self.page.child(REFERENCES, child_link(self.index)).is_none() {
            return self.page.validate().map(|()| Ok(Reached::Nothing));
        }
        // Most groups fill their parent's span.
        let likely = self.span().part(position, FANOUT);
        self.page.prefetch_child(REFERENCES, child_link(self.index), Self::lines(likely));
        match self.page.follow_cached(REFERENCES, child_link(self.index), Access::Whole)? {
            Ok(page) => self.enter(page, position).map(Ok),
            Err(id) => Ok(Err(id)),
        }
    }

    #[inline(always)]
    fn enter(&self, page: ReadGuard<'a>, position: u64) -> Attempt<Reached<'a>> {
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
    #[inline(always)]
    pub(crate) fn candidates(&self, probe: &Probe, simd: Simd) -> Attempt<Candidates> {
        let follow =
            |link| self.page.follow(REFERENCES, link, Access::Lines).map(Ok::<_, Infallible>);
        self.test_filter(probe, simd, follow).map(|Ok(candidates)| candidates)
    }

    /// Like [`candidates`](Self::candidates), unless that would read from SSD.
    #[inline(always)]
    pub(crate) fn cached_candidates(
        &self,
        probe: &Probe,
        simd: Simd,
    ) -> Attempt<Cached<Candidates>> {
        self.test_filter(probe, simd, |link| {
            self.page.follow_cached(REFERENCES, link, Access::Lines)
        })
    }

    #[inline(always)]
    fn test_filter<E>(
        &self,
        probe: &Probe,
        simd: Simd,
        follow: impl Fn(usize) -> Attempt<Result<ReadGuard<'a>, E>>,
    ) -> Attempt<Result<Candidates, E>> {
        let mut row = [Block::default(); MAX_PAGES];
        for (before, piece) in self.row_pieces(probe) {
            let into = row[before..][..piece.blocks].as_mut_bytes();
            match piece.page.map(|page| follow(filter_link(page))).transpose()? {
                None => self.page.read(piece.offset, into),
                Some(Ok(page)) => {
                    page.read(piece.offset, into);
                    page.validate()?;
                }
                Some(Err(uncached)) => return Ok(Err(uncached)),
            }
        }
        Ok(Ok(Candidates(simd.covering_blocks(&row[..self.pages()], &probe.bits))))
    }

    /// Starts to read a bucket page. One that comes from SSD is the first to leave again unless it is
    /// used meanwhile: a filter page spares ten times as many reads, and must not make way for it.
    #[inline(always)]
    pub(crate) fn bucket_page(&self, page: usize) -> Attempt<ReadGuard<'a>> {
        match self.cached_bucket_page(page)? {
            Ok(page) => Ok(page),
            Err(id) => self.page.visit(id, Access::Scan),
        }
    }

    /// Like [`bucket_page`](Self::bucket_page), unless that would read from SSD.
    #[inline(always)]
    pub(crate) fn cached_bucket_page(&self, page: usize) -> Attempt<Cached<ReadGuard<'a>>> {
        self.page.follow_cached(REFERENCES, bucket_link(self.index, page), Access::Lines)
    }

    /// Asks the CPU for the lines of a bucket page that a search for `position` will read.
    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, page: usize, position: u64) {
        self.page.prefetch_child(
            REFERENCES,
            bucket_link(self.index, page),
            Homes::Ordered(self.span()).lines(position),
        );
    }

    /// Asks the CPU for the lines that [`candidates`](Self::candidates) will read, and for the links
    /// to the bucket pages.
    #[inline]
    pub(crate) fn prefetch_filter(&self, probe: &Probe) {
        for page in (0..self.pages()).step_by(64 / References::WIDTH) {
            self.page.prefetch(REFERENCES.offset_of(bucket_link(self.index, page)));
        }
        for (_, piece) in self.row_pieces(probe) {
            let lines = (piece.offset & !63..piece.offset + piece.blocks * BLOCK_SIZE).step_by(64);
            match piece.page {
                None => lines.for_each(|offset| self.page.prefetch(offset)),
                Some(page) => self.page.prefetch_child(REFERENCES, filter_link(page), lines),
            }
        }
    }

    #[inline]
    fn row_pieces(&self, probe: &Probe) -> impl Iterator<Item = (usize, Piece)> + use<> {
        Piece::all(self.entry.filter.row(probe.row), self.pages())
    }
}

/// Some of an entry's bucket pages, by their place in its list; they come newest first.
#[derive(Clone, Copy)]
pub(crate) struct Candidates(u32);

impl Iterator for Candidates {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.0.checked_ilog2().map(|page| page as usize).inspect(|page| self.0 ^= 1 << page)
    }
}
