//! The locks that order commits, striped by key hash.
//!
//! A commit holds the stripes of its keys from before it is validated until it is on the pages. Each
//! stripe also keeps the time of the last published commit to it, which tells a view cheaply that a
//! key has not changed.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use smallvec::SmallVec;
use tercet_bufmgr::Backoff;
use tercet_device::sync::AtomicU64;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::catalog::{TableId, Write};
use crate::model::time::Time;

const COUNT: usize = 1 << 14;

const LOCKED: u64 = 1;
/// The commit at the stripe's time is published, and not wholly on the pages.
const IN_FLIGHT: u64 = 2;
/// A write that was not published is changing the pages, and may yet fail.
const INSTALLING: u64 = 4;
const TIME_SHIFT: u32 = 3;

/// How often a reader looks for such a write to end, before it waits in a view.
const SPINS: usize = 256;

/// The stripe of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stripe(u16);

impl Stripe {
    #[inline]
    pub(crate) fn of(table: TableId, key: &[u8]) -> Self {
        Self((xxh3_64_with_seed(key, table.0) % COUNT as u64) as u16)
    }

    #[inline]
    pub(crate) fn number(self) -> usize {
        self.0.into()
    }
}

/// Stripes in ascending order, which is the order they are locked in.
pub(crate) struct StripeSet(SmallVec<[Stripe; 32]>);

impl StripeSet {
    #[cold]
    pub(crate) fn all() -> Self {
        Self((0..COUNT as u16).map(Stripe).collect())
    }

    /// The stripes of the keys that `writes` change: all, if one of them is not about a single key.
    #[inline]
    pub(crate) fn of(writes: &[Write<'_>]) -> Self {
        let mut stripes = SmallVec::new();
        for write in writes {
            let Some(key) = write.action.key() else {
                return Self::all();
            };
            stripes.push(Stripe::of(write.table.id, key));
        }
        if stripes.len() > 1 {
            stripes.sort_unstable();
            stripes.dedup();
        }
        Self(stripes)
    }
}

pub(crate) struct Stripes(Box<[AtomicU64]>);

impl Default for Stripes {
    fn default() -> Self {
        Self((0..COUNT).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Stripes {
    /// The time of the last published commit to a key of this stripe.
    #[inline]
    pub(crate) fn time(&self, stripe: Stripe) -> Time {
        Time(self.word(stripe).load(Acquire) >> TIME_SHIFT)
    }

    /// Whether that commit is not wholly on the pages.
    #[inline]
    pub(crate) fn is_in_flight(&self, stripe: Stripe) -> bool {
        self.word(stripe).load(Acquire) & IN_FLIGHT != 0
    }

    /// Whether what has just been read of a key in this stripe is sure to stand: no commit to it is
    /// later than `time`, and no write that the read may have seen can fail any more.
    #[inline]
    pub(crate) fn is_settled(&self, stripe: Stripe, time: Time) -> bool {
        for _ in 0..SPINS {
            let word = self.word(stripe).load(Acquire);
            if word & INSTALLING == 0 {
                return Time(word >> TIME_SHIFT) <= time;
            }
            std::hint::spin_loop();
        }
        false
    }

    /// Asks the CPU for a stripe that is about to be read.
    #[inline]
    pub(crate) fn prefetch(&self, stripe: Stripe) {
        tercet_device::prefetch_line(self.word(stripe));
    }

    /// Asks the CPU for the first few stripes that are about to be locked.
    #[inline]
    pub(crate) fn prefetch_to_lock(&self, set: &StripeSet) {
        set.0
            .iter()
            .take(32)
            .for_each(|&stripe| tercet_device::prefetch_line_to_write(self.word(stripe)));
    }

    #[inline]
    pub(crate) fn lock<'a>(&'a self, set: &'a StripeSet) -> StripeGuard<'a> {
        for &stripe in &set.0 {
            let mut backoff = Backoff::default();
            while self.word(stripe).fetch_or(LOCKED, Acquire) & LOCKED != 0 {
                backoff.wait();
            }
        }
        StripeGuard { stripes: self, set }
    }

    #[inline]
    fn word(&self, stripe: Stripe) -> &AtomicU64 {
        &self.0[usize::from(stripe.0)]
    }
}

/// Stripes that this thread holds.
pub(crate) struct StripeGuard<'a> {
    stripes: &'a Stripes,
    set: &'a StripeSet,
}

impl StripeGuard<'_> {
    pub(crate) fn mark_in_flight(&self, time: Time) {
        self.update(|_| time.0 << TIME_SHIFT | IN_FLIGHT | LOCKED);
    }

    #[inline]
    pub(crate) fn mark_installing(&self) {
        self.update(|word| word | INSTALLING);
    }

    pub(crate) fn mark_installed(&self) {
        self.update(|word| word & !IN_FLIGHT);
    }

    #[inline]
    fn update(&self, change: impl Fn(u64) -> u64) {
        for word in self.set.0.iter().map(|&stripe| self.stripes.word(stripe)) {
            word.store(change(word.load(Relaxed)), Release);
        }
    }
}

impl Drop for StripeGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.update(|word| word & !(LOCKED | INSTALLING));
    }
}
