//! Taking sole control of pages without loading them, for freeing, checking and writing back.

use crate::ids::PmemSlot;
use crate::pool::table::{EntryLock, Lookup};
use crate::tiers::dram::Hold;
use crate::{Backoff, BufferManager, PageId, Result};

/// Sole control of a page, wherever it is.
pub(crate) enum PageLock<'a> {
    Frame(Hold<'a>),
    Entry(EntryLock<'a>),
}

impl PageLock<'_> {
    pub(crate) fn slot(&self) -> Option<PmemSlot> {
        match self {
            Self::Frame(hold) => hold.slot(),
            Self::Entry(entry) => entry.slot,
        }
    }
}

impl BufferManager {
    /// Takes control of a page, without loading it, unless another thread has it.
    pub(crate) fn try_lock_page(&self, id: PageId) -> Option<PageLock<'_>> {
        match self.table.lookup(id) {
            Lookup::Dram(number) => self
                .dram
                .frame(number)
                .try_hold()
                .filter(|hold| hold.page() == Some(id))
                .map(PageLock::Frame),
            Lookup::Locked(entry) => Some(PageLock::Entry(entry)),
            Lookup::Busy => None,
        }
    }

    pub(crate) fn lock_page(&self, id: PageId) -> PageLock<'_> {
        let mut backoff = Backoff::default();
        loop {
            match self.try_lock_page(id) {
                Some(lock) => return lock,
                None => backoff.wait(),
            }
        }
    }

    /// Takes control of each of `places` that is `pending`, and has them written in batches.
    pub(crate) fn sweep<P: Copy, T>(
        &self,
        places: impl Iterator<Item = P>,
        pending: impl Fn(P) -> bool,
        try_take: impl Fn(P) -> Option<T>,
        write: impl Fn(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let mut batch = Vec::new();
        for place in places {
            let mut backoff = Backoff::default();
            while pending(place) {
                if let Some(taken) = try_take(place) {
                    batch.extend(pending(place).then_some(taken));
                    break;
                }
                // Whoever has it may be waiting for one of the batch.
                write(std::mem::take(&mut batch))?;
                backoff.wait();
            }
            if batch.len() >= self.batch_size() {
                write(std::mem::take(&mut batch))?;
            }
        }
        write(batch)
    }
}
