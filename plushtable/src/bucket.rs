//! A bucket page: a little hash table of 60 buckets, each of 16 key words and then 16 value words.
//!
//! The page's span is cut into 60 equal parts, and a record lies in the bucket of its part or else
//! in the next one with room, wrapping round. Buckets fill from their first slot and never lose a
//! record, so a search ends at the first that has room. A page holds a key at most once.
//!
//! Homes keep the order of positions, which lets a short scan read a few buckets of each page. Only a
//! DRAM page under range partitioning scatters them: it cannot know the span of the keys to come.

use std::mem::offset_of;

use tercet_bufmgr::{Attempt, PAGE_SIZE, Page, ReadGuard, WriteGuard};
use tercet_records::{Key, Placed, Record, Simd, Words, scale};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::placement::{Placement, Span};

const SLOTS: usize = 16;
const BUCKETS: usize = 60;

/// The most records in a page.
pub(crate) const MAX_RECORDS: usize = BUCKETS * SLOTS;

/// The records at which the DRAM level's page counts as full. A sixteenth of 16 such pages fits one
/// page with 2.8 standard deviations to spare.
pub(crate) const USUAL_RECORDS: usize = 880;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    low: u64,
    high: u64,
    /// How often the page has been emptied, which only happens in the DRAM level.
    pub(crate) generation: u64,
    pub(crate) records: u32,
    /// One if the records were stored in the order of their positions.
    sorted: u32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Bucket {
    words: Words,
    values: Words,
}

type Tags = [u8; SLOTS];

/// The layout of the page, and a buffer to build one in.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct BucketPage {
    header: Header,
    unused: [u8; 32],
    tags: [Tags; BUCKETS],
    buckets: [Bucket; BUCKETS],
}

const _: () = assert!(size_of::<Bucket>() == 256 && size_of::<BucketPage>() == PAGE_SIZE);
const _: () = assert!(offset_of!(Header, records) == 24);
const _: () =
    assert!(offset_of!(BucketPage, tags) == 64 && offset_of!(BucketPage, buckets) == 1024);

impl Header {
    #[inline]
    pub(crate) fn of(page: &Page<'_>) -> Self {
        page.get(offset_of!(BucketPage, header))
    }

    #[inline]
    fn span(&self) -> Span {
        Span { low: self.low, high: self.high }
    }

    /// The homes of a page below the DRAM level.
    #[inline]
    pub(crate) fn homes(&self) -> Homes {
        Homes::Ordered(self.span())
    }
}

/// How a page gives each position its home bucket.
#[derive(Clone, Copy)]
pub(crate) enum Homes {
    Ordered(Span),
    Scattered,
}

impl Homes {
    #[inline]
    fn of(self, position: u64) -> usize {
        match self {
            Self::Ordered(span) => span.part(position, BUCKETS),
            Self::Scattered => {
                scale((position.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32, BUCKETS)
            }
        }
    }

    /// The cache lines that a search for `position` is likely to read. The records that spill from a
    /// bucket are often the first of the next.
    #[inline]
    pub(crate) fn lines(self, position: u64) -> [usize; 9] {
        let home = self.of(position);
        let (words, values, next) =
            (words_at(home), values_at(home), words_at((home + 1) % BUCKETS));
        let header = offset_of!(BucketPage, header);
        [header, tags_at(home), words, words + 64, values, values + 64, next, next + 64, next + 128]
    }
}

impl BucketPage {
    /// Makes this the page of `records`, of which there are at most [`MAX_RECORDS`].
    pub(crate) fn fill(&mut self, records: &[Placed]) {
        self.zero();
        let Some(span) = Span::of(records.iter().map(|placed| placed.position)) else { return };
        let sorted = records.is_sorted_by_key(|placed| placed.position).into();
        self.header = Header {
            low: span.low,
            high: span.high,
            generation: 0,
            records: records.len() as u32,
            sorted,
        };
        let mut taken = [0; BUCKETS];
        for Placed { position, record } in records {
            if let Some(bucket) =
                buckets_from(span.part(*position, BUCKETS)).find(|&bucket| taken[bucket] < SLOTS)
            {
                let slot = taken[bucket];
                taken[bucket] += 1;
                self.tags[bucket][slot] = record.tag;
                self.buckets[bucket].words[slot] = record.word;
                self.buckets[bucket].values[slot] = record.value;
            }
        }
    }
}

/// A place for a record.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    bucket: usize,
    index: usize,
}

impl Slot {
    #[inline]
    pub(crate) fn store(self, page: &mut WriteGuard<'_>, record: &Record) {
        page.set(tags_at(self.bucket) + self.index, &record.tag);
        page.set(words_at(self.bucket) + self.index * size_of::<u64>(), &record.word);
        page.set(self.value_at(), &record.value);
    }

    #[inline]
    fn value_at(self) -> usize {
        values_at(self.bucket) + self.index * size_of::<u64>()
    }
}

