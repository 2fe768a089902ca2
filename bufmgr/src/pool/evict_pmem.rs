//! Making room on PMem, with a clock of its own.
//!
//! A slot that is only a copy is free at once. A page's home is first written to SSD, and if a
//! checkpoint names the slot, it is then retired until the next one is current.

use super::gate::Gate;
use super::locate::{Source, locate};
use super::space::Space;
use super::table::{EntryLock, Lookup, PageLock, PageTable};
use crate::ids::PmemSlot;
use crate::tiers::pmem::{Pmem, Role};
use crate::tiers::{Image, Tiers, slot_image};
use crate::{Change, Counter, Result};

/// The most slots that one round looks at.
const ROUND: usize = 1024;

/// What evicting from PMem works on.
pub(crate) struct PmemEviction<'a> {
    pub(super) tiers: &'a Tiers,
    pub(super) table: &'a PageTable,
    pub(super) space: &'a Space,
    pub(super) gate: &'a Gate,
}

impl PmemEviction<'_> {
    /// Moves the pages whose home is on PMem to SSD, until `is_enough`, and tells whether some are left.
    pub(crate) fn evacuate(&self, is_enough: impl Fn() -> bool) -> Result<bool> {
        let Some(pmem) = &self.tiers.pmem else { return Ok(false) };
        let mut entries = Vec::new();
        for slot in pmem.slots.all().filter(|&slot| matches!(pmem.slots.role(slot), Role::Home(_)))
        {
            let entry = self.lock_page_in(pmem, slot, true);
            entries.push(entry.ok_or_else(|| {
                pmem.damage(slot, "a page or its label does not match its checksum")
            })?);
            if entries.len() == self.tiers.batch_size() {
                self.vacate(pmem, std::mem::take(&mut entries))?;
                if is_enough() {
                    return Ok(true);
                }
            }
        }
        self.vacate(pmem, entries).map(|()| false)
    }

    /// Tops up the free slots, unless there are enough or another thread is at it.
    pub(super) fn evict(&self) -> Result<()> {
        let Some(pmem) = self
            .tiers
            .writable_pmem()
            .filter(|pmem| pmem.slots.free_count() <= pmem.low_water() / 2)
        else {
            return Ok(());
        };
        let Some(mut hand) = pmem.hand.try_lock() else { return Ok(()) };
        let (epoch, may_retire) = (self.gate.epoch(), !pmem.has_many_retired());
        // A home that leaves takes an SSD slot for good. On a full disk it stays.
        let room = pmem
            .is_persistent()
            .then(|| self.space.reserve(self.tiers, Change::Grow, pmem.low_water() as u64));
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
        let mut entry = match self
            .table
            .try_lock(&self.tiers.dram, id)
            .filter(|lock| lock.slot() == Some(slot))?
        {
            PageLock::Entry(entry) => entry,
            PageLock::Frame(hold) if hold.is_whole() && pmem.slots.role(slot) == Role::Copy => {
                hold.set_slot(None);
                self.free_evicted(pmem, slot);
                return None;
            }
            PageLock::Frame(hold)
                if hold.dirty_in().is_none() && (even_if_hot || hold.heat() == 0) =>
            {
                self.table.discard(&self.tiers.dram, hold);
                let Lookup::Locked(entry) = self.table.lookup(id) else { return None };
                entry
            }
            PageLock::Frame(_) => return None,
        };
        // Only a page that will be written out has to be verified.
        let usable = entry.slot == Some(slot)
            && (pmem.slots.role(slot) == Role::Copy
                || matches!(locate(self.tiers, &mut entry), Ok(Source::Pmem(..))));
        usable.then_some(entry)
    }

    /// Takes their slots from locked pages.
    fn vacate(&self, pmem: &Pmem, mut entries: Vec<EntryLock<'_>>) -> Result<()> {
        let slots: Vec<_> =
            entries.iter().filter_map(|entry| Some((entry.id, entry.slot?))).collect();
        self.tiers.clean_slots(pmem, &slots)?;
        let (copies, homes): (Vec<_>, Vec<_>) =
            slots.iter().partition(|(_, slot)| pmem.slots.role(*slot) == Role::Copy);
        let leaving = |&(id, slot)| Image { leaves: Some(slot), ..slot_image(pmem, id, slot) };
        self.tiers.write_to_ssd(&homes.iter().map(leaving).collect::<Vec<_>>())?;
        self.tiers.counters.add(Counter::PmemEvictions, homes.len() as u64);
        copies.iter().for_each(|&(_, slot)| self.free_evicted(pmem, slot));
        entries.iter_mut().for_each(|entry| entry.slot = None);
        Ok(())
    }

    fn free_evicted(&self, pmem: &Pmem, slot: PmemSlot) {
        pmem.free(slot);
        self.tiers.counters.add(Counter::PmemEvictions, 1);
    }
}
