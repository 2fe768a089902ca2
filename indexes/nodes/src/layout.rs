//! The bytes of a node. A page of zeros is not a node; numbers are little-endian.
//!
//! ```text
//! | hints | header | slots →      ← records | upper fence | lower fence | children (inner only) |
//!  32 × 4     16     8 each                                                      512 × 8
//! ```
//!
//! A node is for the keys from its lower fence up to, but not including, its upper fence. An empty
//! upper fence is no bound. What the fences share is the *prefix* of all those keys, and records leave
//! it out. A record is a [`Tag`], the key's *suffix*, and the value; slots are in key order.
//!
//! In an inner node the keys are separators, with empty values. Child `i` is for the keys from
//! separator `i - 1` up to separator `i`.
//!
//! A lookup is led to the right node, so it needs only the prefix's length and never the fences. In
//! a node of few records it reads the header, the slots right behind it, and one record. In a node of
//! many, the hints first narrow the slots to a few lines. They lie beside the header, to be fetched
//! with it and through the same entry of the TLB.

use std::ops::Range;

use tercet_access::{MAX_KEY_LEN, OverflowHandle};
use tercet_bufmgr::{PAGE_SIZE, References};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The most bytes of key and value together that a leaf holds itself: three such records fit in one.
/// The value of a longer record goes to overflow pages.
pub const MAX_INLINE_LEN: usize = 5376;

/// What is wrong with a node, to end the sentence "in page 7, ...".
pub type Flaw = &'static str;

/// Reports `flaw` unless something `holds`.
///
/// # Errors
/// The flaw.
#[inline]
pub fn ensure(holds: bool, flaw: Flaw) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(flaw) }
}

/// Bytes in a cache line.
pub(crate) const LINE: usize = 64;

pub(crate) const HINTS: usize = 32;
pub(crate) const HINTS_AT: usize = 0;
pub(crate) const HEADER_AT: usize = HINTS_AT + size_of::<Hints>();

pub(crate) const MAX_CHILDREN: usize = 512;
const CHILDREN_AT: usize = PAGE_SIZE - MAX_CHILDREN * References::WIDTH;
/// An inner node's references to its children.
pub const CHILDREN: References = References::new(CHILDREN_AT, MAX_CHILDREN);

/// The bytes that compacting must leave free, beyond those wanted. Otherwise the node is split, as
/// it would soon be compacted again.
const SLACK: usize = 1024;

const _: () = {
    assert!(size_of::<Header>() == 16 && size_of::<Slot>() == 8 && size_of::<Tag>() == 2);
    const _: () = assert!(HEADER_AT == 128 && Slot::at(0) == 144 && CHILDREN_AT == 12_288);
    assert!(HEADER_AT.is_multiple_of(LINE));
    // Any two entries fit between any fences, so a node that must split has two to split between.
    let fixed = Slot::at(0) + 2 * MAX_KEY_LEN + SLACK;
    assert!(fixed + 2 * entry_size(MAX_INLINE_LEN, 0) <= PAGE_SIZE);
    // An inner node may be asked for room for two separators at once.
    assert!(fixed + 3 * entry_size(MAX_KEY_LEN, 0) <= CHILDREN_AT);
    assert!(MAX_KEY_LEN + size_of::<OverflowHandle>() <= MAX_INLINE_LEN);
};

/// The bytes that a record and its slot take.
#[inline]
pub const fn entry_size(suffix_len: usize, value_len: usize) -> usize {
    size_of::<Slot>() + size_of::<Tag>() + suffix_len + value_len
}

/// A length or an offset within a page, for storing.
#[inline]
pub(crate) fn stored(number: usize) -> U16 {
    U16::new(number as u16)
}

/// The number of bytes that two keys start with alike.
pub fn shared_len(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).take_while(|(one, other)| one == other).count()
}

