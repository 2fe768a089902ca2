//! A leaf: records in the order of their arrival, found by fingerprint. Numbers are little-endian.
//!
//! ```text
//! | header | buckets | records: sorted, then the tail →        | order |
//!     64     64 each                                            2 each
//! ```
//!
//! A bucket is one cache line, with the fingerprints and the places of some live records. The leaf's
//! Mnode knows the number of buckets, so a lookup reads one of them and the record, and no header.
//!
//! The *order* lists by key the records that were live at the last sort. Those that came since are
//! the *tail*. A write changes neither the order nor any record's place.

mod build;

use std::mem::offset_of;
use std::ops::Range;

use tercet_bufmgr::{Attempt, PAGE_SIZE, Page, ReadGuard, WriteGuard};
use tercet_records::equal_bytes;
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) use build::{Blueprint, Copied, Load};

use crate::entry::{Entry, Kind, Spot};
use crate::key::Key;
use crate::{Sound, ensure};

const MAGIC: [u8; 4] = *b"leaf";

/// The records in a bucket.
const SLOTS: usize = 21;

/// The most records for each bucket of a leaf. One key in twenty is then not in its home bucket.
const USUAL_SLOTS: usize = 18;

const BUCKETS_AT: usize = size_of::<Bucket>();

const _: () = assert!(size_of::<Header>() == 16 && size_of::<Bucket>() == 64);
const _: () = assert!(offset_of!(Bucket, fingerprints) == 0 && offset_of!(Bucket, places) == 22);

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    magic: [u8; 4],
    buckets: U16,
    /// The records in the order.
    sorted: U16,
    tail_at: U16,
    /// Where the records end.
    end: U16,
    /// The keys that have come or gone since the last sort.
    changes: U16,
    /// So many changes call for the next sort. The filter has room for as many new keys.
    allowance: U16,
}

impl Header {
    /// The header of a leaf that has `buckets`, by its Mnode.
    #[inline]
    pub(crate) fn read(page: &Page<'_>, buckets: usize) -> Sound<Self> {
        let header: Self = page.get(0);
        let is_sound = (header.magic == MAGIC)
            & (header.buckets() == buckets)
            & (bucket_at(buckets) <= header.tail().start)
            & (header.tail_at <= header.end)
            & (header.tail().end + header.sorted() * size_of::<U16>() <= PAGE_SIZE);
        ensure(is_sound, "the header is not that of its Mnode's leaf").map(|()| header)
    }

    #[inline]
    pub(crate) fn buckets(&self) -> usize {
        self.buckets.into()
    }

    #[inline]
    pub(crate) fn sorted(&self) -> usize {
        self.sorted.into()
    }

    #[inline]
    pub(crate) fn tail(&self) -> Range<usize> {
        self.tail_at.into()..self.end.into()
    }

    /// Where the order lies.
    #[inline]
    pub(crate) fn order(&self) -> Range<usize> {
        PAGE_SIZE - self.sorted() * size_of::<U16>()..PAGE_SIZE
    }

    /// Where the record lies that is number `rank` in the order.
    #[inline(always)]
    pub(crate) fn place_of(&self, page: &Page<'_>, rank: usize) -> usize {
        page.get::<U16>(self.order().start + rank * size_of::<U16>()).into()
    }

    /// Whether `bytes` more can be appended, if that leaves so many `records` live.
    #[inline]
    pub(crate) fn has_room(&self, bytes: usize, records: usize) -> bool {
        let order = self.sorted().max(records) * size_of::<U16>();
        records <= self.buckets() * USUAL_SLOTS && self.tail().end + bytes + order <= PAGE_SIZE
    }

