//! Where a key belongs among the segments.
//!
//! The high half of a key's hash gives its [`Place`], and each segment has the places of one
//! [`Span`]. Places keep the order of hashes, but lie twice as densely at the start of their range as
//! at its end. With even places all segments would fill and split at the same time, and the table's
//! size would double in a wave. This way there are always segments at every stage.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The most bits of a place that tell segments apart.
pub(crate) const MAX_DEPTH: u32 = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(pub(crate) u32);

impl Place {
    pub(crate) const FIRST: Self = Self(0);

    /// The place of a hash: (2x + x²) / 3, with both as fractions of their range.
    #[inline(always)]
    pub(crate) fn of(hash: u64) -> Self {
        let x = hash >> 32;
        Self(((2 * x + ((x * x) >> 32)) / 3) as u32)
    }

    /// The `len` bits that follow the first `skip`.
    #[inline(always)]
    pub(crate) fn bits(self, skip: u32, len: u32) -> u32 {
        (u64::from(self.0.wrapping_shl(skip)) >> (32 - len)) as u32
    }
}

/// The places that start with some bits, stored as a one followed by those bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Span(pub(crate) u32);

impl Span {
    pub(crate) const ALL: Self = Self(1);

    /// The places that share their first `depth` bits with `place`.
    #[inline(always)]
    pub(crate) fn around(place: Place, depth: u32) -> Self {
        Self(1 << depth | place.bits(0, depth))
    }

    /// The number of bits that its places share.
    #[inline(always)]
    pub(crate) fn depth(self) -> u32 {
        (self.0 | 1).ilog2()
    }

    /// Whether it has `place`. Bits that are no span have none.
    pub(crate) fn contains(self, place: Place) -> bool {
        self.depth() <= MAX_DEPTH && Self::around(place, self.depth()) == self
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        self.depth() <= other.depth() && self.contains(other.first())
    }

    pub(crate) fn first(self) -> Place {
        Place((u64::from(self.0) << (32 - self.depth())) as u32)
    }

    /// The place after its last, if there is one.
    pub(crate) fn end(self) -> Option<Place> {
        u32::try_from(u64::from(self.first().0) + (1 << (32 - self.depth()))).ok().map(Place)
    }

    pub(crate) fn halves(self) -> [Self; 2] {
        [Self(self.0 << 1), Self(self.0 << 1 | 1)]
    }

    /// The span that it is a half of.
    pub(crate) fn parent(self) -> Option<Self> {
        (self.0 > 1).then_some(Self(self.0 >> 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_keep_the_order_of_hashes_and_use_their_whole_range() {
        let places = (0..=u64::MAX).step_by(1 << 47).chain([u64::MAX]).map(Place::of);
        assert!(places.is_sorted_by(|one, next| one < next));
        assert_eq!(Place::of(0), Place::FIRST);
        assert!(Span::around(Place(u32::MAX), MAX_DEPTH).contains(Place::of(u64::MAX)));
    }

    #[test]
    fn halves_share_out_their_span() {
        for place in [0, 0x1234_5678, u32::MAX].map(Place) {
            for span in (0..MAX_DEPTH).map(|depth| Span::around(place, depth)) {
                let [low, high] = span.halves();
                assert_eq!((low.first(), high.end()), (span.first(), span.end()));
                assert_eq!((low.end(), high.parent()), (Some(high.first()), Some(span)));
                assert!(span.covers(low) && !low.covers(span));
                assert_ne!(low.contains(place), high.contains(place));
            }
        }
        assert!(!Span(0).contains(Place::FIRST) && !Span(1 << 31).contains(Place::FIRST));
    }
}
