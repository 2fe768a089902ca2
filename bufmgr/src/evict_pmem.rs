//! Making room on PMem, with a clock of its own.
//!
//! A slot that is only a copy is free at once. A page's home is first written to SSD, and if a
//! checkpoint names the slot, it is then retired until the next one is current.

use crate::counters::Counter;
use crate::fault::Source;
use crate::grip::Grip;
use crate::pmem::{Pmem, PmemSlot, Role};
use crate::table::{Claim, Lookup};
use crate::write_back::{Image, slot_image};
use crate::{BufferManager, Change, Need, Result};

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
        let mut claims = Vec::new();
        for slot in pmem.slots.all().filter(|&slot| matches!(pmem.slots.role(slot), Role::Home(_)))
        {
            let claim = self.claim_slot(pmem, slot, true);
            claims.push(claim.ok_or_else(|| {
                pmem.damage(slot, "a page or its label does not match its checksum")
            })?);
            if claims.len() == self.batch_size() {
                self.vacate(pmem, std::mem::take(&mut claims))?;
                if self.checkpoint_need() >= Need::Due {
                    return Ok(true);
                }
            }
        }
        self.vacate(pmem, claims).map(|()| false)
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
        let mut claims = Vec::new();
        for _ in 0..ROUND.min(pmem.slots.len()) {
            if pmem.slots.free_count() + claims.len() >= pmem.low_water() {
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
                claims.extend(self.claim_slot(pmem, slot, false));
            }
        }
        self.vacate(pmem, claims)
    }

    /// Claims the page in `slot`, if it is not in use. A page in DRAM that needs no slot gives it up.
    fn claim_slot(&self, pmem: &Pmem, slot: PmemSlot, even_if_hot: bool) -> Option<Claim<'_>> {
        let id = pmem.label(slot)?;
        let mut claim = match self.try_grip(id).filter(|grip| grip.slot() == Some(slot))? {
            Grip::Claim(claim) => claim,
            Grip::Frame(hold) if hold.is_whole() && pmem.slots.role(slot) == Role::Copy => {
                hold.set_slot(None);
                self.free_evicted(pmem, slot);
                return None;
            }
            Grip::Frame(hold) if hold.dirty_in().is_none() && (even_if_hot || hold.heat() == 0) => {
                self.discard(hold);
                let Lookup::Claimed(claim) = self.table.lookup(id) else { return None };
                claim
            }
            Grip::Frame(_) => return None,
        };
        // Only a page that will be written out has to be verified.
        let usable = claim.slot == Some(slot)
            && (pmem.slots.role(slot) == Role::Copy
                || matches!(self.locate(&mut claim), Ok(Source::Pmem(..))));
        usable.then_some(claim)
    }

    /// Takes their slots from claimed pages.
    fn vacate(&self, pmem: &Pmem, mut claims: Vec<Claim<'_>>) -> Result<()> {
        let slots: Vec<_> =
            claims.iter().filter_map(|claim| Some((claim.id, claim.slot?))).collect();
        self.clean_slots(pmem, &slots)?;
        let (copies, homes): (Vec<_>, Vec<_>) =
            slots.iter().partition(|(_, slot)| pmem.slots.role(*slot) == Role::Copy);
        let leaving = |&(id, slot)| Image { leaves: Some(slot), ..slot_image(pmem, id, slot) };
        self.write_to_ssd(&homes.iter().map(leaving).collect::<Vec<_>>())?;
        self.counters.add(Counter::PmemEvictions, homes.len() as u64);
        copies.iter().for_each(|&(_, slot)| self.free_evicted(pmem, slot));
        claims.iter_mut().for_each(|claim| claim.slot = None);
        Ok(())
    }

    fn free_evicted(&self, pmem: &Pmem, slot: PmemSlot) {
        pmem.free(slot);
        self.counters.add(Counter::PmemEvictions, 1);
    }
}