/// What a node says about itself.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(8))]
pub struct Header {
    /// The distance from the leaves.
    pub level: u8,
    pub(crate) trend: Trend,
    count: U16,
    prefix_len: U16,
    /// Where the lowest record starts.
    heap_start: U16,
    /// The bytes among the records that no slot leads to any more.
    dead: U16,
    lower_len: U16,
    upper_len: U16,
}

/// How a node can take one more entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    /// As it is.
    Free,
    /// Once its dead bytes are reclaimed.
    AfterCompacting,
    /// Only as two nodes.
    AfterSplitting,
}

impl Header {
    /// The header of an empty node between these fences.
    pub(crate) fn new(level: u8, lower: &[u8], upper: &[u8]) -> Self {
        let mut header = Self {
            level,
            prefix_len: stored(shared_len(lower, upper)),
            lower_len: stored(lower.len()),
            upper_len: stored(upper.len()),
            ..Self::new_zeroed()
        };
        header.heap_start = stored(header.upper_fence().start);
        header
    }

    /// Checks that the areas of the page are in order, which the other methods take for granted.
    #[inline]
    pub(crate) fn check(&self) -> Result<(), Flaw> {
        let (lower, upper) = (usize::from(self.lower_len), usize::from(self.upper_len));
        let is_sound = (lower.max(upper) <= MAX_KEY_LEN)
            & (self.prefix_len() <= lower)
            & (Slot::at(self.count()) <= self.heap_start.into())
            & (usize::from(self.heap_start) + self.dead() + lower + upper <= self.end())
            & (self.is_leaf() | (self.count() < MAX_CHILDREN));
        if is_sound { Ok(()) } else { Err("the header is not that of a tree node") }
    }

    /// Whether the node is on level 0.
    #[inline]
    pub fn is_leaf(&self) -> bool {
        self.level == 0
    }

    /// The number of records.
    #[inline]
    pub fn count(&self) -> usize {
        self.count.into()
    }

    /// The bytes that all keys of the node share, and its records leave out.
    #[inline]
    pub fn prefix_len(&self) -> usize {
        self.prefix_len.into()
    }

    #[inline]
    pub(crate) fn dead(&self) -> usize {
        self.dead.into()
    }

    /// Where the fences end.
    #[inline]
    pub(crate) fn end(&self) -> usize {
        if self.is_leaf() { PAGE_SIZE } else { CHILDREN_AT }
    }

    /// Where the lower fence lies. It starts with the prefix.
    #[inline]
    pub fn lower_fence(&self) -> Range<usize> {
        self.end() - usize::from(self.lower_len)..self.end()
    }

    /// Where the upper fence lies.
    #[inline]
    pub fn upper_fence(&self) -> Range<usize> {
        let end = self.lower_fence().start;
        end - usize::from(self.upper_len)..end
    }

    /// Where the records lie.
    #[inline]
    pub fn heap(&self) -> Range<usize> {
        self.heap_start.into()..self.upper_fence().start
    }

    /// The bytes between the slots and the records.
    #[inline]
    pub(crate) fn free(&self) -> usize {
        self.heap().start - Slot::at(self.count())
    }

    /// The bytes of the slots and of their records.
    #[inline]
    pub fn used(&self) -> usize {
        self.count() * size_of::<Slot>() + self.heap().len().saturating_sub(self.dead())
    }

    /// What it takes to add an entry of `size` bytes.
    #[inline]
    pub fn room_for(&self, size: usize) -> Room {
        if !self.is_leaf() && self.count() + 1 == MAX_CHILDREN {
            Room::AfterSplitting
        } else if size <= self.free() {
            Room::Free
        } else if size + SLACK <= self.free() + self.dead() {
            Room::AfterCompacting
        } else {
            Room::AfterSplitting
        }
    }

    /// Takes `len` free bytes for a record, and gives their offset.
    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> usize {
        self.heap_start = stored(self.heap().start - len);
        self.heap().start
    }

    /// Notes that `len` bytes of a record are dead.
    #[inline]
    pub(crate) fn abandon(&mut self, len: usize) {
        self.dead = stored(self.dead() + len);
    }

    #[inline]
    pub(crate) fn set_count(&mut self, count: usize) {
        self.count = stored(count);
    }
}

