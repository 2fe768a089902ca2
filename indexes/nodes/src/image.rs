//! A node in private memory, on the stack.
//!
//! Splitting, merging and compacting copy nodes out, build the new ones beside them, and only then
//! install those, which cannot fail. So an error, or damage, leaves the tree as it was. An image is
//! always a sound node: it is checked when it is copied out.

use std::ops::Range;

use tercet_access::MAX_KEY_LEN;
use tercet_bufmgr::{PAGE_SIZE, Page, PageId, WriteGuard};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::layout::{
    CHILDREN, Flaw, HEADER_AT, HINTS_AT, Header, Hints, MAX_CHILDREN, MAX_INLINE_LEN, Record, Room,
    Slot, Tag, Value, ensure, entry_size, head_of, shared_len,
};

/// A sound node in private memory.
pub struct Image {
    /// Its header.
    pub header: Header,
    /// The slots, records and fences, where they lie in the page.
    bytes: [u8; PAGE_SIZE],
    children: [Option<PageId>; MAX_CHILDREN],
}

impl Image {
    /// An empty node between these fences.
    pub(crate) fn new(level: u8, lower: &[u8], upper: &[u8]) -> Self {
        let mut image = Self::blank(Header::new(level, lower, upper));
        image.bytes[image.header.lower_fence()].copy_from_slice(lower);
        image.bytes[image.header.upper_fence()].copy_from_slice(upper);
        image
    }

    /// A copy of the node on `page`.
    pub(crate) fn of(page: &Page<'_>) -> Result<Self, Flaw> {
        let header: Header = page.get(HEADER_AT);
        header.check()?;
        let mut image = Self::blank(header);
        for area in image.areas() {
            page.read(area.start, &mut image.bytes[area]);
        }
        for index in 0..image.child_count() {
            image.children[index] = Some(page.child(CHILDREN, index).ok_or("a child is missing")?);
        }
        image.check()?;
        let hints_match = image.hints().is_none_or(|hints| hints == page.get(HINTS_AT));
        ensure(hints_match, "the hints do not match the slots").map(|()| image)
    }

    fn blank(header: Header) -> Self {
        Self { header, bytes: [0; PAGE_SIZE], children: [None; MAX_CHILDREN] }
    }

    /// Replaces all that is on `page` with this node.
    pub(crate) fn install(&self, page: &mut WriteGuard<'_>) {
        page.reset();
        page.set(HEADER_AT, &self.header);
        for area in self.areas() {
            page.write(area.start, &self.bytes[area]);
        }
        for (index, child) in self.children().enumerate() {
            page.set_child(CHILDREN, index, Some(child));
        }
        if let Some(hints) = self.hints() {
            page.set(HINTS_AT, &hints);
        }
    }

    pub(crate) fn lower(&self) -> &[u8] {
        &self.bytes[self.header.lower_fence()]
    }

    pub(crate) fn upper(&self) -> &[u8] {
        &self.bytes[self.header.upper_fence()]
    }

    pub(crate) fn prefix(&self) -> &[u8] {
        &self.lower()[..self.header.prefix_len()]
    }

    /// Whether `key` lies between the fences.
    pub(crate) fn covers(&self, key: &[u8]) -> bool {
        self.lower() <= key && (self.upper().is_empty() || key < self.upper())
    }

    pub(crate) fn suffix(&self, index: usize) -> &[u8] {
        &self.bytes[self.slot(index).suffix()]
    }

