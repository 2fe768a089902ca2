//! Laying a middle page out anew.
//!
//! Whenever Mnodes come, go or outgrow their areas, the page is copied out as a [`Snapshot`], edited
//! as a [`Draft`], and only then installed, which cannot fail.

use std::ops::Range;

use tercet_bufmgr::{PAGE_SIZE, Page, PageId, WriteGuard};
use tercet_nodes::{head_of, shared_len};
use tercet_records::Block;
use zerocopy::IntoBytes;
use zerocopy::little_endian::U16;

use super::mnode::State;
use super::{BOUNDS_AT, Header, LEAVES, MAGIC, MAX_MNODES, Mnode, OFFSETS_AT, Place, bound};
use crate::leaf::{Blueprint, stored};
use crate::{Sound, ensure};

/// Areas are whole multiples of this, so that no block of a filter lies in two cache lines.
const UNIT: usize = size_of::<Block>();

/// A checked private copy of a middle page.
pub(crate) struct Snapshot {
    /// The bounds, and each Mnode's filter and buffer.
    bytes: Vec<u8>,
    mnodes: Vec<Copied>,
    upper: Range<usize>,
}

struct Copied {
    mnode: Mnode,
    leaf: Option<PageId>,
    lower: Range<usize>,
    filter_at: usize,
}

impl Snapshot {
    pub(crate) fn of(page: &Page<'_>) -> Sound<Self> {
        let header = Header::read(page)?;
        let (count, mut bytes) = (header.count(), Vec::with_capacity(PAGE_SIZE));
        let mut copy = |from: Range<usize>| {
            let start = bytes.len();
            page.append_to(from.start, from.len(), &mut bytes);
            let is_whole = bytes.len() == start + from.len();
            ensure(is_whole, "an offset points outside the page").map(|()| start..bytes.len())
        };
        let upper = bound(page, count)?;
        let (mut mnodes, mut taken) = (Vec::with_capacity(count), upper.end);
        for index in 0..count {
            let mnode = Mnode::read(page, index, Place::read(page, index))?;
            let (area, leaf) = (mnode.area(), page.child(LEAVES, index));
            let is_aligned = area.start.is_multiple_of(UNIT) && area.end.is_multiple_of(UNIT);
            ensure(taken <= area.start && is_aligned, "the areas of the Mnodes overlap")?;
            ensure(leaf.is_some() == (mnode.place.buckets > 0), "an Mnode's leaf is missing")?;
            let lower = copy(bound(page, index)?)?;
            let filter_at = copy(mnode.place.filter().start..mnode.buffer().end)?.start;
            mnodes.push(Copied { mnode, leaf, lower, filter_at });
            taken = area.end;
        }
        let upper = copy(upper)?;
        let snapshot = Self { bytes, mnodes, upper };
        snapshot.check_bounds(header.prefix_len.into()).map(|()| snapshot)
    }

    fn check_bounds(&self, prefix_len: usize) -> Sound<()> {
        let bounds = || self.mnodes.iter().map(|copied| &self.bytes[copied.lower.clone()]);
        let upper = &self.bytes[self.upper.clone()];
        let all = bounds().chain(Some(upper).filter(|upper| !upper.is_empty()));
        ensure(all.is_sorted_by(|one, next| one < next), "the bounds are out of order")?;
        let shared = bounds().next().map(|lower| shared_len(lower, upper));
        ensure(shared == Some(prefix_len), "the prefix is not the fences'")?;
        let has_head = |(bound, copied): (&[u8], &Copied)| {
            head_of(&bound[prefix_len..]) == copied.mnode.place.head.get()
        };
        ensure(bounds().zip(&self.mnodes).all(has_head), "a bound's head is not the bound's")
    }

    pub(crate) fn draft(&self) -> Draft<'_> {
        let sketch = |copied: &Copied| {
            let Mnode { place, state, .. } = copied.mnode;
            let (filter, rest) = self.bytes[copied.filter_at..].split_at(place.filter().len());
            Sketch {
                lower: &self.bytes[copied.lower.clone()],
                leaf: copied.leaf,
                buckets: place.buckets(),
                state,
                filter,
                buffer: &rest[..state.buffered().bytes],
            }
        };
        Draft {
            mnodes: self.mnodes.iter().map(sketch).collect(),
            upper: &self.bytes[self.upper.clone()],
        }
    }
}

/// An Mnode that has no place yet.
#[derive(Clone, Copy)]
pub(crate) struct Sketch<'d> {
    pub(crate) lower: &'d [u8],
    pub(crate) leaf: Option<PageId>,
    pub(crate) buckets: usize,
    pub(crate) state: State,
    pub(crate) filter: &'d [u8],
    pub(crate) buffer: &'d [u8],
}

