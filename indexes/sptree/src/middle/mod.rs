//! A middle page: the Mnodes of up to 47 neighbouring leaves. Numbers are little-endian.
//!
//! ```text
//! | header | places | leaves | bound offsets | bounds | an area for each Mnode: state, filter, buffer |
//!     8      47 × 8   47 × 8      49 × 2                                       32    32 each
//! ```
//!
//! Mnode `i` is for the keys from bound `i` up to, but not including, bound `i + 1`. The first and the
//! last bound are the page's fences, and an empty last one is no bound. An Mnode whose records have
//! all been in its buffer so far has no leaf.
//!
//! A filter passes every key of its leaf and of its buffer, so the lookup of an absent key reads the
//! places and one block. What the page has to spare is shared out among the buffers.

mod draft;
mod mnode;

use std::ops::Range;

use tercet_access::MAX_KEY_LEN;
use tercet_bufmgr::{Access, Attempt, Page, ReadGuard, References};
use tercet_nodes::{CHILDREN, Node, head_of};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) use draft::{Draft, Sketch, Snapshot};
pub(crate) use mnode::{MAX_BUFFER_LEN, Mnode, Place, is_bufferable};

use crate::{Sound, ensure};

const MAGIC: [u8; 4] = *b"mnod";

pub(crate) const MAX_MNODES: usize = 47;

const PLACES_AT: usize = size_of::<Header>();
const LEAVES_AT: usize = PLACES_AT + MAX_MNODES * size_of::<Place>();
pub(crate) const LEAVES: References = References::new(LEAVES_AT, MAX_MNODES);
const OFFSETS_AT: usize = LEAVES_AT + MAX_MNODES * References::WIDTH;
const BOUNDS_AT: usize = OFFSETS_AT + (MAX_MNODES + 2) * size_of::<U16>();

/// The lines of the header and of the places that a page of small records has.
pub(crate) const FRONT_LINES: [usize; 4] = [0, 64, 128, 192];

const _: () = assert!(size_of::<Header>() == 8 && LEAVES_AT == 384);
const _: () = assert!(OFFSETS_AT == 760 && BOUNDS_AT == 858);

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    magic: [u8; 4],
    count: U16,
    /// The bytes that the fences share. The heads of the bounds start after them.
    prefix_len: U16,
}

impl Header {
    #[inline(always)]
    fn read(page: &Page<'_>) -> Sound<Self> {
        let header: Self = page.get(0);
        let is_sound = header.magic == MAGIC && (1..=MAX_MNODES).contains(&header.count());
        ensure(is_sound, "the header is not that of a middle page").map(|()| header)
    }

    /// The number of Mnodes.
    #[inline(always)]
    pub(crate) fn count(&self) -> usize {
        self.count.into()
    }
}

/// Where bound `index` lies.
#[inline]
fn bound(page: &Page<'_>, index: usize) -> Sound<Range<usize>> {
    let [start, end] = page.get::<[U16; 2]>(OFFSETS_AT + index * size_of::<U16>()).map(usize::from);
    let is_sound = BOUNDS_AT <= start && (start..=start + MAX_KEY_LEN).contains(&end);
    ensure(is_sound, "a bound is not a key of this page").map(|()| start..end)
}

/// A middle page that is being read. Until it has been validated, any byte may be garbage.
#[derive(Clone)]
pub(crate) struct Middle<'a> {
    pub(crate) page: ReadGuard<'a>,
    pub(crate) header: Header,
}

impl<'a> Middle<'a> {
    #[inline(always)]
    pub(crate) fn new(page: ReadGuard<'a>) -> Attempt<Self> {
        let header = Header::read(&page).map_err(|flaw| page.reject(flaw))?;
        Ok(Self { page, header })
    }

    /// Child `index` of a node on level 1. Reaching it validates that node.
    #[inline(always)]
    pub(crate) fn below(parent: &Node<'a>, index: usize, access: Access) -> Attempt<Self> {
        parent.page.prefetch_child(CHILDREN, index, FRONT_LINES);
        Self::new(parent.page.follow(CHILDREN, index, access)?)
    }

    /// What was read, if it is sound; else a restart, or the damage.
    #[inline(always)]
    pub(crate) fn trust<T>(&self, read: Sound<T>) -> Attempt<T> {
        read.map_err(|flaw| self.page.reject(flaw))
    }

    /// The place of the Mnode for a key that lies between the fences.
    #[inline(always)]
    pub(crate) fn route(&self, key: &[u8]) -> Attempt<(usize, Place)> {
        let head = head_of(key.get(self.header.prefix_len.into()..).unwrap_or_default());
        let head_at = |index| self.page.get::<U32>(Place::at(index)).get();
        // The last Mnode whose head is not above the key's, by a binary search without branches.
        let (mut index, mut len) = (0, self.header.count());
        while len > 1 {
            let half = len / 2;
            index =
                std::hint::select_unpredictable(head_at(index + half) <= head, index + half, index);
            len -= half;
        }
        if index > 0 && head_at(index) == head {
            index = self.route_among(key, index)?;
        }
        Ok((index, Place::read(&self.page, index)))
    }

    /// The Mnode for a key, which is `last` or one before it. Ascending keys go to the last.
    #[inline(never)]
    fn route_among(&self, key: &[u8], last: usize) -> Attempt<usize> {
        let bound = self.trust(bound(&self.page, last))?;
        match self.page.compare(bound.start, bound.len(), key).is_le() {
            true => Ok(last),
            false => self.rank_among(key, true, last - 1),
        }
    }

    /// The number of bounds between the Mnodes that lie below any `key`; with `inclusive`, or at it.
    pub(crate) fn rank(&self, key: &[u8], inclusive: bool) -> Attempt<usize> {
        self.rank_among(key, inclusive, self.header.count() - 1)
    }

    fn rank_among(&self, key: &[u8], inclusive: bool, mut most: usize) -> Attempt<usize> {
        let mut least = 0;
        while least < most {
            let index = (least + most).div_ceil(2);
            let bound = self.trust(bound(&self.page, index))?;
            let order = self.page.compare(bound.start, bound.len(), key);
            if order.is_lt() || inclusive && order.is_eq() {
                least = index;
            } else {
                most = index - 1;
            }
        }
        Ok(least)
    }

    /// Appends bound `index` to `out`.
    pub(crate) fn append_bound(&self, index: usize, out: &mut Vec<u8>) -> Attempt<()> {
        let bound = self.trust(bound(&self.page, index))?;
        self.page.append_to(bound.start, bound.len(), out);
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn mnode(&self, index: usize) -> Attempt<Mnode> {
        self.trust(Mnode::read(&self.page, index, Place::read(&self.page, index)))
    }

    /// The Mnode's leaf, if it has one. Either way this page is validated.
    #[inline(always)]
    pub(crate) fn leaf(&self, mnode: &Mnode, access: Access) -> Attempt<Option<ReadGuard<'a>>> {
        if mnode.place.buckets() == 0 {
            return self.page.validate().map(|()| None);
        }
        self.page.follow(LEAVES, mnode.index, access).map(Some)
    }
}