    /// The value of record `index`.
    pub fn value(&self, index: usize) -> Value<'_> {
        let record = self.record(index);
        Value { tag: record.tag, bytes: &self.bytes[record.value()] }
    }

    /// The children in order; none, in a leaf.
    pub(crate) fn children(&self) -> impl Iterator<Item = PageId> {
        self.children[..self.child_count()].iter().flatten().copied()
    }

    /// The hints that the node should have.
    fn hints(&self) -> Option<Hints> {
        Hints::are_kept(self.header.count()).then(|| {
            let mut hints = Hints::new_zeroed();
            hints.refresh(self.header.count(), 0, |index| self.slot(index));
            hints
        })
    }

    /// A node between other fences, with this one's `records` and the children around them.
    pub(crate) fn part(
        &self,
        lower: &[u8],
        records: Range<usize>,
        upper: &[u8],
    ) -> Result<Self, Flaw> {
        let mut part = Self::new(self.header.level, lower, upper);
        part.extend(self, records).map(|()| part)
    }

    /// A node that ends at `upper`, with this one's records and the first `count` of its right sibling's.
    pub(crate) fn join(&self, right: &Self, count: usize, upper: &[u8]) -> Result<Self, Flaw> {
        if self.upper().is_empty() || self.upper() != right.lower() {
            return Err("the lower fence is not the left sibling's upper fence");
        }
        let mut joined = self.part(self.lower(), 0..self.header.count(), upper)?;
        if !joined.header.is_leaf() {
            joined.push_separator(right.lower())?;
        }
        joined.extend(right, 0..count).map(|()| joined)
    }

    /// Appends `records` of another node, and the children around them.
    fn extend(&mut self, source: &Self, records: Range<usize>) -> Result<(), Flaw> {
        let first = self.header.count();
        for index in records.clone() {
            let record = source.record(index);
            let bytes = &source.bytes[record.slot.suffix().start..record.value().end];
            self.push(source.prefix(), bytes, record.tag)?;
        }
        if !self.header.is_leaf() {
            self.children[first..=self.header.count()]
                .copy_from_slice(&source.children[records.start..=records.end]);
        }
        Ok(())
    }

    /// Appends a separator. Its children are set apart from it.
    pub(crate) fn push_separator(&mut self, separator: &[u8]) -> Result<(), Flaw> {
        self.push(&[], separator, Value::EMPTY.tag)
    }

    pub(crate) fn set_child(&mut self, index: usize, child: PageId) {
        self.children[index] = Some(child);
    }

    /// Appends the record whose key and value are `start` followed by `rest`. The key lies between the
    /// fences, and the value is all in `rest`.
    #[inline(always)]
    fn push(&mut self, start: &[u8], rest: &[u8], tag: Tag) -> Result<(), Flaw> {
        let prefix_len = self.header.prefix_len();
        let rest = &rest[prefix_len.saturating_sub(start.len())..];
        let start = start.get(prefix_len..).unwrap_or_default();
        let suffix_len = start.len() + rest.len() - tag.len();
        let size = entry_size(suffix_len, tag.len());
        if self.header.room_for(size) != Room::Free {
            return Err("the records take more room than the header says");
        }

        let record_at = self.header.take(size - size_of::<Slot>());
        let (head, bytes) = self.bytes[record_at..].split_at_mut(size_of::<Tag>());
        head.copy_from_slice(tag.as_bytes());
        bytes[start.len()..][..rest.len()].copy_from_slice(rest);
        let slot = if start.is_empty() {
            Slot::new(&rest[..suffix_len], record_at)
        } else {
            bytes[..start.len()].copy_from_slice(start);
            Slot::new(&bytes[..suffix_len], record_at)
        };
        let index = self.header.count();
        self.bytes[Slot::at(index)..Slot::at(index + 1)].copy_from_slice(slot.as_bytes());
        self.header.set_count(index + 1);
        Ok(())
    }

    /// Checks everything that the node can say about itself.
    fn check(&self) -> Result<(), Flaw> {
        let (header, prefix_len) = (&self.header, self.header.prefix_len());
        ensure(self.covers(self.lower()), "the fences are out of order")?;
        ensure(
            prefix_len == shared_len(self.lower(), self.upper()),
            "the prefix is not the fences'",
        )?;

        let mut live = 0;
        let mut previous = &self.lower()[prefix_len..];
        for index in 0..header.count() {
            let record = self.record(index).check(header)?;
            let (suffix, key_len) = (self.suffix(index), prefix_len + record.slot.suffix().len());
            let longest_value =
                if header.is_leaf() { MAX_INLINE_LEN.saturating_sub(key_len) } else { 0 };
            ensure(
                key_len <= MAX_KEY_LEN && record.tag.len() <= longest_value,
                "a record is too long",
            )?;
            ensure(record.slot.head.get() == head_of(suffix), "a key's head is not the key's")?;
            let may_equal_fence = index == 0 && header.is_leaf();
            ensure(
                head_of(previous) < head_of(suffix)
                    || previous < suffix
                    || may_equal_fence && previous == suffix,
                "keys are out of order",
            )?;
            live += record.bytes().len();
            previous = suffix;
        }
        let is_below_fence = self.upper().is_empty() || previous < &self.upper()[prefix_len..];
        ensure(is_below_fence, "a key is past the upper fence")?;
        ensure(live + header.dead() == header.heap().len(), "the records do not add up to the heap")
    }

    fn child_count(&self) -> usize {
        if self.header.is_leaf() { 0 } else { self.header.count() + 1 }
    }

    /// Where the slots lie, and where the records and the fences.
    fn areas(&self) -> [Range<usize>; 2] {
        [Slot::at(0)..Slot::at(self.header.count()), self.header.heap().start..self.header.end()]
    }

    fn slot(&self, index: usize) -> Slot {
        self.get(Slot::at(index))
    }

    fn record(&self, index: usize) -> Record {
        let slot = self.slot(index);
        Record { index, slot, tag: self.get(slot.record_at.into()) }
    }

    /// The value at `offset`; zeros, if that is outside the page.
    fn get<T: FromBytes + Immutable>(&self, offset: usize) -> T {
        let bytes = self.bytes.get(offset..).unwrap_or_default();
        T::read_from_prefix(bytes).map_or_else(|_| T::new_zeroed(), |(value, _)| value)
    }
}
