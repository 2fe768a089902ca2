//! One Mnode: testing its filter, and searching, filling and emptying its buffer.
//!
//! No buffered entry ever hides a large value. The write that replaces one goes to the leaf at once,
//! and so can free it.

use std::mem::offset_of;
use std::ops::Range;

use tercet_bufmgr::{PAGE_SIZE, Page, WriteGuard};
use tercet_records::{Block, equal_bytes};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{BOUNDS_AT, LEAVES, PLACES_AT};
use crate::entry::{Entry, Kind, Spot};
use crate::key::Key;
use crate::leaf::{Blueprint, Load, stored};
use crate::{Sound, ensure};

/// The most entries in a buffer, the dead ones included.
const MAX_BUFFERED: usize = 21;

/// The most bytes in a buffer. With it, a full leaf and one more record still make two leaves.
pub(crate) const MAX_BUFFER_LEN: usize = 2048;

/// The largest record that is buffered. A larger one fills a PMem block by itself.
const MAX_BUFFERED_SIZE: usize = 256;

/// An Mnode claims buffer for so many records of its leaf's mean size, within these limits in bytes.
const CLAIMED_RECORDS: usize = 4;
const MIN_CLAIM: usize = 128;
const MAX_CLAIM: usize = 512;

/// A buffer is flushed when it may hide this fraction of its leaf's records. So the space of deleted
/// records comes back, and the delete of a leaf's last record is never left waiting.
const HIDDEN_SHARE: usize = 4;

const _: () = assert!(size_of::<Place>() == 8 && size_of::<State>() == size_of::<Block>());
const _: () = assert!(offset_of!(State, fingerprints) == 0 && offset_of!(State, buffer_len) == 24);

/// Whether a record of this kind and size may go to a buffer at all.
#[inline(always)]
pub(crate) fn is_bufferable(kind: Kind, size: usize) -> bool {
    kind != Kind::Large && size <= MAX_BUFFERED_SIZE
}

/// What a lookup needs to ask for an Mnode's lines and its leaf's.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Place {
    /// The [head](tercet_nodes::head_of) of the Mnode's lower bound.
    pub(super) head: U32,
    pub(super) area_at: U16,
    /// The blocks of the filter.
    pub(super) rows: u8,
    /// The buckets of the leaf; zero if there is no leaf.
    pub(super) buckets: u8,
}

impl Place {
    #[inline(always)]
    pub(super) const fn at(index: usize) -> usize {
        PLACES_AT + index * size_of::<Self>()
    }

    #[inline(always)]
    pub(super) fn read(page: &Page<'_>, index: usize) -> Self {
        page.get(Self::at(index))
    }

    #[inline(always)]
    pub(crate) fn buckets(&self) -> usize {
        self.buckets.into()
    }

    #[inline(always)]
    pub(super) fn filter(&self) -> Range<usize> {
        self.block_at(0)..self.block_at(self.rows.into())
    }

    #[inline(always)]
    fn block_at(&self, row: usize) -> usize {
        usize::from(self.area_at) + size_of::<State>() + row * size_of::<Block>()
    }

    /// Asks the CPU for the key's block of the filter.
    #[inline(always)]
    pub(crate) fn prefetch_block(&self, page: &Page<'_>, key: &Key<'_>) {
        page.prefetch(self.block_at(key.probe(self.rows.into()).row));
    }

    /// Asks the CPU for what is read of Mnode `index` once its filter has passed a key.
    #[inline(always)]
    pub(crate) fn prefetch_state(&self, page: &Page<'_>, index: usize) {
        page.prefetch(self.area_at.into());
        page.prefetch(LEAVES.offset_of(index));
    }

    /// Whether the filter passes the key.
    #[inline(always)]
    pub(crate) fn may_have(&self, page: &Page<'_>, key: &Key<'_>) -> bool {
        let probe = key.probe(self.rows.into());
        probe.is_in_block(&page.get(self.block_at(probe.row)))
    }
}

/// What an Mnode counts.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct State {
    /// Those of the buffer's entries, in their order.
    fingerprints: [u8; MAX_BUFFERED],
    buffered: u8,
    /// The buffer's entries whose keys the filter had passed before.
    hiding: u8,
    /// Nonzero if the leaf may have a large value.
    has_large: u8,
    pub(super) buffer_len: U16,
    pub(super) area_end: U16,
    /// The live records of the leaf, and their bytes.
    records: U16,
    bytes: U16,
}

impl State {
    /// For a leaf with this `load`, and an empty buffer.
    #[inline]
    pub(super) fn new(load: Load, has_large: bool) -> Self {
        let (records, bytes) = (stored(load.records), stored(load.bytes));
        Self { records, bytes, has_large: has_large.into(), ..Self::new_zeroed() }
    }

    /// The live records of the leaf.
    #[inline(always)]
    pub(crate) fn load(&self) -> Load {
        Load { records: self.records.into(), bytes: self.bytes.into() }
    }

    /// The entries of the buffer, the dead ones included.
    #[inline(always)]
    pub(crate) fn buffered(&self) -> Load {
        Load { records: self.buffered.into(), bytes: self.buffer_len.into() }
    }

    #[inline(always)]
    pub(crate) fn has_large(&self) -> bool {
        self.has_large != 0
    }

    pub(crate) fn fingerprints(&self) -> &[u8] {
        &self.fingerprints[..self.buffered().records.min(MAX_BUFFERED)]
    }

