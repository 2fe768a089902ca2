//! What keeps a disk that stays full from being vacuumed again for every refused commit.
//!
//! A pass of the vacuum over a table takes about one step for each page. Writes to the table pay for
//! those steps, and the next pass is due only when they have.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The steps that one delete pays for. Any other write pays for one.
const STEPS_PER_DELETE: u64 = 1024;

/// The steps that are not paid for yet. It is nearly always zero, and writers then only read it.
#[derive(Default)]
pub(crate) struct VacuumDebt(AtomicU64);

impl VacuumDebt {
    #[inline]
    pub(crate) fn pay(&self, is_delete: bool) {
        let steps = if is_delete { STEPS_PER_DELETE } else { 1 };
        let less = |debt: u64| (debt > 0).then(|| debt.saturating_sub(steps));
        let _ = self.0.fetch_update(Relaxed, Relaxed, less);
    }

    pub(crate) fn is_paid(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    /// Makes the next pass due.
    pub(crate) fn forgive(&self) {
        self.0.store(0, Relaxed);
    }

    /// Charges a pass in advance, in a database of so many pages, and gives the charge.
    pub(crate) fn charge(&self, pages: u64) -> u64 {
        self.0.store(pages + STEPS_PER_DELETE, Relaxed);
        pages + STEPS_PER_DELETE
    }

    /// Replaces the `charge` for a pass with the `steps` that it has taken.
    pub(crate) fn settle(&self, charge: u64, steps: u64) {
        let paid = charge - self.0.load(Relaxed);
        self.0.store(steps.saturating_sub(paid), Relaxed);
    }
}
