//! The version latch of a frame.
//!
//! It has three states. *Free*: readers note the version, read, and check it again. *Held*: one
//! thread keeps other holders out, and readers go on; that is enough to load a line, swizzle a
//! reference or write the page out, none of which changes what the page says. *Exclusive*: the
//! holder changes the page, and releases with a new version.
//!
//! Only the holder writes the word while it is held, so a release is a plain store.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use tercet_device::sync::{AtomicU64, fence};
use zerocopy::FromZeros;

const HELD: u64 = 1;
const EXCLUSIVE: u64 = 2;
const NEXT_VERSION: u64 = 4;

/// A latch's version, as an optimistic reader saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version(u64);

#[derive(Default, FromZeros)]
pub(crate) struct Latch(AtomicU64);

impl Latch {
    /// The version, unless a writer is at work.
    #[inline]
    pub(crate) fn version(&self) -> Option<Version> {
        let word = self.0.load(Acquire);
        (word & EXCLUSIVE == 0).then_some(Version(word & !HELD))
    }

    /// Whether no writer has begun since `version` was taken.
    #[inline]
    pub(crate) fn is_at(&self, version: Version) -> bool {
        fence(Acquire);
        self.0.load(Relaxed) & !HELD == version.0
    }

    /// Holds the latch if it is free and still at `version`.
    #[inline]
    pub(crate) fn try_hold_at(&self, version: Version) -> bool {
        self.0.compare_exchange(version.0, version.0 | HELD, Acquire, Relaxed).is_ok()
    }

    /// Turns this thread's hold exclusive.
    #[inline]
    pub(crate) fn exclude(&self) {
        self.0.store(self.0.load(Relaxed) | EXCLUSIVE, Relaxed);
        // Keeps the changes that follow from being seen before the mark.
        fence(Release);
    }

    /// Ends this thread's hold, with a new version if it was exclusive.
    #[inline]
    pub(crate) fn release(&self) {
        let word = self.0.load(Relaxed);
        let step = if word & EXCLUSIVE == 0 { 0 } else { NEXT_VERSION };
        self.0.store((word & !(HELD | EXCLUSIVE)) + step, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hold_keeps_holders_out_and_lets_readers_pass() {
        let latch = Latch::default();
        let version = latch.version().unwrap();
        assert!(latch.try_hold_at(version));
        assert!(!latch.try_hold_at(version));
        assert_eq!(latch.version(), Some(version));
        assert!(latch.is_at(version));
        latch.release();
        assert!(latch.try_hold_at(version));
    }

    #[test]
    fn an_exclusive_hold_ends_the_version() {
        let latch = Latch::default();
        let version = latch.version().unwrap();
        assert!(latch.try_hold_at(version));
        latch.exclude();
        assert_eq!(latch.version(), None);
        assert!(!latch.is_at(version));
        latch.release();
        assert!(!latch.is_at(version));
        assert!(!latch.try_hold_at(version));
        assert!(latch.try_hold_at(latch.version().unwrap()));
    }
}
