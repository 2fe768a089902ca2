//! A segment: one page of 60 buckets and 4 stash buckets, each of 14 records in 256 bytes.
//!
//! A record lies in its [`Home`] bucket, or as a *guest* in the next one, or else in the stash, in
//! which case its home says so. All that a search needs to know of a bucket is in its first cache
//! line. Nothing here validates: what an optimistic reader finds counts only once it has.

use std::hint::select_unpredictable;
use std::mem::offset_of;

use tercet_bufmgr::{PAGE_SIZE, Page, PageId, WriteGuard};
use tercet_records::{Hasher, Placed, Record, equal_bytes, scale};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::place::Span;

const SLOTS: usize = 14;
const HOMES: usize = 60;
const BUCKETS: usize = HOMES + 4;

/// The most records in a segment.
pub(crate) const CAPACITY: usize = BUCKETS * SLOTS;

/// The records that a stash bucket takes.
pub(crate) const STASH_BUCKET: u32 = SLOTS as u32;

const ALL_SLOTS: u32 = (1 << SLOTS) - 1;
const LINE: usize = 64;

/// Set in the fingerprint of a guest. A search compares this bit too, so it tells keys apart as well
/// as an eighth bit of the hash would.
const GUEST: u8 = 0x80;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Bucket {
    /// Zero for an empty slot.
    fingerprints: [u8; SLOTS],
    /// A stash bucket has one of the segment's [`Note`]s here instead.
    overflow: Overflow,
    tags: [u8; SLOTS],
    /// The key word and the value word of each record.
    words: [[u64; 2]; SLOTS],
}

const _: () = assert!(size_of::<Bucket>() == 256 && size_of::<[Bucket; BUCKETS]>() == PAGE_SIZE);
const _: () = assert!(offset_of!(Bucket, tags) == 18 && offset_of!(Bucket, words) == 32);

/// Where else the records of a home are.
#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Overflow {
    /// Overflow fingerprints: the [marks](Home::mark) of records in the stash, or zeros.
    marks: [u8; 3],
    /// The number of those that found no room for a mark, and [`Self::CHAINED`].
    unmarked: u8,
}

impl Overflow {
    /// Records may be in the next page of the segment's chain.
    const CHAINED: u8 = 0x80;

    fn is_chained(self) -> bool {
        self.unmarked & Self::CHAINED != 0
    }

    fn unmarked(self) -> u8 {
        self.unmarked & !Self::CHAINED
    }

    fn may_be_in(self, home: Home, stash: usize) -> bool {
        self.unmarked() > 0 || self.marks.contains(&home.mark(stash))
    }

    fn add(&mut self, mark: u8) {
        match self.marks.iter_mut().find(|known| **known == 0) {
            Some(free) => *free = mark,
            None => self.unmarked = self.unmarked.saturating_add(1),
        }
    }

    /// Equal marks stand for each other: if this one was another record's, that is now the unmarked one.
    fn remove(&mut self, mark: u8) {
        match self.marks.iter_mut().find(|known| **known == mark) {
            Some(known) => *known = 0,
            None => self.unmarked -= self.unmarked().min(1),
        }
    }
}

/// The four numbers that a segment keeps about itself.
#[derive(Clone, Copy)]
pub(crate) enum Note {
    /// Its [`Span`].
    Span = 0,
    /// The next page of its chain, or zero.
    Next = 1,
    /// The number of pages before it in its chain.
    Ordinal = 2,
    /// In an overflow page, the records that it has ever taken.
    Arrivals = 3,
}

impl Note {
    #[inline]
    pub(crate) fn get(self, page: &Page<'_>) -> u32 {
        page.get(overflow_at(HOMES + self as usize))
    }

    pub(crate) fn set(self, page: &mut WriteGuard<'_>, number: u32) {
        page.set(overflow_at(HOMES + self as usize), &number);
    }
}

pub(crate) fn span(page: &Page<'_>) -> Span {
    Span(Note::Span.get(page))
}

/// Whether a page could be taken for a segment or an overflow page.
pub(crate) fn has_span(page: &Page<'_>) -> bool {
    Note::Span.get(page) != 0
}

