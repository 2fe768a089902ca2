//! Reading and searching a node optimistically.
//!
//! Until the page has been validated, any byte may be garbage. The header is read once and checked,
//! and every loop here is bounded by it, so garbage leads to a wrong answer and nothing worse.

use std::cmp::Ordering;
use std::hint::select_unpredictable;
use std::ops::Range;

use tercet_access::{OverflowHandle, Part};
use tercet_bufmgr::{Access, Attempt, BufferManager, PAGE_SIZE, ReadGuard};

use crate::layout::{
    CHILDREN, HEAD_LEN, HEADER_AT, HINTS_AT, Header, Hints, LINE, Record, Slot, head_of,
};

/// The children that a walk along a level reads from SSD together.
pub const READ_AHEAD: usize = 32;

/// What an entry of the TLB covers where there are no huge pages, as often under a hypervisor.
const MEMORY_PAGE: usize = 4096;

/// The most lines in a row that are worth asking for: past them, the CPU reads ahead by itself.
const LINES_AT_ONCE: usize = 8;

/// The most slots that hints leave for a key whose head is unlike the others.
const SLOTS_AT_ONCE: usize = 40;

/// A node that is being read. Its calls fail as those of its guard do.
#[derive(Clone)]
pub struct Node<'a> {
    /// Its page.
    pub page: ReadGuard<'a>,
    /// Its header, which has been checked.
    pub header: Header,
    /// A guess at the records in each leaf below; zero if there is none.
    pub leaf_count: u16,
}

/// A key, as a search in one node needs it.
#[derive(Clone, Copy)]
pub struct Probe<'k> {
    /// The key, less the node's prefix.
    pub suffix: &'k [u8],
    head: u32,
}

impl<'a> Node<'a> {
    /// The node that is on `page`.
    #[inline(always)]
    pub fn new(page: ReadGuard<'a>) -> Attempt<Self> {
        let node = Self { header: page.get(HEADER_AT), page, leaf_count: 0 };
        node.check(node.header.level)?;
        Ok(node)
    }

    /// Becomes the child that is on `page`.
    #[inline(never)]
    pub(crate) fn enter(&mut self, page: ReadGuard<'a>) -> Attempt<()> {
        self.page = page;
        if Hints::are_kept(self.leaf_count.into()) {
            self.page.prefetch_range(HINTS_AT..Slot::at(0));
        }
        self.read_child_header()
    }

    /// Becomes child `index` if its reference is swizzled, and tells whether it was.
    #[inline(always)]
    pub(crate) fn descend_swizzled(&mut self, index: usize, for_leaf: Access) -> Attempt<bool> {
        let access = self.child_access(for_leaf);
        if !self.page.descend_swizzled(CHILDREN, index, access)? {
            return Ok(false);
        }
        self.read_child_header().map(|()| true)
    }

    #[inline(always)]
    fn read_child_header(&mut self) -> Attempt<()> {
        let level = self.header.level.wrapping_sub(1);
        self.header = self.page.get(HEADER_AT);
        self.check(level)
    }

    /// Checks the header. Since levels must fall, no descent can go in a circle.
    #[inline(always)]
    fn check(&self, level: u8) -> Attempt<()> {
        if self.header.level != level {
            return Err(self.page.reject("the node's level does not match its parent's"));
        }
        self.header.check().map_err(|flaw| self.page.reject(flaw))
    }

    /// How to load a child: an inner node whole, so that it can swizzle, and a leaf as `for_leaf`.
    #[inline]
    pub(crate) fn child_access(&self, for_leaf: Access) -> Access {
        if self.header.level == 1 { for_leaf } else { Access::Whole }
    }

    /// Asks the CPU for child `index`'s latch, header and hints, so that the three misses overlap.
    #[inline(always)]
    pub(crate) fn prefetch_child(&self, index: usize) {
        self.page.prefetch_child(CHILDREN, index, [HEADER_AT, HINTS_AT, HINTS_AT + LINE]);
    }

    /// Asks the CPU for leaf `index`'s latch, header and hints, and for a line in each of its other
    /// memory pages. A record is in one of those, and finding where it lies takes as long as a miss.
    #[inline(always)]
    pub fn prefetch_leaf(&self, index: usize) {
        const _: () = assert!(PAGE_SIZE == 4 * MEMORY_PAGE);
        let others = [MEMORY_PAGE, 2 * MEMORY_PAGE, 3 * MEMORY_PAGE];
        self.page.prefetch_child(
            CHILDREN,
            index,
            [HEADER_AT, HINTS_AT, HINTS_AT + LINE].into_iter().chain(others),
        );
    }

