//! The directory of the lower levels: a tree of *groups*, one page each, under every shard.
//!
//! A group is the 16 sibling entries that one parent migrates to; the top group of a shard has a
//! single entry. An entry lists immutable bucket pages, oldest first, and may have a group of
//! children. Of two records of one key, the one that is higher up, or later in a list, is newer.
//!
//! A group need not fill its parent's span: it is made as narrow as its records allow, and a wider
//! one is put above it when others arrive. So skewed keys cost no chain of one-child levels.
//!
//! The siblings' filters lie back to back in the group's *filter space*, which starts in the rest
//! of the directory page and goes on through filter pages.
//!
//! This module has the layout. [`Level`] reads it without locks, and [`Group`] changes it.

mod group;
mod level;

use std::mem::offset_of;

use tercet_bufmgr::{PAGE_SIZE, References};
use tercet_records::Block;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) use group::{Entry, Filter, FilterWriter, Group};
pub(crate) use level::{Candidates, Level, Reached};

use crate::filter::ROWS;
use crate::placement::Span;
use crate::shard::SHARD_BITS;

const FANOUT_BITS: u32 = 4;
pub(crate) const FANOUT: usize = 1 << FANOUT_BITS;

/// The bucket pages at which an entry is full, and the most that one migration moves.
pub(crate) const FULL_PAGES: usize = FANOUT;

/// The most bucket pages of an entry: one that is not full may get all the pages of a migration.
pub(crate) const MAX_PAGES: usize = 2 * FULL_PAGES;

const BLOCK_SIZE: usize = size_of::<Block>();
const BLOCKS_PER_PAGE: usize = PAGE_SIZE / BLOCK_SIZE;

/// Blocks of filter space in the directory page itself.
const HEAD_BLOCKS: usize = 350;

const MAX_FILTER_PAGES: usize = (FANOUT * MAX_PAGES * ROWS - HEAD_BLOCKS).div_ceil(BLOCKS_PER_PAGE);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct DirectoryPage {
    fan: Fan,
    /// Blocks of filter space that were written, dead partitions included.
    filter_blocks: u64,
    unused: [u8; 40],
    entries: [EntryHeader; FANOUT],
    references: Links,
    filter_head: [Block; HEAD_BLOCKS],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Links {
    children: [u64; FANOUT],
    filter_pages: [u64; MAX_FILTER_PAGES],
    bucket_pages: [[u64; MAX_PAGES]; FANOUT],
}

const _: () = assert!(size_of::<EntryHeader>() == 32 && size_of::<DirectoryPage>() == PAGE_SIZE);
const _: () = assert!(
    offset_of!(DirectoryPage, entries) == 64 && offset_of!(DirectoryPage, references) == 576
);
const _: () = assert!(offset_of!(DirectoryPage, filter_head) == 5184);

const REFERENCES: References =
    References::new(offset_of!(DirectoryPage, references), size_of::<Links>() / References::WIDTH);

fn entry_at(entry: usize) -> usize {
    offset_of!(DirectoryPage, entries) + entry * size_of::<EntryHeader>()
}

fn child_link(entry: usize) -> usize {
    offset_of!(Links, children) / References::WIDTH + entry
}

fn filter_link(page: usize) -> usize {
    offset_of!(Links, filter_pages) / References::WIDTH + page
}

fn bucket_link(entry: usize, page: usize) -> usize {
    offset_of!(Links, bucket_pages) / References::WIDTH + entry * MAX_PAGES + page
}

/// The spans of a group's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Fan {
    /// The first position of the first entry.
    base: u64,
    /// Each entry covers 2<sup>`bits`</sup> positions.
    bits: u32,
    /// Higher than the parent's, so that not even a damaged directory has a cycle.
    rank: u32,
}

impl Fan {
    const TOP_BITS: u32 = u64::BITS - SHARD_BITS;
    const NARROWEST_BITS: u32 = Self::TOP_BITS % FANOUT_BITS;

    /// The fan of a shard's top group.
    pub(crate) fn top(shard: Span) -> Self {
        Self { base: shard.low, bits: Self::TOP_BITS, rank: 0 }
    }

    /// The narrowest fan for a group below this one that covers `span`, which lies in one entry.
    pub(crate) fn below(self, span: Span) -> Self {
        let mut bits = Self::NARROWEST_BITS;
        while !Span::around(span.low, bits + FANOUT_BITS).covers(span) {
            bits += FANOUT_BITS;
        }
        let rank = (Self::TOP_BITS - bits).max(self.rank.saturating_add(1));
        Self { base: Span::around(span.low, bits + FANOUT_BITS).low, bits, rank }
    }

