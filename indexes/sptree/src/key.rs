//! A key, and what its hash decides. All of that but the way to load pages is part of the format.

use tercet_bufmgr::Access;
use tercet_records::{Hasher, Probe, scale};

/// One key in so many loads its middle page whole.
const WHOLE_EVERY: u64 = 32;

#[derive(Clone, Copy)]
pub(crate) struct Key<'k> {
    pub(crate) bytes: &'k [u8],
    hash: u64,
}

impl<'k> Key<'k> {
    #[inline(always)]
    pub(crate) fn new(hasher: &Hasher, bytes: &'k [u8]) -> Self {
        Self { bytes, hash: hasher.hash(bytes) }
    }

    #[inline(always)]
    pub(crate) fn fingerprint(&self) -> u8 {
        self.hash as u8
    }

    /// The key's home among a leaf's `buckets`.
    #[inline(always)]
    pub(crate) fn bucket(&self, buckets: usize) -> usize {
        scale((self.hash >> 32) as u32, buckets)
    }

    /// Where the key shows in a filter of so many blocks.
    #[inline(always)]
    pub(crate) fn probe(&self, rows: usize) -> Probe {
        Probe::new(self.hash, 0, rows)
    }

    /// How to load the key's middle page. One that is used often soon becomes whole, and so fast to
    /// read, while one that is used seldom costs a few lines.
    #[inline(always)]
    pub(crate) fn middle_access(&self) -> Access {
        if (self.hash >> 8).is_multiple_of(WHOLE_EVERY) { Access::Whole } else { Access::Lines }
    }
}
