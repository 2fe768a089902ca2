//! Sorting a leaf, and building one from sorted records.
//!
//! Both start from a private copy and end with stores that cannot fail. So an error, or damage,
//! leaves the tree as it was.

use std::ops::{Add, Sub};

use tercet_bufmgr::{PAGE_SIZE, Page, WriteGuard};
use tercet_records::{Block, Hasher};
use zerocopy::little_endian::U16;
use zerocopy::{FromZeros, IntoBytes};

use super::{
    BUCKETS_AT, Bucket, Header, MAGIC, SLOTS, USUAL_SLOTS, bucket_at, buckets_for, stored,
};
use crate::entry::{self, Entry, Kind, Ranked, walk};
use crate::key::Key;
use crate::{Sound, ensure};

/// The keys for each block of a filter by the time it is built anew: 6.4 bits a key. Filters must stay
/// in DRAM, and a false positive costs only what every lookup would cost without them.
const KEYS_PER_BLOCK: usize = 40;

/// A leaf is sorted again once the changes are this fraction of the records that it has room for.
const ALLOWANCE_SHARE: usize = 6;
const MIN_ALLOWANCE: usize = 12;

const _: () = assert!(Load { records: 3, bytes: 3 * entry::MAX_SIZE }.weight() <= Load::CAPACITY);

/// How much some records are.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Load {
    pub(crate) records: usize,
    pub(crate) bytes: usize,
}

impl Load {
    /// The weight that a leaf holds.
    pub(crate) const CAPACITY: usize = PAGE_SIZE - BUCKETS_AT;

    /// One record of `size` bytes.
    #[inline]
    pub(crate) fn one(size: usize) -> Self {
        Self { records: 1, bytes: size }
    }

    pub(crate) fn of(records: &[Ranked<'_>]) -> Self {
        Self {
            records: records.len(),
            bytes: records.iter().map(|record| record.entry.size()).sum(),
        }
    }

    /// The bytes that the records take in a leaf, with their buckets and their order.
    #[inline]
    pub(crate) const fn weight(self) -> usize {
        let buckets = self.records.div_ceil(USUAL_SLOTS);
        self.bytes + self.records * size_of::<U16>() + buckets * size_of::<Bucket>()
    }

    /// The mean size of a record; zero if there is none.
    #[inline]
    pub(crate) fn mean(self) -> usize {
        self.bytes.checked_div(self.records).unwrap_or(0)
    }

    /// The buckets for a leaf that has these records, and fills up with more of their size.
    fn buckets(self) -> usize {
        let without_buckets = self.bytes + self.records * size_of::<U16>();
        let for_as_many = self.records * size_of::<Bucket>() / USUAL_SLOTS;
        let when_full = self.records * Self::CAPACITY / (without_buckets + for_as_many).max(1);
        let most = Self::CAPACITY.saturating_sub(without_buckets) / size_of::<Bucket>();
        when_full.div_ceil(USUAL_SLOTS).min(most).max(self.records.div_ceil(USUAL_SLOTS))
    }
}

impl Add for Load {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self { records: self.records + other.records, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Load {
    type Output = Self;

