//! When an entry needs maintenance, and whether its records then stay or migrate.
//!
//! Each rule waits until a fixed share of the entry, or of what lies below it, is to be gained. That
//! bounds both the space that outdated records take and the work of removing them.

use crate::bucket::{MAX_RECORDS, USUAL_RECORDS};
use crate::directory::{Entry, FULL_PAGES, Fan};

/// An entry is rewritten when one record in this many would go.
const WASTE_SHARE: u64 = 3;

/// Tombstones migrate early when there is one for this many records below. Otherwise a span that is
/// no longer written to, like the old end of a queue, would keep its deleted records for good.
const TOMBSTONE_SHARE: u64 = 4;

impl Entry {
    pub(crate) fn is_full(&self) -> bool {
        self.pages.len() >= FULL_PAGES
    }

    /// Whether this entry itself needs maintenance.
    pub(super) fn needs_settling(&self) -> bool {
        let droppable_tombstones = if self.child.is_none() { self.counts.tombstones } else { 0 };
        let waste = u64::from(self.counts.outdated) + u64::from(droppable_tombstones);
        self.is_full()
            || self.hides_much_below()
            || waste > 0 && waste * WASTE_SHARE >= u64::from(self.counts.records)
    }

    /// Whether this entry or one below it needs maintenance.
    pub(crate) fn is_due(&self) -> bool {
        self.counts.due_below != 0 || self.needs_settling()
    }

    fn hides_much_below(&self) -> bool {
        let tombstones = u64::from(self.counts.tombstones);
        self.child.is_some() && tombstones > 0 && tombstones * TOMBSTONE_SHARE >= self.counts.below
    }

    /// How many of the oldest pages to settle.
    pub(super) fn pages_to_settle(&self, fan: Fan) -> usize {
        // Colliding keys all go to one child, which would be full in turn if it got them all.
        if self.is_full() && fan.is_narrowest() {
            FULL_PAGES / 2
        } else {
            self.pages.len().min(FULL_PAGES)
        }
    }

    /// Whether the `records` that are left of the pages to settle stay in this entry.
    pub(super) fn keeps(&self, fan: Fan, records: usize) -> bool {
        let pages = if self.is_full() { self.pages_to_settle(fan) } else { FULL_PAGES };
        records == 0 || !self.hides_much_below() && pages_for(records) <= pages * 3 / 4
    }
}

/// The pages over which to spread `records`, which came from at most [`FULL_PAGES`] pages.
pub(super) fn pages_for(records: usize) -> usize {
    if records <= MAX_RECORDS {
        records.min(1)
    } else {
        records.div_ceil(USUAL_RECORDS).min(FULL_PAGES)
    }
}
