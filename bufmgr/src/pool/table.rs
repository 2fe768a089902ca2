//! The combined page table: one lookup finds a page's DRAM frame or its PMem slot.
//!
//! A page that is absent is on SSD only, or does not exist. A page in DRAM is governed by its
//! frame's latch, and the frame names its PMem slot. Any other page is governed by the lock on its
//! entry, an [`EntryLock`].

use dashmap::{DashMap, Entry};
use rustc_hash::FxBuildHasher;

use crate::ids::{FrameNumber, PmemSlot};
use crate::tiers::dram::{Dram, Frame, Hold};
use crate::{Backoff, PageId};

#[derive(Clone, Copy)]
enum Residence {
    Dram(FrameNumber),
    Pmem(PmemSlot),
    Locked,
}

pub(crate) struct PageTable(DashMap<PageId, Residence, FxBuildHasher>);

impl Default for PageTable {
    fn default() -> Self {
        // With so many, a shard is seldom touched by another thread while an entry is locked.
        Self(DashMap::with_hasher_and_shard_amount(FxBuildHasher, 256))
    }
}

/// What asking for a page gave.
pub(crate) enum Lookup<'a> {
    /// The number of its frame, which may have been given to another page by now.
    Dram(FrameNumber),
    Locked(EntryLock<'a>),
    /// Another thread has locked its entry.
    Busy,
}

/// The sole right to move a page that is not in DRAM. Dropping it leaves the page in `slot`.
pub(crate) struct EntryLock<'a> {
    table: &'a PageTable,
    pub(crate) id: PageId,
    pub(crate) slot: Option<PmemSlot>,
}

impl PageTable {
    /// What one entry costs, at the load of a table that has just grown.
    pub(crate) const BYTES_PER_ENTRY: usize = (size_of::<(PageId, Residence)>() + 1) * 5 / 2;

    /// Whether the page can be had without reading from SSD.
    pub(crate) fn contains(&self, id: PageId) -> bool {
        self.0.contains_key(&id)
    }

    /// Shows `visit` the id of each page that is in DRAM or on PMem, or is on its way.
    pub(crate) fn for_each_id(&self, mut visit: impl FnMut(PageId)) {
        self.0.iter().for_each(|entry| visit(*entry.key()));
    }

    /// Finds the page's frame, or else locks its entry.
    pub(crate) fn lookup(&self, id: PageId) -> Lookup<'_> {
        let slot = match self.0.entry(id) {
            Entry::Vacant(entry) => {
                entry.insert(Residence::Locked);
                None
            }
            Entry::Occupied(mut entry) => match *entry.get() {
                Residence::Dram(frame) => return Lookup::Dram(frame),
                Residence::Locked => return Lookup::Busy,
                Residence::Pmem(slot) => {
                    entry.insert(Residence::Locked);
                    Some(slot)
                }
            },
        };
        Lookup::Locked(EntryLock { table: self, id, slot })
    }

    /// Notes that a page is in `frame`. This thread must hold the page's frame or its entry.
    pub(crate) fn set_frame(&self, id: PageId, frame: Frame<'_>) {
        self.0.insert(id, Residence::Dram(frame.number()));
    }

    /// Notes that a page is not in DRAM. This thread must hold the page's frame or its entry.
    pub(crate) fn set_slot(&self, id: PageId, slot: Option<PmemSlot>) {
        match slot {
            Some(slot) => drop(self.0.insert(id, Residence::Pmem(slot))),
            None => drop(self.0.remove(&id)),
        }
    }

    /// Locks a page, without loading it, unless another thread has it.
    pub(crate) fn try_lock<'a>(&'a self, dram: &'a Dram, id: PageId) -> Option<PageLock<'a>> {
        match self.lookup(id) {
            Lookup::Dram(number) => dram
                .frame(number)
                .try_hold()
                .filter(|hold| hold.page() == Some(id))
                .map(PageLock::Frame),
            Lookup::Locked(entry) => Some(PageLock::Entry(entry)),
            Lookup::Busy => None,
        }
    }

    pub(crate) fn lock<'a>(&'a self, dram: &'a Dram, id: PageId) -> PageLock<'a> {
        let mut backoff = Backoff::default();
        loop {
            match self.try_lock(dram, id) {
                Some(lock) => return lock,
                None => backoff.wait(),
            }
        }
    }

    /// Hands back a frame after a write-back, unless that has left it unusable.
    pub(crate) fn release<'a>(&self, dram: &Dram, hold: Hold<'a>) -> Option<Hold<'a>> {
        if hold.is_mini() && hold.slot().is_none() {
            self.discard(dram, hold);
            return None;
        }
        Some(hold)
    }

    /// Frees a frame whose contents are not needed.
    pub(crate) fn discard(&self, dram: &Dram, hold: Hold<'_>) {
        dram.free(&[self.unlist(hold)]);
    }

    /// Takes the page out of its frame and of the page table. The frame must then be [freed](Dram::free).
    pub(crate) fn unlist(&self, hold: Hold<'_>) -> FrameNumber {
        // Readers must be turned away before the page can be loaded, and changed, elsewhere.
        hold.exclude();
        hold.page().inspect(|&id| self.set_slot(id, hold.slot()));
        Dram::vacate(hold)
    }
}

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

impl EntryLock<'_> {
    /// Unlocks the entry, with the page in `frame`.
    pub(crate) fn publish(self, frame: Frame<'_>) {
        self.table.set_frame(self.id, frame);
        std::mem::forget(self);
    }
}

impl Drop for EntryLock<'_> {
    fn drop(&mut self) {
        self.table.set_slot(self.id, self.slot);
    }
}