/// Whether a node's inserts have lately been ascending, wherever in the node that is.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Trend {
    /// How many inserts in a row have followed the one before, or [`Self::AT_TREE_END`].
    run: u8,
    /// The index just past the run's greatest key.
    next: U16,
}

impl Trend {
    /// The run began at the right edge of the tree, as that of a bulk load does.
    const AT_TREE_END: u8 = u8::MAX;

    /// Threads that draw from one sequence overtake each other a little, so near enough counts.
    #[inline]
    fn is_continued_by(self, index: usize) -> bool {
        (index..=index + 4).contains(&(usize::from(self.next) + 1))
    }

    #[inline]
    pub(crate) fn note_insert(&mut self, index: usize) {
        let (next, is_continued) = (usize::from(self.next), self.is_continued_by(index));
        let longer = self.run + u8::from((index >= next) & (self.run < Self::AT_TREE_END - 1));
        self.run = if is_continued { longer } else { 0 };
        // A latecomer leaves the run's head where it is, so descending keys soon fall out of reach.
        self.next = stored(if is_continued { index.max(next) } else { index } + 1);
    }

    /// Notes that `removed` records in front of the last insert are gone.
    #[inline]
    pub(crate) fn shift(&mut self, removed: usize) {
        self.next = stored(usize::from(self.next).saturating_sub(removed));
    }

    #[inline]
    pub(crate) fn note_removal(&mut self, index: usize) {
        self.shift((index < self.next.into()).into());
    }

    pub(crate) fn is_at_tree_end(self) -> bool {
        self.run == Self::AT_TREE_END
    }

    pub(crate) fn note_tree_end(&mut self) {
        self.run = Self::AT_TREE_END;
    }

    /// Whether an insert at `index`, among `count` records, continues a run too long for chance.
    pub(crate) fn is_ascending_at(self, index: usize, count: usize) -> bool {
        self.is_continued_by(index) && usize::from(self.run) >= (count / 2).clamp(2, 32)
    }
}

/// A record's entry in its node's sorted array.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Slot {
    /// See [`head_of`].
    pub(crate) head: U32,
    /// Where the record starts.
    pub record_at: U16,
    pub(crate) suffix_len: U16,
}

impl Slot {
    #[inline]
    pub(crate) fn new(suffix: &[u8], record_at: usize) -> Self {
        let (record_at, suffix_len) = (stored(record_at), stored(suffix.len()));
        Self { head: head_of(suffix).into(), record_at, suffix_len }
    }

    /// Where slot `index` lies.
    #[inline]
    pub const fn at(index: usize) -> usize {
        HEADER_AT + size_of::<Header>() + index * size_of::<Self>()
    }

    /// Where the key's suffix lies. The value follows it.
    #[inline]
    pub fn suffix(self) -> Range<usize> {
        let start = usize::from(self.record_at) + size_of::<Tag>();
        start..start + usize::from(self.suffix_len)
    }
}

/// Bytes in a key's head.
pub(crate) const HEAD_LEN: usize = size_of::<u32>();

/// The first bytes of a suffix, padded with zeros, as a number that sorts as they do.
#[inline]
pub fn head_of(suffix: &[u8]) -> u32 {
    match *suffix {
        [a, b, c, d, ..] => u32::from_be_bytes([a, b, c, d]),
        [a, b, c] => u32::from_be_bytes([a, b, c, 0]),
        [a, b] => u32::from_be_bytes([a, b, 0, 0]),
        [a] => u32::from_be_bytes([a, 0, 0, 0]),
        [] => 0,
    }
}

/// The start of a record: how many bytes of value it holds, and whether they are an overflow handle.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Tag(U16);

impl Tag {
    const OVERFLOW_BIT: u16 = 1 << 15;
    const OVERFLOW: Self = Self(U16::new(Self::OVERFLOW_BIT | size_of::<OverflowHandle>() as u16));

