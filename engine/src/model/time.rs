//! The order of commits, as views know it. It starts anew when a database is opened.

use std::sync::atomic::Ordering;

use tercet_device::sync::AtomicU64;

/// The moment after so many published commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub(crate) u64);

impl Time {
    /// Before every commit that a view can know of.
    pub(crate) const ZERO: Self = Self(0);
    /// After every commit.
    pub(crate) const NOW: Self = Self(u64::MAX - 1);
    /// Later than even that.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    #[inline]
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A time that threads share.
#[derive(Default)]
pub(crate) struct AtomicTime(AtomicU64);

impl AtomicTime {
    pub(crate) fn new(time: Time) -> Self {
        Self(AtomicU64::new(time.0))
    }

    #[inline]
    pub(crate) fn load(&self, ordering: Ordering) -> Time {
        Time(self.0.load(ordering))
    }

    #[inline]
    pub(crate) fn store(&self, time: Time, ordering: Ordering) {
        self.0.store(time.0, ordering);
    }
}
