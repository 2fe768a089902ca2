//! Where a key belongs.
//!
//! Every key has a 64-bit *position*: its hash or, under range partitioning, the key itself. Shards,
//! directory entries and buckets each cover a [`Span`] of positions, and scans run in their order.
//! Hardly anything outside this module knows which partitioning a table has.

use tercet_records::{Hasher, INLINE_LEN, Key, Record, word_of};

/// How a table spreads its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Partitioning {
    /// By a seeded hash. Any key is accepted, and scans have no useful order.
    Hash,
    /// By value. Keys are 8-byte big-endian numbers, and scans are ordered.
    Range,
}

/// A table's function from keys to positions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    pub(crate) partitioning: Partitioning,
    pub(crate) hasher: Hasher,
}

impl Placement {
    pub(crate) fn new(partitioning: Partitioning, seed: u64) -> Self {
        Self { partitioning, hasher: Hasher::new(seed) }
    }

    /// Places a key, or gives the reason why it has no place.
    #[inline(always)]
    pub(crate) fn key<'a>(&self, bytes: &'a [u8]) -> Result<Key<'a>, &'static str> {
        let position = match self.partitioning {
            Partitioning::Hash => self.hasher.hash(bytes),
            Partitioning::Range => u64::from_be_bytes(
                bytes
                    .try_into()
                    .map_err(|_| "a range-partitioned Plush table takes only keys of 8 bytes")?,
            ),
        };
        Ok(Key::new(bytes, position))
    }

    /// Where any bytes fall in a scan: for a key that has a place, its position.
    pub(crate) fn rank(&self, bytes: &[u8]) -> u64 {
        match self.partitioning {
            Partitioning::Hash => self.hasher.hash(bytes),
            Partitioning::Range => word_of(&bytes[..bytes.len().min(INLINE_LEN)]).swap_bytes(),
        }
    }

    /// The position of a record's key.
    #[inline]
    pub(crate) fn position(&self, record: &Record) -> u64 {
        match self.partitioning {
            Partitioning::Hash => self.hasher.position(record),
            Partitioning::Range => record.word.swap_bytes(),
        }
    }
}

/// The positions from `low` to `high`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) low: u64,
    pub(crate) high: u64,
}

impl Span {
    /// The aligned run of 2<sup>`bits`</sup> positions that holds `position`.
    #[inline]
    pub(crate) fn around(position: u64, bits: u32) -> Self {
        let mask = (1 << bits) - 1;
        Self { low: position & !mask, high: position | mask }
    }

    /// The smallest span that holds all of `positions`, if there are any.
    pub(crate) fn of(positions: impl Iterator<Item = u64>) -> Option<Self> {
        positions.map(|position| Self { low: position, high: position }).reduce(Self::hull)
    }

    #[inline]
    pub(crate) fn contains(self, position: u64) -> bool {
        self.low <= position && position <= self.high
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    /// The smallest span that covers both.
    #[inline]
    pub(crate) fn hull(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    #[inline]
    pub(crate) fn overlap(self, other: Self) -> Option<Self> {
        let (low, high) = (self.low.max(other.low), self.high.min(other.high));
        (low <= high).then_some(Self { low, high })
    }

    /// Which of `parts` equal parts holds `position`; `parts` is at most 2<sup>16</sup>. The answer
    /// is below `parts` even for a position outside the span, or a span read from a changing page.
    #[inline]
    pub(crate) fn part(self, position: u64, parts: usize) -> usize {
        let width = self.high.wrapping_sub(self.low);
        // Sixteen bits of each are precise enough, and keep the division short.
        let excess = (u64::BITS - width.leading_zeros()).saturating_sub(16);
        let offset = position.wrapping_sub(self.low).min(width);
        ((offset >> excess) as u32 * parts as u32 / ((width >> excess) as u32 + 1)) as usize
    }
}