    #[inline]
    pub(crate) fn is_due_for_sorting(&self) -> bool {
        self.changes >= self.allowance
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Bucket {
    fingerprints: [u8; SLOTS],
    /// The slots in use, which are the first ones, and [`Self::PASSED`].
    usage: u8,
    places: [U16; SLOTS],
}

impl Bucket {
    /// A record has gone on to the next bucket because this one was full.
    const PASSED: u8 = 0x80;

    #[inline(always)]
    fn len(&self) -> usize {
        usize::from(self.usage & !Self::PASSED).min(SLOTS)
    }

    /// The places of the records that have `fingerprint`.
    #[inline(always)]
    fn candidates(&self, fingerprint: u8) -> impl Iterator<Item = usize> {
        let [front, _]: [[u8; 32]; 2] = zerocopy::transmute!(*self);
        let mut matches = equal_bytes(&front, fingerprint) & ((1 << self.len()) - 1);
        std::iter::from_fn(move || {
            let place = self.places.get(matches.trailing_zeros() as usize)?;
            matches &= matches - 1;
            Some(usize::from(*place))
        })
    }

    /// Enters a record, or notes that it has passed by; tells which.
    #[inline(always)]
    fn admit(&mut self, fingerprint: u8, at: usize) -> bool {
        let slot = self.len();
        if slot == SLOTS {
            self.usage |= Self::PASSED;
            return false;
        }
        (self.fingerprints[slot], self.places[slot]) = (fingerprint, stored(at));
        self.usage += 1;
        true
    }
}

/// A length or an offset within a page, for storing.
#[inline(always)]
pub(crate) fn stored(number: usize) -> U16 {
    U16::new(number as u16)
}

/// Where bucket `index` lies.
#[inline(always)]
pub(crate) const fn bucket_at(index: usize) -> usize {
    BUCKETS_AT + index * size_of::<Bucket>()
}

/// All buckets, in the order in which a key tries them.
#[inline(always)]
fn buckets_for(key: &Key<'_>, buckets: usize) -> impl Iterator<Item = usize> + use<> {
    let home = key.bucket(buckets);
    (home..home + buckets).map(move |index| if index < buckets { index } else { index - buckets })
}

/// A live record, and the bucket that has it.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    pub(crate) spot: Spot,
    bucket: usize,
}

/// The key's record in a leaf of so many `buckets`.
#[inline(always)]
pub(crate) fn find(page: &Page<'_>, buckets: usize, key: &Key<'_>) -> Sound<Option<Found>> {
    for index in buckets_for(key, buckets) {
        let bucket: Bucket = page.get(bucket_at(index));
        for at in bucket.candidates(key.fingerprint()) {
            let spot = Spot::read(page, at)?;
            if spot.compare(page, key.bytes).is_eq() {
                let is_live = !spot.is_dead && spot.kind != Kind::Tombstone;
                ensure(is_live, "a bucket names a record that is not live")?;
                return Ok(Some(Found { spot, bucket: index }));
            }
        }
        if bucket.usage & Bucket::PASSED == 0 {
            break;
        }
    }
    Ok(None)
}

/// Where the key's record most likely is.
#[inline(always)]
pub(crate) fn likely_place(page: &Page<'_>, buckets: usize, key: &Key<'_>) -> Option<usize> {
    page.get::<Bucket>(bucket_at(key.bucket(buckets))).candidates(key.fingerprint()).next()
}

/// The slots that are in use in all buckets.
pub(crate) fn slots_in_use(page: &Page<'_>, buckets: usize) -> usize {
    (0..buckets).map(|index| page.get::<Bucket>(bucket_at(index)).len()).sum()
}

/// A leaf that this thread alone may change.
pub(crate) struct Latched<'a> {
    pub(crate) page: WriteGuard<'a>,
    pub(crate) header: Header,
}

impl<'a> Latched<'a> {
    /// Latches a leaf of so many `buckets`, provided that it is still as it was read.
    pub(crate) fn new(
        step: &'a tercet_bufmgr::Step<'a>,
        page: ReadGuard<'a>,
        buckets: usize,
    ) -> Attempt<Self> {
        let header = Header::read(&page, buckets).map_err(|flaw| page.reject(flaw))?;
        Ok(Self { header, page: page.upgrade(step)? })
    }

    /// Adds a record whose key the leaf lacks, and for which it [has room](Header::has_room).
    #[inline]
    pub(crate) fn append(&mut self, key: &Key<'_>, entry: &Entry<'_>) -> Sound<()> {
        let at = self.header.tail().end;
        self.header.end = stored(entry.write(&mut self.page, at));
        for index in buckets_for(key, self.header.buckets()) {
            let mut bucket: Bucket = self.page.get(bucket_at(index));
            let (was_passed, is_in) =
                (bucket.usage & Bucket::PASSED != 0, bucket.admit(key.fingerprint(), at));
            if is_in || !was_passed {
                self.page.set(bucket_at(index), &bucket);
            }
            if is_in {
                return Ok(());
            }
        }
        Err("the buckets hold more records than the Mnode says")
    }

    #[inline]
    pub(crate) fn remove(&mut self, found: &Found) {
        found.spot.mark_dead(&mut self.page);
        let mut bucket: Bucket = self.page.get(bucket_at(found.bucket));
        let places = &bucket.places[..bucket.len()];
        if let Some(slot) = places.iter().position(|&at| at == stored(found.spot.at)) {
            let last = places.len() - 1;
            bucket.fingerprints[slot] = bucket.fingerprints[last];
            bucket.places[slot] = bucket.places[last];
            bucket.usage -= 1;
            self.page.set(bucket_at(found.bucket), &bucket);
        }
    }

    /// Stores the header, after so many keys have come or gone.
    #[inline]
    pub(crate) fn note_changes(&mut self, changes: usize) {
        if changes > 0 {
            self.header.changes = self.header.changes.get().saturating_add(changes as u16).into();
            self.page.set(0, &self.header);
        }
    }
}