pub(crate) fn next(page: &Page<'_>) -> Option<PageId> {
    PageId::new(Note::Next.get(page))
}

/// What the low half of a key's hash decides.
#[derive(Clone, Copy)]
pub(crate) struct Home {
    bucket: usize,
    /// Seven bits, not all zero.
    fingerprint: u8,
}

impl Home {
    #[inline(always)]
    pub(crate) fn of(hash: u64) -> Self {
        let bucket = scale(hash as u32, HOMES);
        Self { bucket, fingerprint: (hash as u8 & !GUEST).max(1) }
    }

    /// Whether its bit is set in `homes`.
    pub(crate) fn is_among(self, homes: u64) -> bool {
        homes >> self.bucket & 1 == 1
    }

    /// The bucket in which its records are guests.
    #[inline(always)]
    fn neighbour(self) -> usize {
        after(self.bucket)
    }

    /// Which stash bucket has a record, and six bits of its fingerprint, not all zero.
    fn mark(self, stash: usize) -> u8 {
        ((stash - HOMES) as u8) << 6 | (self.fingerprint >> 1).max(1)
    }

    /// The cache lines with the fingerprints of both buckets.
    #[inline(always)]
    pub(crate) fn first_lines(self) -> [usize; 2] {
        [bucket_at(self.bucket), bucket_at(self.neighbour())]
    }

    /// All cache lines of both buckets, those that are needed first in front.
    #[inline(always)]
    pub(crate) fn lines(self) -> [usize; 8] {
        let firsts = self.first_lines();
        std::array::from_fn(|line| firsts[line % 2] + line / 2 * LINE)
    }

    /// Asks the CPU for the record that a search is likely to end at; if there is none, and
    /// `for_writing`, for the slot that an insert would take.
    #[inline(always)]
    pub(crate) fn prefetch_slot(self, page: &Page<'_>, for_writing: bool) {
        let own = matching(page, self.bucket, self.fingerprint);
        let guests = matching(page, self.neighbour(), self.fingerprint | GUEST);
        let (bucket, slots) =
            select_unpredictable(own != 0, (self.bucket, own), (self.neighbour(), guests));
        if slots != 0 {
            page.prefetch(Slot::first_of(bucket, slots).words_at());
        } else if for_writing && let Some(slot) = self.vacancy(page) {
            page.prefetch(slot.words_at());
        }
    }

    /// A free slot in the emptier of both buckets.
    #[inline(always)]
    fn vacancy(self, page: &Page<'_>) -> Option<Slot> {
        let (own, next) = (free_slots(page, self.bucket), free_slots(page, self.neighbour()));
        let (bucket, slots) = select_unpredictable(
            own.count_ones() >= next.count_ones(),
            (self.bucket, own),
            (self.neighbour(), next),
        );
        (slots != 0).then(|| Slot::first_of(bucket, slots))
    }
}

/// A place for a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slot {
    bucket: usize,
    index: usize,
}

impl Slot {
    #[inline(always)]
    fn first_of(bucket: usize, slots: u32) -> Self {
        Self { bucket, index: slots.trailing_zeros() as usize }
    }

    #[inline(always)]
    fn record(self, page: &Page<'_>) -> Record {
        let [word, value] = page.get(self.words_at());
        Record { tag: page.get(self.tag_at()), word, value }
    }

    /// Replaces the record with another of the same key.
    #[inline(always)]
    pub(crate) fn replace(self, page: &mut WriteGuard<'_>, record: &Record) {
        page.set(self.tag_at(), &record.tag);
        page.set(self.words_at(), &[record.word, record.value]);
    }

    #[inline(always)]
    fn fill(self, page: &mut WriteGuard<'_>, fingerprint: u8, record: &Record) {
        page.set(self.fingerprint_at(), &fingerprint);
        self.replace(page, record);
    }

    /// Removes the record, and tells whether that has emptied a bucket outside the stash.
    pub(crate) fn clear(self, page: &mut WriteGuard<'_>, home: Home) -> bool {
        page.set(self.fingerprint_at(), &0_u8);
        if self.bucket >= HOMES {
            change_overflow(page, home, |overflow| overflow.remove(home.mark(self.bucket)));
        }
        self.bucket < HOMES && free_slots(page, self.bucket) == ALL_SLOTS
    }

