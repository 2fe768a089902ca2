//! Where a key belongs.
//!
//! Every key has a 64-bit *position*: its hash or, under range partitioning, the key itself. Shards,
//! directory entries and buckets each cover a [`Span`] of positions, and scans run in their order.
//! Hardly anything outside this module knows which partitioning a table has.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::record::{INLINE_LEN, KeyForm, Record, word_of};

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
    pub(crate) seed: u64,
    /// The bits of the hash that count. Tests clear some, to force collisions.
    #[cfg(test)]
    pub(crate) hash_mask: u64,
}

/// A key, with all that is derived from it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) form: KeyForm,
    /// What a bucket holds for it: the key if it is short, and else its hash.
    pub(crate) word: u64,
    pub(crate) position: u64,
}

impl Placement {
    pub(crate) fn new(partitioning: Partitioning, seed: u64) -> Self {
        Self {
            partitioning,
            seed,
            #[cfg(test)]
            hash_mask: u64::MAX,
        }
    }

    /// Places a key, or gives the reason why it has no place.
    #[inline(always)]
    pub(crate) fn key<'a>(&self, bytes: &'a [u8]) -> Result<Key<'a>, &'static str> {
        let position = match self.partitioning {
            Partitioning::Hash => self.hash(bytes),
            Partitioning::Range => u64::from_be_bytes(
                bytes
                    .try_into()
                    .map_err(|_| "a range-partitioned Plush table takes only keys of 8 bytes")?,
            ),
        };
        let word = if bytes.len() <= INLINE_LEN { word_of(bytes) } else { position };
        Ok(Key { bytes, form: KeyForm::of(bytes), word, position })
    }

    /// Where any bytes fall in a scan: for a key that has a place, its position.
    pub(crate) fn rank(&self, bytes: &[u8]) -> u64 {
        match self.partitioning {
            Partitioning::Hash => self.hash(bytes),
            Partitioning::Range => word_of(&bytes[..bytes.len().min(INLINE_LEN)]).swap_bytes(),
        }
    }

    /// The position of a record's key.
    #[inline]
    pub(crate) fn position(&self, record: &Record) -> u64 {
        match (record.key_form().short_len(), self.partitioning) {
            (None, _) => record.word,
            (Some(len), Partitioning::Hash) => self.hash(&record.word.to_le_bytes()[..len]),
            (Some(_), Partitioning::Range) => record.word.swap_bytes(),
        }
    }

    #[inline]
    fn hash(&self, bytes: &[u8]) -> u64 {
        // A length that is known beforehand leaves a few instructions of the hash function.
        let hash = match <&[u8; INLINE_LEN]>::try_from(bytes) {
            Ok(word) => xxh3_64_with_seed(word, self.seed),
            Err(_) => xxh3_64_with_seed(bytes, self.seed),
        };
        #[cfg(test)]
        let hash = hash & self.hash_mask;
        hash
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