    /// Asks the CPU for the slots where `key` would be in leaf `index`, if that had the usual number of
    /// keys, evenly spread. A good guess spares one of a lookup's three misses in a row.
    #[inline(always)]
    pub fn prefetch_likely_slots(&self, index: usize, key: &[u8]) {
        let count = usize::from(self.leaf_count);
        if self.header.level != 1
            || !Hints::are_kept(count)
            || !(1..self.header.count()).contains(&index)
        {
            return;
        }
        let (low, high) = (self.slot(index - 1).head.get(), self.slot(index).head.get());
        let scaled = u64::from(self.probe(key).head.wrapping_sub(low)) * count as u64;
        if let Some(slot) = scaled.checked_div(high.wrapping_sub(low).into()) {
            let first = Slot::at(slot as usize) - 2 * LINE;
            self.page.prefetch_child(
                CHILDREN,
                index,
                [0, 1, 2, 3, 4].map(|line| first + line * LINE),
            );
        }
    }

    /// Child `index`. Reaching it validates this node.
    pub(crate) fn child(&self, index: usize, for_leaf: Access) -> Attempt<Self> {
        let mut child = self.clone();
        child.descend(index, for_leaf).map(|()| child)
    }

    /// Becomes child `index`, which validates this node.
    #[inline(always)]
    pub fn descend(&mut self, index: usize, for_leaf: Access) -> Attempt<()> {
        if self.header.level == 1 {
            self.prefetch_leaf(index);
        }
        if self.descend_swizzled(index, for_leaf)? {
            Ok(())
        } else {
            self.descend_by_id(index, for_leaf)
        }
    }

    #[inline(never)]
    fn descend_by_id(&mut self, index: usize, for_leaf: Access) -> Attempt<()> {
        self.enter(self.page.follow(CHILDREN, index, self.child_access(for_leaf))?)
    }

    /// If child `index` is on level 0 and only on SSD, reads it with the first few of `next`.
    pub(crate) fn read_ahead(
        &self,
        manager: &BufferManager,
        index: usize,
        next: impl Iterator<Item = usize>,
    ) -> Attempt<()> {
        let id = |index| self.page.child(CHILDREN, index);
        if self.header.level == 1 && id(index).is_some_and(|id| !manager.is_cached(id)) {
            let ids: Vec<_> =
                [index].into_iter().chain(next).take(READ_AHEAD).filter_map(id).collect();
            self.page.validate()?;
            manager.load_many(&ids, Access::Scan)?;
        }
        Ok(())
    }

    /// Slot `index`.
    #[inline(always)]
    pub fn slot(&self, index: usize) -> Slot {
        self.page.get(Slot::at(index))
    }

    /// Record `index`, whose bytes are checked to be among the node's records.
    #[inline(always)]
    pub fn record(&self, index: usize) -> Attempt<Record> {
        let slot = self.slot(index);
        let record = Record { index, slot, tag: self.page.get(slot.record_at.into()) };
        record.check(&self.header).map_err(|flaw| self.page.reject(flaw))
    }

    /// The record's overflow handle, if it has one.
    #[inline]
    pub fn handle(&self, record: Record) -> Option<OverflowHandle> {
        record.tag.is_overflow().then(|| self.page.get(record.value().start))
    }

