//! The pages of an area.
//!
//! ```text
//! head page   header | references to blocks and logs | 128 chains | the open log
//! block       2,048 chains
//! log         end | objects
//! ```
//!
//! Each [`Generation`] has chains of its own, which never lead into another. The logs that the last
//! rehash wrote come first, and those flushed since follow in their order. A flushed log changes only
//! where a value is patched. An area keeps its head page, and frees no page, until a rehash replaces it.

use std::mem::offset_of;
use std::ops::Range;

use tercet_access::MAX_KEY_LEN;
use tercet_bufmgr::{Attempt, PAGE_SIZE, PageId, ReadGuard, References, Result, Step};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::chain::{Address, Chain};
use crate::object::{HEADER_LEN, MAX_INLINE_LEN};
use crate::span::{AreaNumber, MAX_DEPTH, Span};

/// The most flushed logs of an area. In addresses, the open log has the number after theirs.
pub(crate) const MAX_LOGS: usize = Address::LOGS - 1;
pub(crate) const OPEN_LOG: usize = MAX_LOGS;

/// The most directory blocks of one generation.
pub(crate) const MAX_BLOCKS: usize = 6;

pub(crate) const CHAINS_IN_BLOCK: usize = PAGE_SIZE / size_of::<Chain>();
pub(crate) const OPEN_CHAINS: usize = 128;

/// A flushed log starts with the offset at which its objects end.
pub(crate) type LogHeader = u16;
pub(crate) const LOG_START: usize = size_of::<LogHeader>();

const MAGIC: [u8; 4] = *b"area";

#[repr(C)]
struct HeadPage {
    header: Header,
    /// The settled blocks, the fresh blocks, and the logs.
    references: [u64; 2 * MAX_BLOCKS + MAX_LOGS],
    _padding: u64,
    chains: [Chain; OPEN_CHAINS],
}

pub(crate) const REFERENCES: References =
    References::new(offset_of!(HeadPage, references), 2 * MAX_BLOCKS + MAX_LOGS);
pub(crate) const OPEN_CHAINS_AT: usize = offset_of!(HeadPage, chains);
pub(crate) const OPEN_START: usize = size_of::<HeadPage>();

const _: () = assert!(size_of::<Header>() == 32 && OPEN_START == 2176);
const _: () = assert!(OPEN_START + HEADER_LEN + MAX_KEY_LEN + MAX_INLINE_LEN <= PAGE_SIZE);
const _: () = assert!(offset_of!(Header, end) == 24 && offset_of!(Header, logs) == 29);
const _: () = assert!(OPEN_CHAINS_AT == 1152);

/// The flushed objects of an area, by age. Those in the open log are newer than both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Generation {
    /// Written by the last rehash: one object for each key, and each chain in one piece.
    Settled = 0,
    /// Flushed since. It has its blocks as soon as the area has any log.
    Fresh = 1,
}

impl Generation {
    pub(crate) const NEWEST_FIRST: [Self; 2] = [Self::Fresh, Self::Settled];

    /// The index of a block among the references.
    #[inline]
    pub(crate) fn block_reference(self, block: usize) -> usize {
        self as usize * MAX_BLOCKS + block
    }
}

/// The index of a log among the references.
#[inline]
pub(crate) fn log_reference(log: usize) -> usize {
    2 * MAX_BLOCKS + log
}

/// The block that has a chain, and the chain's offset in it.
#[inline]
pub(crate) fn place_of(chain: usize) -> (usize, usize) {
    (chain / CHAINS_IN_BLOCK, chain % CHAINS_IN_BLOCK * size_of::<Chain>())
}

/// Where the open log's chain of `hash` lies, in the head page of `span`.
#[inline]
pub(crate) fn open_chain_at(span: Span, hash: u64) -> usize {
    OPEN_CHAINS_AT + span.part(hash, OPEN_CHAINS) * size_of::<Chain>()
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    magic: [u8; 4],
    number: u32,
    /// One more than that of the area from which a rehash made this one.
    pub(crate) stamp: u32,
    /// The objects that are not tombstones, outdated ones included.
    pub(crate) values: u32,
    pub(crate) tombstones: u32,
    /// The keys whose newest value is large.
    pub(crate) large: u32,
    /// Where the open log ends.
    pub(crate) end: u16,
    depth: u8,
    /// The blocks of each generation that has any.
    pub(crate) blocks: u8,
    pub(crate) settled_logs: u8,
    /// The logs of both generations.
    pub(crate) logs: u8,
    _padding: [u8; 2],
}