    /// The bytes of buffer that the Mnode wants at least.
    pub(super) fn claim(&self) -> usize {
        match self.load().mean() {
            mean @ ..=MAX_BUFFERED_SIZE => (CLAIMED_RECORDS * mean).clamp(MIN_CLAIM, MAX_CLAIM),
            _ => 0,
        }
    }
}

/// An Mnode as it was read, with its area checked.
#[derive(Clone, Copy)]
pub(crate) struct Mnode {
    pub(crate) index: usize,
    pub(crate) place: Place,
    pub(crate) state: State,
}

impl Mnode {
    #[inline(always)]
    pub(crate) fn read(page: &Page<'_>, index: usize, place: Place) -> Sound<Self> {
        let mnode = Self { index, place, state: page.get(place.area_at.into()) };
        let area = mnode.area();
        let is_sound = (BOUNDS_AT <= area.start)
            & (place.rows > 0)
            & (mnode.buffer().end <= area.end)
            & (area.end <= PAGE_SIZE)
            & (mnode.buffer().len() <= MAX_BUFFER_LEN)
            & (mnode.state.buffered().records <= MAX_BUFFERED);
        ensure(is_sound, "an Mnode does not fit its area").map(|()| mnode)
    }

    #[inline(always)]
    pub(super) fn area(&self) -> Range<usize> {
        self.place.area_at.into()..self.state.area_end.into()
    }

    /// Where the buffer's entries lie.
    #[inline(always)]
    pub(crate) fn buffer(&self) -> Range<usize> {
        let start = self.place.filter().end;
        start..start + self.state.buffered().bytes
    }

    /// The key's live entry in the buffer.
    #[inline(always)]
    pub(crate) fn find(&self, page: &Page<'_>, key: &Key<'_>) -> Sound<Option<Spot>> {
        let bytes: [u8; 32] = zerocopy::transmute!(self.state);
        match equal_bytes(&bytes, key.fingerprint()) & ((1 << self.state.buffered) - 1) {
            0 => Ok(None),
            matches => self.find_among(page, key.bytes, matches),
        }
    }

    fn find_among(&self, page: &Page<'_>, key: &[u8], mut matches: u64) -> Sound<Option<Spot>> {
        let Range { start: mut at, end } = self.buffer();
        while matches != 0 {
            let spot = Spot::read(page, at)?;
            ensure(spot.end <= end, "a record runs past the end of its area")?;
            if matches & 1 == 1 && !spot.is_dead && spot.compare(page, key).is_eq() {
                return Ok(Some(spot));
            }
            (at, matches) = (spot.end, matches >> 1);
        }
        Ok(None)
    }

    /// Whether the buffer takes a [bufferable](is_bufferable) entry, whose key the filter passes or not.
    #[inline(always)]
    pub(crate) fn takes(&self, size: usize, is_passed: bool) -> bool {
        let (state, buffer) = (&self.state, self.buffer());
        let may_hide = || {
            !state.has_large()
                && (usize::from(state.hiding) + 1) * HIDDEN_SHARE < state.load().records
        };
        state.buffered().records < MAX_BUFFERED
            && buffer.len() + size <= MAX_BUFFER_LEN
            && buffer.end + size <= self.area().end
            && (!is_passed || may_hide())
    }

    /// Adds an entry that the buffer [takes](Self::takes).
    #[inline(always)]
    pub(crate) fn push(
        mut self,
        page: &mut WriteGuard<'_>,
        key: &Key<'_>,
        entry: &Entry<'_>,
        is_passed: bool,
    ) {
        let buffer = self.buffer();
        let state = &mut self.state;
        state.buffer_len = stored(entry.write(page, buffer.end) - buffer.start);
        state.fingerprints[usize::from(state.buffered)] = key.fingerprint();
        state.buffered += 1;
        state.hiding += u8::from(is_passed && state.hiding < u8::MAX);
        page.set(self.place.area_at.into(), state);
        if !is_passed {
            self.add_to_filter(page, key);
        }
    }

    #[inline(always)]
    pub(crate) fn add_to_filter(&self, page: &mut WriteGuard<'_>, key: &Key<'_>) {
        let probe = key.probe(self.place.rows.into());
        let mut block: Block = page.get(self.place.block_at(probe.row));
        probe.add_to_block(&mut block);
        page.set(self.place.block_at(probe.row), &block);
    }

    /// Empties the buffer, whose entries have left the leaf with `load`.
    #[inline]
    pub(crate) fn note_flush(&mut self, page: &mut WriteGuard<'_>, load: Load, has_large: bool) {
        self.state = State { area_end: self.state.area_end, ..State::new(load, has_large) };
        page.set(self.place.area_at.into(), &self.state);
    }

    /// Takes on the filter and the counts of `blueprint`, and an empty buffer, if its area has room for
    /// them. Tells whether it had.
    pub(crate) fn refit(mut self, page: &mut WriteGuard<'_>, blueprint: &Blueprint<'_>) -> bool {
        self.place.rows = blueprint.filter.len() as u8;
        let has_room = self.place.filter().end + self.state.claim() <= self.area().end;
        if has_room {
            page.set(Place::at(self.index), &self.place);
            page.write(self.place.filter().start, blueprint.filter.as_bytes());
            self.note_flush(page, blueprint.load, blueprint.has_large);
        }
        has_room
    }
}