    /// Whether the record holds an overflow handle.
    #[inline]
    pub fn is_overflow(self) -> bool {
        self == Self::OVERFLOW
    }

    /// The bytes of value in the record. Any other tag with the overflow bit gives more than a page.
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "a tag is no collection")]
    pub fn len(self) -> usize {
        if self.is_overflow() { size_of::<OverflowHandle>() } else { self.0.into() }
    }
}

/// A value as a record holds it.
#[derive(Clone, Copy)]
pub struct Value<'v> {
    /// The length and the kind of the value.
    pub tag: Tag,
    /// The value itself, or its handle.
    pub bytes: &'v [u8],
}

impl<'v> Value<'v> {
    /// The value of a separator.
    pub(crate) const EMPTY: Self = Self { tag: Tag(U16::ZERO), bytes: &[] };

    /// A value that lies in its record.
    #[inline]
    pub fn inline(bytes: &'v [u8]) -> Self {
        Self { tag: Tag(stored(bytes.len())), bytes }
    }

    /// A value that lies on overflow pages.
    #[inline]
    pub fn overflow(handle: &'v OverflowHandle) -> Self {
        Self { tag: Tag::OVERFLOW, bytes: handle.as_bytes() }
    }

    /// The overflow handle, if that is what the record holds.
    pub fn handle(self) -> Option<OverflowHandle> {
        OverflowHandle::read_from_bytes(self.bytes).ok().filter(|_| self.tag.is_overflow())
    }
}

/// A record's place in its node.
#[derive(Clone, Copy)]
pub struct Record {
    pub(crate) index: usize,
    /// Its slot.
    pub slot: Slot,
    /// The length and the kind of the value.
    pub tag: Tag,
}

impl Record {
    /// Where the value lies.
    #[inline]
    pub fn value(self) -> Range<usize> {
        let start = self.slot.suffix().end;
        start..start + self.tag.len()
    }

    /// Where the whole record lies.
    #[inline]
    pub fn bytes(self) -> Range<usize> {
        self.slot.record_at.into()..self.value().end
    }

    /// Checks that the record lies among the node's records.
    #[inline]
    pub(crate) fn check(self, header: &Header) -> Result<Self, Flaw> {
        let (bytes, heap) = (self.bytes(), header.heap());
        let is_inside = heap.start <= bytes.start && bytes.end <= heap.end;
        if is_inside { Ok(self) } else { Err("a record lies outside the node's heap") }
    }
}

/// The heads of evenly spaced slots, and `u32::MAX` past the last slot. Only a node of more than
/// [`HINTS`] records keeps them.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Hints([U32; HINTS]);

impl Hints {
    #[inline]
    pub(crate) fn are_kept(count: usize) -> bool {
        count > HINTS
    }

    /// Hint `i` is the head of slot `(i + 1) * spacing`.
    #[inline]
    pub(crate) fn spacing(count: usize) -> usize {
        count / (HINTS + 1) + 1
    }

    /// Samples again the slots from `first_slot` on.
    #[inline]
    pub(crate) fn refresh(
        &mut self,
        count: usize,
        first_slot: usize,
        slot: impl Fn(usize) -> Slot,
    ) {
        let spacing = Self::spacing(count);
        for hint in first_slot.saturating_sub(1) / spacing..HINTS {
            let index = (hint + 1) * spacing;
            self.0[hint] = if index < count { slot(index).head } else { U32::MAX_VALUE };
        }
    }

    /// The slots outside of which all heads differ from `head`.
    #[inline(always)]
    pub(crate) fn narrow(&self, count: usize, head: u32) -> Range<usize> {
        // Counting all hints takes a few vector instructions, and no branch.
        let (mut below, mut up_to) = (0, 0);
        for hint in self.0.iter().map(|hint| hint.get()) {
            below += u32::from(hint < head);
            up_to += u32::from(hint <= head);
        }
        let (below, up_to) = (below as usize, up_to as usize);
        let slot = |hints: usize| (hints * Self::spacing(count)).min(count);
        slot(below)..slot(up_to + 1)
    }
}