impl<'d> Sketch<'d> {
    /// The Mnode for `blueprint`. Its leaf is yet to be named.
    pub(crate) fn new(lower: &'d [u8], blueprint: &'d Blueprint<'_>) -> Self {
        Self {
            lower,
            leaf: None,
            buckets: blueprint.buckets,
            state: State::new(blueprint.load, blueprint.has_large),
            filter: blueprint.filter.as_bytes(),
            buffer: &[],
        }
    }

    /// The bytes of its area, if that has at least `room` for the buffer.
    fn area(&self, room: usize) -> usize {
        size_of::<State>() + self.filter.len() + self.buffer.len().max(room).next_multiple_of(UNIT)
    }

    /// Its share of a page, in bytes: what it claims, and no less than its share of the places.
    pub(crate) fn weight(&self) -> usize {
        (self.lower.len() + self.area(self.state.claim())).max((PAGE_SIZE - BOUNDS_AT) / MAX_MNODES)
    }
}

/// Neighbouring Mnodes, at least one, which may be too many for a page.
#[derive(Clone)]
pub(crate) struct Draft<'d> {
    pub(crate) mnodes: Vec<Sketch<'d>>,
    pub(crate) upper: &'d [u8],
}

impl<'d> Draft<'d> {
    pub(crate) fn lower(&self) -> &'d [u8] {
        self.bound(0)
    }

    /// Where Mnode `index` starts, and the one before it ends.
    pub(crate) fn bound(&self, index: usize) -> &'d [u8] {
        self.mnodes.get(index).map_or(self.upper, |mnode| mnode.lower)
    }

    pub(crate) fn part(&self, mnodes: Range<usize>) -> Self {
        Self { upper: self.bound(mnodes.end), mnodes: self.mnodes[mnodes].to_vec() }
    }

    /// Leaves the ranges of the Mnodes that have no records to their neighbours.
    pub(crate) fn drop_empty(&mut self) {
        let first = self.mnodes[0];
        self.mnodes.retain(|mnode| mnode.buckets > 0 || !mnode.buffer.is_empty());
        match self.mnodes.first_mut() {
            Some(mnode) => mnode.lower = first.lower,
            None => self.mnodes.push(first),
        }
    }

    fn areas_at(&self) -> usize {
        let bounds: usize = self.mnodes.iter().map(|mnode| mnode.lower.len()).sum();
        (BOUNDS_AT + bounds + self.upper.len()).next_multiple_of(UNIT)
    }

    fn size(&self, room: impl Fn(&State) -> usize) -> usize {
        self.areas_at()
            + self.mnodes.iter().map(|mnode| mnode.area(room(&mnode.state))).sum::<usize>()
    }

    /// How much of a page it takes with the buffers that it claims, in percent and rounded up.
    pub(crate) fn fill(&self) -> usize {
        let of_bytes = (100 * self.size(State::claim)).div_ceil(PAGE_SIZE);
        of_bytes.max((100 * self.mnodes.len()).div_ceil(MAX_MNODES))
    }

    pub(crate) fn fits(&self) -> bool {
        self.fill() <= 100
    }

    /// Replaces all that is on `page`. The draft must [fit](Self::fits), or be a part of a snapshot's.
    pub(crate) fn install(&self, page: &mut WriteGuard<'_>) {
        // Claims change with the leaves' records, and may have outgrown the page that they are on.
        let grants_claims = self.fits();
        let room = |state: &State| if grants_claims { state.claim() } else { 0 };
        let count = self.mnodes.len();
        let spare = PAGE_SIZE.saturating_sub(self.size(room)) / count / UNIT * UNIT;
        let prefix_len = shared_len(self.lower(), self.upper);

        page.reset();
        page.set(0, &Header { magic: MAGIC, count: stored(count), prefix_len: stored(prefix_len) });
        let mut at = BOUNDS_AT;
        for index in 0..=count {
            let bound = self.bound(index);
            page.set(OFFSETS_AT + index * size_of::<U16>(), &[at, at + bound.len()].map(stored));
            page.write(at, bound);
            at += bound.len();
        }
        at = self.areas_at();
        for (index, mnode) in self.mnodes.iter().enumerate() {
            let place = Place {
                head: head_of(mnode.lower.get(prefix_len..).unwrap_or_default()).into(),
                area_at: stored(at),
                rows: (mnode.filter.len() / size_of::<Block>()) as u8,
                buckets: mnode.buckets as u8,
            };
            let mut state = mnode.state;
            state.area_end = stored(at + mnode.area(room(&state)) + spare);
            page.set(Place::at(index), &place);
            page.set_child(LEAVES, index, mnode.leaf);
            page.set(at, &state);
            page.write(place.filter().start, mnode.filter);
            page.write(place.filter().end, mnode.buffer);
            at = state.area_end.into();
        }
    }
}