impl Header {
    /// The header of an empty area.
    pub(crate) fn new(span: Span) -> Self {
        Self {
            magic: MAGIC,
            number: span.number.0,
            end: OPEN_START as u16,
            depth: span.depth,
            blocks: 1,
            ..Self::new_zeroed()
        }
    }

    /// The header of `page`. Its fields are within their limits, even if it then fails validation.
    #[inline(always)]
    pub(crate) fn of(page: &ReadGuard<'_>) -> Attempt<Self> {
        let header: Self = page.get(0);
        let is_sound = header.magic == MAGIC
            && header.depth <= MAX_DEPTH
            && (1..=MAX_BLOCKS).contains(&header.blocks.into())
            && (header.settled_logs..=MAX_LOGS as u8).contains(&header.logs)
            && (OPEN_START..=PAGE_SIZE).contains(&header.end.into());
        if is_sound { Ok(header) } else { Err(page.reject("it is not the head of an area")) }
    }

    #[inline]
    pub(crate) fn span(&self) -> Span {
        Span { number: AreaNumber(self.number), depth: self.depth }
    }

    #[inline]
    pub(crate) fn logs_of(&self, generation: Generation) -> Range<usize> {
        match generation {
            Generation::Settled => 0..self.settled_logs.into(),
            Generation::Fresh => self.settled_logs.into()..self.logs.into(),
        }
    }

    #[inline]
    pub(crate) fn has(&self, generation: Generation) -> bool {
        !self.logs_of(generation).is_empty()
    }

    /// The chains of each generation.
    #[inline]
    pub(crate) fn chains(&self) -> usize {
        usize::from(self.blocks) * CHAINS_IN_BLOCK
    }

    /// The chain of `hash`, in either generation.
    #[inline]
    pub(crate) fn chain_of(&self, hash: u64) -> usize {
        self.span().part(hash, self.chains())
    }

    #[inline]
    pub(crate) fn open_chain_at(&self, hash: u64) -> usize {
        open_chain_at(self.span(), hash)
    }

    #[inline]
    pub(crate) fn open_log(&self) -> Range<usize> {
        OPEN_START..self.end.into()
    }
}

/// An area's header and pages, copied out by a thread that keeps the area from being replaced.
pub(crate) struct Area {
    pub(crate) head: PageId,
    pub(crate) header: Header,
    /// By generation.
    pub(crate) blocks: [Vec<PageId>; 2],
    pub(crate) logs: Vec<PageId>,
}

impl Area {
    pub(crate) fn of(page: &ReadGuard<'_>) -> Attempt<Self> {
        let header = Header::of(page)?;
        let pages = |first: usize, count: u8| -> Attempt<Vec<_>> {
            let ids = (first..first + usize::from(count)).map(|at| page.child(REFERENCES, at));
            ids.collect::<Option<_>>().ok_or_else(|| page.reject("an area lacks one of its pages"))
        };
        let blocks = |generation: Generation, logs: u8| {
            pages(generation.block_reference(0), if logs > 0 { header.blocks } else { 0 })
        };
        let blocks = [
            blocks(Generation::Settled, header.settled_logs)?,
            blocks(Generation::Fresh, header.logs)?,
        ];
        let logs = pages(log_reference(0), header.logs)?;
        page.validate().map(|()| Self { head: page.id(), header, blocks, logs })
    }

    /// Allocates the head page of an area with these pages.
    pub(crate) fn create(
        step: &Step<'_>,
        header: Header,
        blocks: [Vec<PageId>; 2],
        logs: Vec<PageId>,
    ) -> Result<Self> {
        let mut page = step.allocate()?;
        page.set(0, &header);
        let [settled, fresh] = [Generation::Settled, Generation::Fresh]
            .map(|generation| (generation.block_reference(0)..).zip(&blocks[generation as usize]));
        for (index, &id) in settled.chain(fresh).chain((log_reference(0)..).zip(&logs)) {
            page.set_child(REFERENCES, index, Some(id));
        }
        Ok(Self { head: page.id(), header, blocks, logs })
    }

    /// All pages, and the head first: once that is freed, no reader reaches the others.
    pub(crate) fn pages(&self) -> impl Iterator<Item = PageId> {
        [self.head].into_iter().chain(self.blocks.iter().flatten().chain(&self.logs).copied())
    }
}