    /// Where the value word lies in the page.
    #[inline(always)]
    pub(crate) fn value_at(self) -> usize {
        self.words_at() + size_of::<u64>()
    }

    #[inline(always)]
    fn fingerprint_at(self) -> usize {
        bucket_at(self.bucket) + offset_of!(Bucket, fingerprints) + self.index
    }

    #[inline(always)]
    fn tag_at(self) -> usize {
        bucket_at(self.bucket) + offset_of!(Bucket, tags) + self.index
    }

    #[inline(always)]
    fn words_at(self) -> usize {
        bucket_at(self.bucket) + offset_of!(Bucket, words) + self.index * size_of::<[u64; 2]>()
    }
}

/// How the search of one page ended.
pub(crate) enum Found {
    At(Slot, Record),
    Missing,
    /// The search goes on in the next page of the chain.
    Chained,
}

/// Shows `wanted` the records that have the home and its fingerprint, until it takes one.
#[inline(always)]
pub(crate) fn find(page: &Page<'_>, home: Home, mut wanted: impl FnMut(&Record) -> bool) -> Found {
    if let Some((slot, record)) = find_in(page, home.bucket, home.fingerprint, &mut wanted) {
        return Found::At(slot, record);
    }
    if let Some((slot, record)) =
        find_in(page, home.neighbour(), home.fingerprint | GUEST, &mut wanted)
    {
        return Found::At(slot, record);
    }
    match page.get::<u32>(overflow_at(home.bucket)) {
        0 => Found::Missing,
        _ => find_in_stash(page, home, wanted),
    }
}

#[cold]
fn find_in_stash(page: &Page<'_>, home: Home, mut wanted: impl FnMut(&Record) -> bool) -> Found {
    let overflow: Overflow = page.get(overflow_at(home.bucket));
    let found = (HOMES..BUCKETS)
        .filter(|&stash| overflow.may_be_in(home, stash))
        .find_map(|stash| find_in(page, stash, home.fingerprint, &mut wanted));
    match found {
        Some((slot, record)) => Found::At(slot, record),
        None if overflow.is_chained() => Found::Chained,
        None => Found::Missing,
    }
}

#[inline(always)]
fn find_in(
    page: &Page<'_>,
    bucket: usize,
    fingerprint: u8,
    wanted: &mut impl FnMut(&Record) -> bool,
) -> Option<(Slot, Record)> {
    let mut slots = matching(page, bucket, fingerprint);
    while slots != 0 {
        let slot = Slot::first_of(bucket, slots);
        let record = slot.record(page);
        if wanted(&record) {
            return Some((slot, record));
        }
        slots &= slots - 1;
    }
    None
}

/// Adds the record of a key that is not there: to the emptier of its two buckets, or else in the
/// place of a record that can move to its other bucket, or else to the stash. False if none has room.
#[inline(always)]
pub(crate) fn insert(page: &mut WriteGuard<'_>, home: Home, record: &Record) -> bool {
    let Some(slot) = home.vacancy(page) else {
        return displace(page, home, record) || stash(page, home, record);
    };
    let guest = u8::from(slot.bucket != home.bucket) * GUEST;
    slot.fill(page, home.fingerprint | guest, record);
    true
}

#[cold]
fn displace(page: &mut WriteGuard<'_>, home: Home, record: &Record) -> bool {
    // One of the neighbour's own records becomes a guest, or one of the home's guests goes home.
    let ways = [
        (home.neighbour(), after(home.neighbour()), GUEST),
        (home.bucket, (home.bucket + HOMES - 1) % HOMES, 0),
    ];
    ways.into_iter().any(|(from, to, guest)| {
        let free = free_slots(page, to);
        let fingerprints: [u8; SLOTS] = page.get(bucket_at(from));
        let movable = fingerprints.iter().position(|fingerprint| fingerprint & GUEST != guest);
        let Some(index) = movable.filter(|_| free != 0) else { return false };
        let slot = Slot { bucket: from, index };
        let moved = slot.record(page);
        Slot::first_of(to, free).fill(page, fingerprints[index] ^ GUEST, &moved);
        slot.fill(page, home.fingerprint | guest, record);
        true
    })
}

