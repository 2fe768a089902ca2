//! Keys in scan order, and stretches of them.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use smallvec::SmallVec;
use tercet_access::{Direction, MAX_KEY_LEN};

use crate::catalog::TableVersion;
use crate::{Error, Result};

/// A range of keys: `"a".."n"`, `key..`, `..=key`, `..`, or a pair of [`Bound`]s.
pub trait KeyRange: sealed::Bounds {}

impl<R: sealed::Bounds> KeyRange for R {}

mod sealed {
    use std::ops::Bound;

    pub trait Bounds {
        fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>);
    }
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> sealed::Bounds for $range {
            fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
                (self.start_bound().map(K::as_ref), self.end_bound().map(K::as_ref))
            }
        }
    )*};
}

key_ranges!(
    Range<K>,
    RangeFrom<K>,
    RangeInclusive<K>,
    RangeTo<K>,
    RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

impl sealed::Bounds for RangeFull {
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Unbounded, Bound::Unbounded)
    }
}

/// The range of the keys that start with `prefix`.
pub fn prefix_range(prefix: impl AsRef<[u8]>) -> (Bound<Vec<u8>>, Bound<Vec<u8>>) {
    let prefix = prefix.as_ref();
    let after = prefix
        .iter()
        .rposition(|&byte| byte < u8::MAX)
        .map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
    (Bound::Included(prefix.to_vec()), after.map_or(Bound::Unbounded, Bound::Excluded))
}

/// What a key has: a value, or none if it is absent.
pub(crate) type Value<'a> = Option<&'a [u8]>;

/// A key, ordered as its table's scans order it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RankedKey {
    pub(crate) rank: u64,
    pub(crate) bytes: SmallVec<[u8; 24]>,
}

/// A borrowed [`RankedKey`]; it sorts the same.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RankedKeyRef<'a> {
    pub(crate) rank: u64,
    pub(crate) bytes: &'a [u8],
}

impl RankedKey {
    #[inline]
    pub(crate) fn new(table: &TableVersion, bytes: &[u8]) -> Self {
        RankedKeyRef::new(table, bytes).to_key()
    }

    #[inline]
    pub(crate) fn borrowed(&self) -> RankedKeyRef<'_> {
        RankedKeyRef { rank: self.rank, bytes: &self.bytes }
    }
}

impl<'a> RankedKeyRef<'a> {
    #[inline]
    pub(crate) fn new(table: &TableVersion, bytes: &'a [u8]) -> Self {
        Self { rank: table.method.rank(bytes), bytes }
    }

    #[inline]
    pub(crate) fn to_key(self) -> RankedKey {
        RankedKey { rank: self.rank, bytes: SmallVec::from_slice(self.bytes) }
    }
}

/// The keys between two bounds.
#[derive(Clone, Debug)]
pub(crate) struct RankedRange {
    pub(crate) lower: Bound<RankedKey>,
    pub(crate) upper: Bound<RankedKey>,
}

impl RankedRange {
    pub(crate) const ALL: Self = Self { lower: Bound::Unbounded, upper: Bound::Unbounded };

    /// The keys of an ordered table in `range`.
    pub(crate) fn of(table: &TableVersion, range: &dyn KeyRange) -> Result<Self> {
        require_order(table)?;
        // No key is longer than the limit, so a bound that is lies just after its first bytes.
        let fit = |bound: Bound<&[u8]>, when_cut: fn(RankedKey) -> Bound<RankedKey>| match bound {
            Bound::Included(key) | Bound::Excluded(key) if key.len() > MAX_KEY_LEN => {
                when_cut(RankedKey::new(table, &key[..MAX_KEY_LEN]))
            }
            bound => bound.map(|key| RankedKey::new(table, key)),
        };
        let (lower, upper) = range.bounds();
        Ok(Self { lower: fit(lower, Bound::Excluded), upper: fit(upper, Bound::Included) })
    }

    /// The bounds, for `BTreeMap::range`; none if they are inverted or leave nothing between them.
    pub(crate) fn as_range(&self) -> Option<(Bound<&RankedKey>, Bound<&RankedKey>)> {
        let is_empty = match (&self.lower, &self.upper) {
            (Bound::Included(lower), Bound::Included(upper)) => lower > upper,
            (
                Bound::Included(lower) | Bound::Excluded(lower),
                Bound::Included(upper) | Bound::Excluded(upper),
            ) => lower >= upper,
            _ => false,
        };
        (!is_empty).then_some((self.lower.as_ref(), self.upper.as_ref()))
    }

    /// The bounds, as an index takes them.
    pub(crate) fn bytes(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (
            self.lower.as_ref().map(|key| &key.bytes[..]),
            self.upper.as_ref().map(|key| &key.bytes[..]),
        )
    }

    /// The bytes in the bounds.
    pub(crate) fn size(&self) -> usize {
        let len = |bound: &Bound<RankedKey>| {
            if let Bound::Included(key) | Bound::Excluded(key) = bound {
                key.bytes.len()
            } else {
                0
            }
        };
        len(&self.lower) + len(&self.upper)
    }

    /// Whether `key` comes before the span.
    #[inline]
    pub(crate) fn starts_after(&self, key: RankedKeyRef<'_>) -> bool {
        !(self.lower.as_ref().map(RankedKey::borrowed), Bound::Unbounded).contains(&key)
    }

    /// Whether `key` comes after the span.
    #[inline]
    pub(crate) fn ends_before(&self, key: RankedKeyRef<'_>) -> bool {
        !(Bound::Unbounded, self.upper.as_ref().map(RankedKey::borrowed)).contains(&key)
    }

    #[inline]
    pub(crate) fn contains(&self, key: RankedKeyRef<'_>) -> bool {
        !self.starts_after(key) && !self.ends_before(key)
    }

    /// The bound that a scan in `direction` starts from.
    pub(crate) fn near_mut(&mut self, direction: Direction) -> &mut Bound<RankedKey> {
        match direction {
            Direction::Forward => &mut self.lower,
            Direction::Backward => &mut self.upper,
        }
    }

    /// Makes a scan in `direction` end with `key`.
    pub(crate) fn end_at(&mut self, direction: Direction, key: RankedKey) {
        match direction {
            Direction::Forward => self.upper = Bound::Included(key),
            Direction::Backward => self.lower = Bound::Included(key),
        }
    }
}

pub(crate) fn require_order(table: &TableVersion) -> Result<()> {
    let reason = "the keys are in no order, so there are no ranges; iterate over all of them, or use a btree";
    if table.index.is_ordered() {
        Ok(())
    } else {
        Err(Error::Unsupported { index: table.index, reason: reason.into() })
    }
}
