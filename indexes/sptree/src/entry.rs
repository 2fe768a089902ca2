//! The bytes of a record, which are the same in a leaf and in a write buffer: a head, the key, the value.
//!
//! ```text
//! bit          0      1    2    4          8             16             32
//! short head | dead | 0 | key length     | value length |
//! long head  | dead | 1 | kind | key length             | value length |
//! ```
//!
//! Records lie back to back. One that is replaced or deleted is only marked dead, and keeps its key.

use std::cmp::Ordering;
use std::ops::Range;

use tercet_access::{MAX_KEY_LEN, OverflowHandle, ordered_rank};
use tercet_bufmgr::{Page, WriteGuard};
use tercet_nodes::MAX_INLINE_LEN;
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use crate::{Sound, ensure};

const DEAD: u16 = 1;
const LONG: u16 = 2;

/// The most bytes in a record.
pub(crate) const MAX_SIZE: usize = 2 * size_of::<U16>() + MAX_INLINE_LEN;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Inline = 0,
    /// The value is the handle of one on overflow pages. Only leaves have these.
    Large = 1,
    /// The key is deleted. Only buffers have these.
    Tombstone = 2,
}

/// A record's place in its page, and what its head says.
#[derive(Clone, Copy)]
pub(crate) struct Spot {
    pub(crate) at: usize,
    pub(crate) kind: Kind,
    pub(crate) is_dead: bool,
    key_at: usize,
    value_at: usize,
    pub(crate) end: usize,
}

impl Spot {
    /// The record that starts at `at`.
    #[inline(always)]
    pub(crate) fn read(page: &Page<'_>, at: usize) -> Sound<Self> {
        Self::decode(at, |at| page.get::<U16>(at).get())
    }

    #[inline(always)]
    fn decode(at: usize, word_at: impl Fn(usize) -> u16) -> Sound<Self> {
        let first = word_at(at);
        let spot = |kind, words: usize, key_len: u16, value_len: u16| {
            let key_at = at + words * size_of::<U16>();
            let value_at = key_at + usize::from(key_len);
            let end = value_at + usize::from(value_len);
            Self { at, kind, is_dead: first & DEAD != 0, key_at, value_at, end }
        };
        if first & LONG == 0 {
            return Ok(spot(Kind::Inline, 1, first >> 2 & 0x3f, first >> 8));
        }
        let value_len = word_at(at + size_of::<U16>());
        let kind = match (first >> 2 & 3, usize::from(value_len)) {
            (0, _) => Kind::Inline,
            (1, len) if len == size_of::<OverflowHandle>() => Kind::Large,
            (2, 0) => Kind::Tombstone,
            _ => return Err("a record is of no known kind"),
        };
        let spot = spot(kind, 2, first >> 4, value_len);
        ensure(spot.key().len() <= MAX_KEY_LEN && spot.size() <= MAX_SIZE, "a record is too long")?;
        Ok(spot)
    }

    #[inline(always)]
    pub(crate) fn key(&self) -> Range<usize> {
        self.key_at..self.value_at
    }

    #[inline(always)]
    pub(crate) fn value(&self) -> Range<usize> {
        self.value_at..self.end
    }

    #[inline(always)]
    pub(crate) fn size(&self) -> usize {
        self.end - self.at
    }

    /// How the record's key sorts against `key`.
    #[inline(always)]
    pub(crate) fn compare(&self, page: &Page<'_>, key: &[u8]) -> Ordering {
        page.compare(self.key_at, self.value_at - self.key_at, key)
    }

    /// The record's overflow handle, if it has one.
    #[inline(always)]
    pub(crate) fn handle(&self, page: &Page<'_>) -> Option<OverflowHandle> {
        (self.kind == Kind::Large).then(|| page.get(self.value_at))
    }

    /// Whether overwriting the value turns this record into `entry`, which has the same key.
    #[inline(always)]
    pub(crate) fn is_shaped_like(&self, entry: &Entry<'_>) -> bool {
        self.kind == entry.kind && self.value().len() == entry.value.len()
    }

    #[inline]
    pub(crate) fn mark_dead(&self, page: &mut WriteGuard<'_>) {
        let first = page.get::<U16>(self.at) | DEAD;
        page.set(self.at, &first);
    }
}

