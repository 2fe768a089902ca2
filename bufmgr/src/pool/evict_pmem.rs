//! Making room on PMem, with a clock of its own.
//!
//! A slot that is only a copy is free at once. A page's home is first written to SSD, and if a
//! checkpoint names the slot, it is then retired until the next one is current.

use crate::ids::PmemSlot;
use crate::pool::fault::Source;
use crate::pool::page_lock::PageLock;
use crate::pool::table::{EntryLock, Lookup};
use crate::tiers::pmem::{Pmem, Role};
use crate::tiers::{Image, slot_image};
use crate::{BufferManager, Change, Counter, Need, Result};

/// The most slots that one round looks at.
const ROUND: usize = 1024;

impl BufferManager {
    /// Moves pages whose home is on PMem to SSD, until a checkpoint is due, and tells whether some
    /// are left. Once none is and a checkpoint has followed, the file can be replaced. No page may
    /// be dirty or in use.
    ///
    /// # Errors
    /// If the SSD fails, or a slot is damaged.
    pub fn evacuate_pmem(&self) -> Result<bool> {
        let Some(pmem) = &self.pmem else { return Ok(false) };
        let mut entries = Vec::new();
        for slot in pmem.slots.all().filter(|&slot| matches!(pmem.slots.role(slot), Role::Home(_)))
        {
            let entry = self.lock_page_in(pmem, slot, true);
            entries.push(entry.ok_or_else(|| {
                pmem.damage(slot, "a page or its label does not match its checksum")
            })?);
            if entries.len() == self.batch_size() {
                self.vacate(pmem, std::mem::take(&mut entries))?;
                if self.checkpoint_need() >= Need::Due {
                    return Ok(true);
                }
            }
        }
        self.vacate(pmem, entries).map(|()| false)
    }

    /// Tops up the free slots, unless there are enough or another thread is at it.
    pub(crate) fn evict_from_pmem(&self) -> Result<()> {
        let Some(pmem) =
            self.writable_pmem().filter(|pmem| pmem.slots.free_count() <= pmem.low_water() / 2)
        else {
            return Ok(());
        };
        let Some(mut hand) = pmem.hand.try_lock() else { return Ok(()) };
        let (epoch, may_retire) = (self.gate.epoch(), !pmem.has_many_retired());
        // A home that leaves takes an SSD slot for good. On a full disk it stays.
        let room =
            pmem.is_persistent().then(|| self.reserve(Change::Grow, pmem.low_water() as u64));
        let mut entries = Vec::new();
        for _ in 0..ROUND.min(pmem.slots.len()) {
            if pmem.slots.free_count() + entries.len() >= pmem.low_water() {
                break;
            }
            *hand = (*hand + 1) % pmem.slots.len() as u32;
            let slot = PmemSlot(*hand);
            let eligible = match pmem.slots.role(slot) {
                Role::Free | Role::Retired => false,
                Role::Home(since) => since == epoch || may_retire && matches!(room, Some(Ok(_))),
                Role::Copy | Role::Dirty(_) => true,
            };
            if eligible && pmem.slots.cool(slot) {
                entries.extend(self.lock_page_in(pmem, slot, false));
            }
        }
        self.vacate(pmem, entries)
    }

    /// Locks the page in `slot`, if it is not in use. A page in DRAM that needs no slot gives it up.
    fn lock_page_in(
        &self,
        pmem: &Pmem,
        slot: PmemSlot,
        even_if_hot: bool,
    ) -> Option<EntryLock<'_>> {
        let id = pmem.label(slot)?;
        let mut entry = match self.try_lock_page(id).filter(|lock| lock.slot() == Some(slot))? {
            PageLock::Entry(entry) => entry,
            PageLock::Frame(hold) if hold.is_whole() && pmem.slots.role(slot) == Role::Copy => {
                hold.set_slot(None);
                self.free_evicted(pmem, slot);
                return None;
            }
            PageLock::Frame(hold)
                if hold.dirty_in().is_none() && (even_if_hot || hold.heat() == 0) =>
            {
                self.discard(hold);
                let Lookup::Locked(entry) = self.table.lookup(id) else { return None };
                entry
            }
            PageLock::Frame(_) => return None,
        };
        // Only a page that will be written out has to be verified.
        let usable = entry.slot == Some(slot)
            && (pmem.slots.role(slot) == Role::Copy
                || matches!(self.locate(&mut entry), Ok(Source::Pmem(..))));
        usable.then_some(entry)
    }

    /// Takes their slots from locked pages.
    fn vacate(&self, pmem: &Pmem, mut entries: Vec<EntryLock<'_>>) -> Result<()> {
        let slots: Vec<_> =
            entries.iter().filter_map(|entry| Some((entry.id, entry.slot?))).collect();
        self.clean_slots(pmem, &slots)?;
        let (copies, homes): (Vec<_>, Vec<_>) =
            slots.iter().partition(|(_, slot)| pmem.slots.role(*slot) == Role::Copy);
        let leaving = |&(id, slot)| Image { leaves: Some(slot), ..slot_image(pmem, id, slot) };
        self.write_to_ssd(&homes.iter().map(leaving).collect::<Vec<_>>())?;
        self.counters.add(Counter::PmemEvictions, homes.len() as u64);
        copies.iter().for_each(|&(_, slot)| self.free_evicted(pmem, slot));
        entries.iter_mut().for_each(|entry| entry.slot = None);
        Ok(())
    }

    fn free_evicted(&self, pmem: &Pmem, slot: PmemSlot) {
        pmem.free(slot);
        self.counters.add(Counter::PmemEvictions, 1);
    }
}