    /// The probe for a key that has the node's prefix, as all do that a descent brings here.
    #[inline(always)]
    pub fn probe<'k>(&self, key: &'k [u8]) -> Probe<'k> {
        let suffix = key.get(self.header.prefix_len()..).unwrap_or_default();
        Probe { suffix, head: head_of(suffix) }
    }

    /// The index of a key that has the node's prefix, or else the index that it would get.
    #[inline(always)]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let probe = self.probe(key);
        let slots = self.narrow(probe);
        self.search_among(probe, self.skip_smaller_heads(probe, slots.clone())..slots.end)
    }

    /// The end of a [`search`](Self::search), for `slots` that start at the first with the key's head.
    #[inline(always)]
    pub fn search_among(&self, probe: Probe<'_>, mut slots: Range<usize>) -> Result<usize, usize> {
        // That slot is nearly always the only one with this head.
        let mut index = slots.start;
        while !slots.is_empty() {
            match self.compare(index, probe) {
                Ordering::Less => slots.start = index + 1,
                Ordering::Equal => return Ok(index),
                Ordering::Greater => slots.end = index,
            }
            index = slots.start.midpoint(slots.end);
        }
        Err(slots.start)
    }

    /// The record of a key that has the node's prefix. If all of its value is `wanted`, the CPU is asked for
    /// that together with the key, taking the record to be of the node's mean length.
    #[inline(always)]
    pub fn find(&self, key: &[u8], wanted: Part) -> Attempt<Option<Record>> {
        let (probe, count) = (self.probe(key), self.header.count());
        let mut slots = self.narrow(probe);
        slots.start = self.skip_smaller_heads(probe, slots.clone());
        if wanted == Part::ALL && !slots.is_empty() && self.header.heap().len() > count * LINE {
            let start = usize::from(self.slot(slots.start).record_at);
            self.prefetch(start..start + self.header.heap().len() / count);
        }
        self.search_among(probe, slots).ok().map(|index| self.record(index)).transpose()
    }

    /// The number of records before a key that has the node's prefix; with `inclusive`, its own too.
    #[inline(always)]
    pub fn rank(&self, key: &[u8], inclusive: bool) -> usize {
        self.search(key).map_or_else(|index| index, |index| index + usize::from(inclusive))
    }

    /// Like [`rank`](Self::rank), for any key.
    #[inline]
    pub fn rank_of_any(&self, key: &[u8], inclusive: bool) -> usize {
        let len = self.header.prefix_len();
        match self.page.compare(self.header.lower_fence().start, len, &key[..len.min(key.len())]) {
            Ordering::Greater => 0,
            Ordering::Equal => self.rank(key, inclusive),
            Ordering::Less => self.header.count(),
        }
    }

    /// Whether `key` lies between the fences.
    #[inline(always)]
    pub fn covers(&self, key: &[u8]) -> bool {
        let (lower, upper) = (self.header.lower_fence(), self.header.upper_fence());
        self.page.compare(lower.start, lower.len(), key).is_le()
            && (upper.is_empty() || self.page.compare(upper.start, upper.len(), key).is_gt())
    }

    /// The child for a key.
    #[inline(always)]
    pub fn route(&self, key: &[u8]) -> usize {
        self.rank(key, true)
    }

    /// The slots that the hints leave for a key. The CPU is asked for them and their children at once.
    #[inline(always)]
    pub fn narrow(&self, probe: Probe<'_>) -> Range<usize> {
        let count = self.header.count();
        if !Hints::are_kept(count) && self.header.is_leaf() {
            self.prefetch(Slot::at(0)..Slot::at(count));
            return 0..count;
        }
        let slots = if Hints::are_kept(count) {
            self.page.get::<Hints>(HINTS_AT).narrow(count, probe.head)
        } else {
            0..count
        };
        self.page.prefetch_range(
            Slot::at(slots.start)..Slot::at(slots.end.min(slots.start + SLOTS_AT_ONCE)),
        );
        if !self.header.is_leaf() {
            self.prefetch(CHILDREN.offset_of(slots.start)..CHILDREN.offset_of(slots.end) + 1);
        }
        slots
    }

    /// Asks the CPU for the first few lines of `bytes`.
    #[inline(always)]
    pub fn prefetch(&self, bytes: Range<usize>) {
        let first = bytes.start / LINE;
        for line in first..bytes.end.div_ceil(LINE).min(first + LINES_AT_ONCE) {
            self.page.prefetch(line * LINE);
        }
    }

    /// The first of `slots` whose head is not below the key's: a binary search without branches.
    #[inline(always)]
    pub fn skip_smaller_heads(&self, probe: Probe<'_>, slots: Range<usize>) -> usize {
        let (mut first, mut len) = (slots.start, slots.len());
        while len > 0 {
            let half = len / 2;
            let is_below = self.slot(first + half).head.get() < probe.head;
            first = select_unpredictable(is_below, first + (len - half), first);
            len = half;
        }
        first
    }

    /// How key `index` sorts against the probe's.
    #[inline(always)]
    fn compare(&self, index: usize, probe: Probe<'_>) -> Ordering {
        let slot = self.slot(index);
        let suffix = slot.suffix();
        if slot.head.get() != probe.head {
            slot.head.get().cmp(&probe.head)
        } else if suffix.len().min(probe.suffix.len()) <= HEAD_LEN {
            // One is all in its head, and so is a prefix of the other.
            suffix.len().cmp(&probe.suffix.len())
        } else {
            self.page.compare(suffix.start, suffix.len(), probe.suffix)
        }
    }
}