/// How the search of a page ended.
pub(crate) enum Found<T> {
    /// The caller accepted the record in this slot.
    At(Slot, T),
    /// The key is not there. It would go into this slot, unless the page has none left.
    Missing(Option<Slot>),
}

/// Shows `accept` each record that has the key's word and form, until it takes one. The page has
/// been validated whenever `accept` runs, and on return.
#[inline(always)]
pub(crate) fn find<T>(
    page: &ReadGuard<'_>,
    homes: Homes,
    key: &Key<'_>,
    simd: Simd,
    accept: &mut impl FnMut(Record) -> Attempt<Option<T>>,
) -> Attempt<Found<T>> {
    for bucket in buckets_from(homes.of(key.position)) {
        let tags: Tags = page.get(tags_at(bucket));
        let mut equal = simd.equal_words(&page.get(words_at(bucket)), key.word);
        while equal != 0 {
            let slot = Slot { bucket, index: equal.trailing_zeros() as usize % SLOTS };
            equal &= equal - 1;
            let record =
                Record { tag: tags[slot.index], word: key.word, value: page.get(slot.value_at()) };
            if record.key_form() == key.form {
                if !record.is_valid() {
                    return Err(page.reject("a record has an unknown tag"));
                }
                page.validate()?;
                if let Some(taken) = accept(record)? {
                    return Ok(Found::At(slot, taken));
                }
            }
        }
        let index = taken_slots(tags);
        if index < SLOTS {
            return page.validate().map(|()| Found::Missing(Some(Slot { bucket, index })));
        }
    }
    page.validate().map(|()| Found::Missing(None))
}

/// Appends the page's records that lie in `window` to `out`, in no order; nothing, if it fails.
pub(crate) fn gather(
    page: &ReadGuard<'_>,
    homes: Homes,
    placement: &Placement,
    window: Span,
    out: &mut Vec<Placed>,
) -> Attempt<()> {
    let (first, last) = match homes {
        Homes::Scattered => (0, BUCKETS - 1),
        Homes::Ordered(span) => match window.overlap(span) {
            Some(window) => (homes.of(window.low), homes.of(window.high)),
            None => return page.validate(),
        },
    };
    let (start, sorted) = (out.len(), Header::of(page).sorted != 0);
    let mut valid = true;
    for (home, bucket) in (first..).zip(buckets_from(first)) {
        let tags: Tags = page.get(tags_at(bucket));
        let Bucket { words, values } = page.get(words_at(bucket));
        let (taken, mut highest) = (taken_slots(tags), 0);
        for slot in 0..taken {
            let record = Record { tag: tags[slot], word: words[slot], value: values[slot] };
            let position = placement.position(&record);
            highest = position.max(highest);
            if window.contains(position) {
                valid &= record.is_valid();
                out.push(Placed { position, record });
            }
        }
        // None of the window's records can have passed a bucket that had room after they came.
        if home >= last && (taken < SLOTS || sorted && highest > window.high) {
            break;
        }
    }
    let outcome =
        if valid { page.validate() } else { Err(page.reject("a record has an unknown tag")) };
    outcome.inspect_err(|_| out.truncate(start))
}

/// Appends all the records of a page, which must lie in `span`, to `out`; nothing, if it fails.
pub(crate) fn gather_all(
    page: &ReadGuard<'_>,
    placement: &Placement,
    span: Span,
    out: &mut Vec<Placed>,
) -> Attempt<()> {
    let (start, expected) = (out.len(), Header::of(page).records);
    gather(page, Homes::Scattered, placement, span, out)?;
    if out.len() - start != expected as usize {
        out.truncate(start);
        return Err(page.reject("a bucket page does not hold the records that its header counts"));
    }
    Ok(())
}

/// Makes a page an empty one for `span`.
pub(crate) fn clear(page: &mut WriteGuard<'_>, span: Span) {
    let generation = Header::of(page).generation.wrapping_add(1);
    page.set(
        offset_of!(BucketPage, header),
        &Header { low: span.low, high: span.high, generation, records: 0, sorted: 0 },
    );
    page.write(tags_at(0), &[0; size_of::<[Tags; BUCKETS]>()]);
}

#[inline]
pub(crate) fn set_record_count(page: &mut WriteGuard<'_>, records: u32) {
    page.set(offset_of!(BucketPage, header.records), &records);
}

#[inline]
fn buckets_from(home: usize) -> impl Iterator<Item = usize> {
    (home..home + BUCKETS).map(|bucket| if bucket < BUCKETS { bucket } else { bucket - BUCKETS })
}

#[inline]
fn taken_slots(tags: Tags) -> usize {
    SLOTS - u128::from_le_bytes(tags).leading_zeros() as usize / 8
}

#[inline]
fn tags_at(bucket: usize) -> usize {
    offset_of!(BucketPage, tags) + bucket * size_of::<Tags>()
}

#[inline]
fn words_at(bucket: usize) -> usize {
    offset_of!(BucketPage, buckets) + bucket * size_of::<Bucket>()
}

#[inline]
fn values_at(bucket: usize) -> usize {
    words_at(bucket) + offset_of!(Bucket, values)
}