    /// Stops at nothing, which only the counts of a damaged Mnode can go below.
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self {
            records: self.records.saturating_sub(other.records),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

/// A leaf's records and order, in private memory.
pub(crate) struct Copied {
    header: Header,
    /// The page up to the end of its records, with zeros for what lies before them.
    heap: Vec<u8>,
    order: Vec<U16>,
}

impl Copied {
    pub(crate) fn of(page: &Page<'_>, header: Header) -> Self {
        let (start, end) = (bucket_at(header.buckets()), header.tail().end);
        let mut heap = Vec::with_capacity(end);
        heap.resize(start, 0);
        page.append_to(start, end - start, &mut heap);
        let mut order = vec![U16::ZERO; header.sorted()];
        page.read(header.order().start, order.as_mut_bytes());
        Self { header, heap, order }
    }

    /// Appends the live records: those of the order, and then those of the tail.
    pub(crate) fn live<'c>(&'c self, records: &mut Vec<Ranked<'c>>) -> Sound<()> {
        let (first, tail_at) = (records.len(), self.header.tail().start);
        records.reserve(self.header.buckets() * SLOTS);
        let sorted = self.heap.get(..tail_at).unwrap_or_default();
        for &at in &self.order {
            let (spot, entry) = Entry::parse(sorted, at.into())?;
            if !spot.is_dead {
                records.push(Ranked::new(entry, spot.at));
            }
        }
        walk(&self.heap, tail_at, |spot, entry| {
            if !spot.is_dead {
                records.push(Ranked::new(entry, spot.at));
            }
        })?;
        let has_tombstone = records[first..].iter().any(|record| record.entry.is_tombstone());
        ensure(!has_tombstone, "a leaf has a tombstone")
    }

    /// Checks that the order has, by key, every live record that is not in the tail.
    pub(crate) fn check_order(&self) -> Sound<()> {
        let sorted = self.heap.get(..self.header.tail().start).unwrap_or_default();
        let mut unlisted = Vec::new();
        walk(sorted, bucket_at(self.header.buckets()), |spot, _| unlisted.push(spot))?;
        let mut previous = None;
        for &at in &self.order {
            let index = unlisted.binary_search_by_key(&at.into(), |spot| spot.at);
            let spot = &mut unlisted[index.map_err(|_| "the order names no record")?];
            spot.is_dead = true;
            let key = Some(&sorted[spot.key()]);
            ensure(std::mem::replace(&mut previous, key) < key, "keys are out of order")?;
        }
        ensure(unlisted.iter().all(|spot| spot.is_dead), "the order lacks a record")
    }
}

/// Sorted records that are to be a leaf's, and what its Mnode will say about them.
pub(crate) struct Blueprint<'r> {
    records: &'r [Ranked<'r>],
    keys: Vec<Key<'r>>,
    allowance: usize,
    pub(crate) load: Load,
    pub(crate) buckets: usize,
    pub(crate) has_large: bool,
    pub(crate) filter: Vec<Block>,
}

impl<'r> Blueprint<'r> {
    /// For a new leaf, which the records must fit. No records need no leaf, and have no buckets.
    pub(crate) fn for_new_leaf(hasher: &Hasher, records: &'r [Ranked<'r>]) -> Self {
        let load = Load::of(records);
        Self::new(hasher, records, load, load.buckets())
    }

    /// For the leaf of `header`, which has these records already.
    pub(crate) fn for_sorting(
        hasher: &Hasher,
        records: &'r [Ranked<'r>],
        header: &Header,
    ) -> Sound<Self> {
        ensure(header.has_room(0, records.len()), "the leaf has more records than room for them")?;
        Ok(Self::new(hasher, records, Load::of(records), header.buckets()))
    }

    fn new(hasher: &Hasher, records: &'r [Ranked<'r>], load: Load, buckets: usize) -> Self {
        let slots = buckets * USUAL_SLOTS;
        let allowance =
            (slots / ALLOWANCE_SHARE).min(slots.saturating_sub(load.records)).max(MIN_ALLOWANCE);
        let rows = (load.records + allowance).div_ceil(KEYS_PER_BLOCK).max(2);
        let keys: Vec<_> =
            records.iter().map(|record| Key::new(hasher, record.entry.key)).collect();
        let mut filter = vec![Block::default(); rows];
        keys.iter().for_each(|key| key.probe(rows).add_to(&mut filter));
        let has_large = records.iter().any(|record| record.entry.kind == Kind::Large);
        Self { records, keys, allowance, load, buckets, has_large, filter }
    }

    /// Replaces all that is on `page` with the new leaf.
    pub(crate) fn install(&self, page: &mut WriteGuard<'_>) {
        page.reset();
        let mut buckets = vec![Bucket::new_zeroed(); self.buckets];
        let mut order = Vec::with_capacity(self.records.len());
        let mut at = bucket_at(self.buckets);
        for (record, key) in self.records.iter().zip(&self.keys) {
            // There are more slots than records, so some bucket admits it.
            buckets_for(key, self.buckets).any(|index| buckets[index].admit(key.fingerprint(), at));
            order.push(stored(at));
            at = record.entry.write(page, at);
        }
        page.write(BUCKETS_AT, buckets.as_bytes());
        self.store_order(page, &order, at);
    }

    /// Gives the leaf that has these records a new order, which leaves it no tail.
    pub(crate) fn sort(&self, leaf: &mut super::Latched<'_>) {
        let order: Vec<_> = self.records.iter().map(|record| stored(record.age)).collect();
        self.store_order(&mut leaf.page, &order, leaf.header.tail().end);
    }

    fn store_order(&self, page: &mut WriteGuard<'_>, order: &[U16], end: usize) {
        let header = Header {
            magic: MAGIC,
            buckets: stored(self.buckets),
            sorted: stored(order.len()),
            tail_at: stored(end),
            end: stored(end),
            changes: U16::ZERO,
            allowance: stored(self.allowance),
        };
        page.write(header.order().start, order.as_bytes());
        page.set(0, &header);
    }
}