/// A record in private memory.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'e> {
    pub(crate) kind: Kind,
    pub(crate) key: &'e [u8],
    pub(crate) value: &'e [u8],
}

impl<'e> Entry<'e> {
    #[inline(always)]
    pub(crate) fn inline(key: &'e [u8], value: &'e [u8]) -> Self {
        Self { kind: Kind::Inline, key, value }
    }

    pub(crate) fn large(key: &'e [u8], handle: &'e OverflowHandle) -> Self {
        Self { kind: Kind::Large, key, value: handle.as_bytes() }
    }

    #[inline(always)]
    pub(crate) fn tombstone(key: &'e [u8]) -> Self {
        Self { kind: Kind::Tombstone, key, value: &[] }
    }

    #[inline(always)]
    pub(crate) fn is_tombstone(&self) -> bool {
        self.kind == Kind::Tombstone
    }

    pub(crate) fn handle(&self) -> Option<OverflowHandle> {
        OverflowHandle::read_from_bytes(self.value).ok().filter(|_| self.kind == Kind::Large)
    }

    #[inline(always)]
    fn is_short(&self) -> bool {
        self.kind == Kind::Inline && self.key.len() < 1 << 6 && self.value.len() < 1 << 8
    }

    /// The bytes that it takes on a page.
    #[inline(always)]
    pub(crate) fn size(&self) -> usize {
        (2 - usize::from(self.is_short())) * size_of::<U16>() + self.key.len() + self.value.len()
    }

    /// Stores it from `at` on, and gives its end.
    #[inline(always)]
    pub(crate) fn write(&self, page: &mut WriteGuard<'_>, at: usize) -> usize {
        let (key_len, value_len) = (self.key.len() as u16, self.value.len() as u16);
        if self.is_short() {
            page.set(at, &U16::new(key_len << 2 | value_len << 8));
        } else {
            page.set(at, &[LONG | (self.kind as u16) << 2 | key_len << 4, value_len].map(U16::new));
        }
        let end = at + self.size();
        let value_at = end - self.value.len();
        page.write(value_at - self.key.len(), self.key);
        page.write(value_at, self.value);
        end
    }

    /// The record at `at` of bytes that were copied out of a page.
    #[inline(always)]
    pub(crate) fn parse(bytes: &'e [u8], at: usize) -> Sound<(Spot, Self)> {
        let word_at = |at| {
            bytes
                .get(at..)
                .and_then(<[u8]>::first_chunk)
                .map_or(0, |&word| u16::from_le_bytes(word))
        };
        let spot = Spot::decode(at, word_at)?;
        ensure(spot.end <= bytes.len(), "a record runs past the end of its area")?;
        Ok((spot, Self { kind: spot.kind, key: &bytes[spot.key()], value: &bytes[spot.value()] }))
    }
}

/// Shows `visit` the records that fill `bytes` from `at` on, the dead ones too.
#[inline(always)]
pub(crate) fn walk<'e>(
    bytes: &'e [u8],
    mut at: usize,
    mut visit: impl FnMut(Spot, Entry<'e>),
) -> Sound<()> {
    while at < bytes.len() {
        let (spot, entry) = Entry::parse(bytes, at)?;
        visit(spot, entry);
        at = spot.end;
    }
    Ok(())
}

/// A record on its way through a sort.
#[derive(Clone, Copy)]
pub(crate) struct Ranked<'e> {
    head: u64,
    /// Greater for a record that was written later. For one of a leaf, this is where it lies.
    pub(crate) age: usize,
    pub(crate) entry: Entry<'e>,
}

impl<'e> Ranked<'e> {
    #[inline(always)]
    pub(crate) fn new(entry: Entry<'e>, age: usize) -> Self {
        Self { head: ordered_rank(entry.key), age, entry }
    }

    #[inline(always)]
    pub(crate) fn by_key(&self, other: &Self) -> Ordering {
        self.head.cmp(&other.head).then_with(|| self.entry.key.cmp(other.entry.key))
    }
}

/// Sorts records that are given oldest first, and keeps the newest of each key. A long run that is
/// already in order costs one pass.
pub(crate) fn sort_newest(records: &mut Vec<Ranked<'_>>) {
    records.sort_by(Ranked::by_key);
    records.dedup_by(|newer, kept| {
        let is_same = newer.by_key(kept).is_eq();
        if is_same {
            *kept = *newer;
        }
        is_same
    });
}