#[cold]
fn stash(page: &mut WriteGuard<'_>, home: Home, record: &Record) -> bool {
    let mut buckets = (HOMES..BUCKETS).map(|bucket| (bucket, free_slots(page, bucket)));
    let Some((bucket, free)) = buckets.find(|&(_, free)| free != 0) else { return false };
    Slot::first_of(bucket, free).fill(page, home.fingerprint, record);
    change_overflow(page, home, |overflow| overflow.add(home.mark(bucket)));
    true
}

/// Sends searches for the records of `home` on to the next page.
pub(crate) fn set_chained(page: &mut WriteGuard<'_>, home: Home) {
    change_overflow(page, home, |overflow| overflow.unmarked |= Overflow::CHAINED);
}

fn change_overflow(page: &mut WriteGuard<'_>, home: Home, change: impl FnOnce(&mut Overflow)) {
    let mut overflow = page.get(overflow_at(home.bucket));
    change(&mut overflow);
    page.set(overflow_at(home.bucket), &overflow);
}

/// Whether a record is one that a segment can hold.
#[inline(always)]
pub(crate) fn is_sound(record: &Record) -> bool {
    record.is_valid() && !record.is_tombstone()
}

/// Appends the page's records to `out`, and tells whether all are [sound](is_sound).
pub(crate) fn gather(page: &Page<'_>, hasher: &Hasher, out: &mut Vec<Placed>) -> bool {
    let mut sound = true;
    out.reserve(CAPACITY);
    for bucket in 0..BUCKETS {
        let Bucket { tags, words, .. } = page.get(bucket_at(bucket));
        let mut taken = ALL_SLOTS & !free_slots(page, bucket);
        while taken != 0 {
            let index = taken.trailing_zeros() as usize;
            let record = Record { tag: tags[index], word: words[index][0], value: words[index][1] };
            sound &= is_sound(&record);
            out.push(Placed { position: hasher.position(&record), record });
            taken &= taken - 1;
        }
    }
    sound
}

/// The number of the page's records.
pub(crate) fn len(page: &Page<'_>) -> usize {
    (0..BUCKETS).map(|bucket| taken_slots(page, bucket)).sum()
}

/// The number of records in the stash; none if their homes count others.
pub(crate) fn stash_len(page: &Page<'_>) -> Option<usize> {
    let counted = (0..HOMES)
        .map(|bucket| page.get::<Overflow>(overflow_at(bucket)))
        .map(|it| it.marks.iter().filter(|&&mark| mark != 0).count() + usize::from(it.unmarked()));
    let len = (HOMES..BUCKETS).map(|bucket| taken_slots(page, bucket)).sum();
    (counted.sum::<usize>() == len).then_some(len)
}

/// A bit for each home whose searches go on to the next page.
pub(crate) fn chained_homes(page: &Page<'_>) -> u64 {
    let is_chained = |&bucket: &usize| page.get::<Overflow>(overflow_at(bucket)).is_chained();
    (0..HOMES).filter(is_chained).map(|bucket| 1 << bucket).sum()
}

fn taken_slots(page: &Page<'_>, bucket: usize) -> usize {
    SLOTS - free_slots(page, bucket).count_ones() as usize
}

#[inline(always)]
fn free_slots(page: &Page<'_>, bucket: usize) -> u32 {
    matching(page, bucket, 0)
}

/// A bit for each slot of `bucket` that has `fingerprint`.
#[inline(always)]
fn matching(page: &Page<'_>, bucket: usize, fingerprint: u8) -> u32 {
    let vector: [u8; 16] = page.get(bucket_at(bucket) + offset_of!(Bucket, fingerprints));
    equal_bytes(&vector, fingerprint) as u32 & ALL_SLOTS
}

#[inline(always)]
fn after(bucket: usize) -> usize {
    if bucket + 1 == HOMES { 0 } else { bucket + 1 }
}

#[inline(always)]
fn bucket_at(bucket: usize) -> usize {
    bucket * size_of::<Bucket>()
}

#[inline(always)]
fn overflow_at(bucket: usize) -> usize {
    bucket_at(bucket) + offset_of!(Bucket, overflow)
}
