//! An area's entry in the area table: its head page, and a copy of what leads to its blocks.
//!
//! The copy is the paper's directory block index. It lets a lookup ask for its chains together with
//! the head, which spares it one of three cache misses in a row. No result depends on it.

use tercet_bufmgr::{Access, Attempt, Cached, PageId, ReadGuard, References, WriteGuard};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::area::{
    self, Area, CHAINS_IN_BLOCK, Generation, MAX_BLOCKS, log_reference, open_chain_at, place_of,
};
use crate::root::{OUTLINES_AT, SLOTS};
use crate::span::{AreaNumber, Span};

/// The slots of an entry: the head, and then the blocks as the head has them.
pub(crate) const ENTRY_SLOTS: usize = 1 + 2 * MAX_BLOCKS;

/// Head pages hold the open logs, which gather writes in DRAM.
pub(crate) const HEAD: Access = Access::Resident;

const LINE: usize = 64;

/// The fields of an area's header that only a rehash changes.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Outline {
    depth: u8,
    blocks: u8,
    settled_logs: u8,
    _padding: u8,
}

impl Outline {
    fn of(area: &Area) -> Self {
        let area::Header { blocks, settled_logs, .. } = area.header;
        Self { depth: area.header.span().depth, blocks, settled_logs, _padding: 0 }
    }
}

/// What the slots of the entry of `area` name. An area that began empty has its blocks only in its head.
fn pages_of(area: &Area) -> [Option<PageId>; ENTRY_SLOTS] {
    let mut pages = [None; ENTRY_SLOTS];
    pages[0] = Some(area.head);
    for generation in Generation::NEWEST_FIRST {
        let blocks = area.blocks[generation as usize].iter();
        for (block, &id) in blocks.filter(|_| area.header.has(Generation::Settled)).enumerate() {
            pages[1 + generation.block_reference(block)] = Some(id);
        }
    }
    pages
}

fn outline_at(first_slot: usize) -> usize {
    OUTLINES_AT + first_slot / ENTRY_SLOTS * size_of::<Outline>()
}

/// Makes the entry that starts at `first_slot` of `page` that of `area`.
pub(crate) fn write(page: &mut WriteGuard<'_>, first_slot: usize, area: &Area) {
    (first_slot..).zip(pages_of(area)).for_each(|(slot, id)| page.set_child(SLOTS, slot, id));
    page.set(outline_at(first_slot), &Outline::of(area));
}

pub(crate) struct Entry<'a> {
    pub(crate) page: ReadGuard<'a>,
    pub(crate) first_slot: usize,
    pub(crate) number: AreaNumber,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub(crate) fn head(&self) -> Attempt<ReadGuard<'a>> {
        self.page.follow(SLOTS, self.first_slot, HEAD)
    }

    #[inline(always)]
    pub(crate) fn cached_head(&self) -> Attempt<Cached<ReadGuard<'a>>> {
        self.page.follow_cached(SLOTS, self.first_slot, HEAD)
    }

    pub(crate) fn is_of(&self, area: &Area) -> Attempt<bool> {
        let pages = std::array::from_fn(|slot| self.page.child(SLOTS, self.first_slot + slot));
        let is_same = pages == pages_of(area) && self.outline().0 == Outline::of(area);
        self.page.validate().map(|()| is_same)
    }

    /// Neither has been validated.
    #[inline(always)]
    fn outline(&self) -> (Outline, Span) {
        let outline: Outline = self.page.get(outline_at(self.first_slot));
        (outline, Span { number: self.number, depth: outline.depth % u64::BITS as u8 })
    }

    /// Asks the CPU for the header and the open chain of `hash`, which is what a write reads.
    #[inline(always)]
    pub(crate) fn prefetch_head(&self, hash: u64) {
        self.page.prefetch_child(
            SLOTS,
            self.first_slot,
            [0, open_chain_at(self.outline().1, hash)],
        );
    }

    /// Asks the CPU for all that a lookup of `hash` reads before its first flushed object.
    #[inline(always)]
    pub(crate) fn prefetch_chains(&self, hash: u64) {
        let (Outline { blocks, settled_logs, .. }, span) = self.outline();
        let (block, offset) = place_of(span.part(hash, usize::from(blocks) * CHAINS_IN_BLOCK));
        let slots =
            Generation::NEWEST_FIRST.map(|it| self.first_slot + 1 + it.block_reference(block));
        slots.iter().for_each(|&slot| self.page.prefetch_child(SLOTS, slot, [offset]));

        // Settled logs are in the order of their hashes, and fresh ones are at most about as many.
        let settled = usize::from(settled_logs);
        let reference = |log| area::REFERENCES.offset_of(log_reference(log));
        let known = [0, LINE, open_chain_at(span, hash), reference(span.part(hash, settled))];
        self.page.prefetch_child(SLOTS, self.first_slot, known);
        let fresh = reference(settled)..reference(settled) + settled * References::WIDTH;
        self.page.prefetch_child(SLOTS, self.first_slot, fresh.step_by(LINE));

        // Only a swizzled reference can be prefetched, so one key in sixteen follows these. If that
        // fails, so will the lookup itself.
        if hash & 0xf << 24 == 0 {
            self.swizzle(slots);
        }
    }

    #[inline(never)]
    fn swizzle(&self, slots: [usize; 2]) {
        for slot in slots.into_iter().filter(|&slot| self.page.child(SLOTS, slot).is_some()) {
            let _ = self.page.follow_cached(SLOTS, slot, Access::Lines);
        }
    }
}
