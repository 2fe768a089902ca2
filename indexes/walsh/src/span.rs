//! The hashes that one area covers: all that share their first bits.
//!
//! Areas, and the chains within them, keep the order of hashes, which is the order of scans.

use tercet_records::scale;

use std::ops::RangeInclusive;

/// The most bits that the hashes of an area can be required to share.
pub(crate) const MAX_DEPTH: u8 = 27;

/// An area's place in the area table: the bits that its hashes share, reversed. When an area splits,
/// the lower half keeps the number and the upper half gets a larger one, so the table never doubles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AreaNumber(pub(crate) u32);

impl AreaNumber {
    /// The number that the area of `hash` has if it is of this depth.
    #[inline]
    pub(crate) fn of(hash: u64, depth: u8) -> Self {
        Self(((hash >> 32) as u32).reverse_bits() & ((1 << depth) - 1))
    }

    /// The area from which this one split off.
    #[inline]
    pub(crate) fn parent(self) -> Option<Self> {
        self.0.checked_ilog2().map(|last_split| Self(self.0 ^ 1 << last_split))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) number: AreaNumber,
    pub(crate) depth: u8,
}

impl Span {
    pub(crate) const ALL: Self = Self { number: AreaNumber(0), depth: 0 };

    #[inline]
    pub(crate) fn contains(self, hash: u64) -> bool {
        AreaNumber::of(hash, self.depth) == self.number
    }

    pub(crate) fn first(self) -> u64 {
        u64::from(self.number.0).reverse_bits()
    }

    pub(crate) fn last(self) -> u64 {
        self.first() | u64::MAX >> self.depth
    }

    pub(crate) fn hashes(self) -> RangeInclusive<u64> {
        self.first()..=self.last()
    }

    pub(crate) fn halves(self) -> [Self; 2] {
        [0, 1].map(|bit| Self {
            number: AreaNumber(self.number.0 | bit << self.depth),
            depth: self.depth + 1,
        })
    }

    /// Which of so many equal `parts` of the span holds `hash`.
    #[inline]
    pub(crate) fn part(self, hash: u64, parts: usize) -> usize {
        scale(((hash << self.depth) >> 32) as u32, parts)
    }
}