    /// Whether no group can be narrower. Keys that still crowd one entry collide, and migrate down
    /// a chain of groups with the same spans.
    pub(crate) fn is_narrowest(self) -> bool {
        self.bits == Self::NARROWEST_BITS
    }

    #[inline]
    pub(crate) fn entries(self) -> usize {
        if self.bits == Self::TOP_BITS { 1 } else { FANOUT }
    }

    #[inline]
    pub(crate) fn span(self) -> Span {
        Span::around(self.base, (self.bits + FANOUT_BITS).min(Self::TOP_BITS))
    }

    #[inline]
    pub(crate) fn entry_span(self, entry: usize) -> Span {
        Span::around(self.base | (entry as u64) << self.bits, self.bits)
    }

    #[inline]
    pub(crate) fn entry_for(self, position: u64) -> Option<usize> {
        let entry = position.wrapping_sub(self.base) >> self.bits;
        (entry < self.entries() as u64).then_some(entry as usize)
    }

    /// Whether a group with this fan can be the child of entry `entry` of `parent`.
    #[inline]
    fn fits_under(self, parent: Self, entry: usize) -> bool {
        let nests = || match parent.is_narrowest() {
            true => self.is_narrowest() && self.base == parent.base,
            false => self.bits < parent.bits && parent.entry_span(entry).contains(self.base),
        };
        self.rank > parent.rank
            && self.bits % FANOUT_BITS == Self::NARROWEST_BITS
            && nests()
            && self.span().low == self.base
    }
}

/// What the directory knows of an entry besides its links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct EntryHeader {
    filter: FilterPlace,
    counts: Counts,
}

/// Where an entry's filter lies in the filter space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct FilterPlace {
    /// The first block of the oldest partition.
    start: u32,
    /// Blocks from one row to the next. It exceeds `partitions` once old pages have migrated.
    stride: u16,
    /// As many as the entry has bucket pages.
    partitions: u16,
}

impl FilterPlace {
    #[inline]
    fn row(self, row: usize) -> usize {
        self.start as usize + row * usize::from(self.stride)
    }

    #[inline]
    fn is_valid(self) -> bool {
        self.partitions <= self.stride
            && usize::from(self.stride) <= MAX_PAGES
            && self.end() <= HEAD_BLOCKS + MAX_FILTER_PAGES * BLOCKS_PER_PAGE
    }

    #[inline]
    fn end(self) -> usize {
        self.row(ROWS - 1) + usize::from(self.partitions)
    }
}

/// The counts from which an entry's maintenance is decided.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Counts {
    /// Records in all groups below.
    pub(crate) below: u64,
    pub(crate) records: u32,
    pub(crate) tombstones: u32,
    /// An estimate of the records that a newer one in this entry has outdated.
    pub(crate) outdated: u32,
    /// Records in the newest page, or more.
    pub(crate) newest_page: u16,
    /// One if an entry below needs maintenance.
    pub(crate) due_below: u16,
}

/// A run of blocks of the filter space that lies in one page.
struct Piece {
    /// The filter page; none for the directory page.
    page: Option<usize>,
    offset: usize,
    blocks: usize,
}

impl Piece {
    /// The first piece of the `blocks` blocks from `first` on.
    #[inline]
    fn at(first: usize, blocks: usize) -> Self {
        match first.checked_sub(HEAD_BLOCKS) {
            None => Self {
                page: None,
                offset: offset_of!(DirectoryPage, filter_head) + first * BLOCK_SIZE,
                blocks: blocks.min(HEAD_BLOCKS - first),
            },
            Some(paged) => Self {
                page: Some(paged / BLOCKS_PER_PAGE),
                offset: paged % BLOCKS_PER_PAGE * BLOCK_SIZE,
                blocks: blocks.min(BLOCKS_PER_PAGE - paged % BLOCKS_PER_PAGE),
            },
        }
    }

    /// The pieces of the `blocks` blocks from `first` on, each with the blocks that precede it.
    #[inline]
    fn all(first: usize, blocks: usize) -> impl Iterator<Item = (usize, Self)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let (before, piece) = (done, Self::at(first + done, blocks - done));
            done += piece.blocks;
            (piece.blocks > 0).then_some((before, piece))
        })
    }
}
