//! When an entry needs maintenance, and whether its records then stay or migrate.
//!
//! Each rule waits until a fixed share of the entry, or of what lies below it, is to be gained. That
//! bounds both the space that outdated records take and the work of removing them.

use tercet_records::Placed;

use crate::bucket::{MAX_RECORDS, USUAL_RECORDS};
use crate::directory::{Entry, FULL_PAGES, Fan};

/// An entry is rewritten when one record in this many would go.
const WASTE_SHARE: u64 = 3;

/// Tombstones migrate early when there is one for this many records below. Otherwise a span that is
/// no longer written to, like the old end of a queue, would keep its deleted records for good.
const TOMBSTONE_SHARE: u64 = 4;

/// Why an entry is settled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It is due, and can wait if the disk is full.
    Upkeep,
    /// A write cannot go on without it.
    Forced,
    /// The disk is full, and its tombstones are to meet the records that they hide.
    Vacuum,
}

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
    pub(super) fn keeps(&self, fan: Fan, records: &[Placed], purpose: Purpose) -> bool {
        let pages = if self.is_full() { self.pages_to_settle(fan) } else { FULL_PAGES };
        let are_few = pages_for(records.len()) <= pages * 3 / 4;
        if purpose == Purpose::Vacuum {
            let has_tombstones = records.iter().any(|placed| placed.record.is_tombstone());
            return !has_tombstones && (are_few || !self.is_full());
        }
        records.is_empty() || !self.hides_much_below() && are_few
    }

    /// Whether settling it may free anything.
    pub(super) fn may_have_garbage(&self) -> bool {
        !self.pages.is_empty() && (self.counts.tombstones > 0 || self.counts.outdated > 0)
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
