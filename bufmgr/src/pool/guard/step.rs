//! Steps: the units of change, inside which pages are allocated, written and freed.

use std::cell::Cell;

use crate::ids::PmemSlot;
use crate::pool::gate::Pass;
use crate::pool::page_lock::PageLock;
use crate::tiers::dram::{Hold, Size};
use crate::{Access, Attempt, BufferManager, Epoch, Error, PageId, Result, WriteGuard, retry};

/// A group of changes that any checkpoint holds whole or not at all. A checkpoint's cut waits for
/// it, and other writers for the cut, so it should be short.
pub struct Step<'a> {
    pub(crate) manager: &'a BufferManager,
    pass: Pass<'a>,
    /// A destructor that writes while its thread unwinds has interrupted nothing.
    began_while_panicking: bool,
    /// A page on which a write was out of bounds.
    overrun: Cell<Option<PageId>>,
}

impl BufferManager {
    /// Begins a step, after any cut that is under way.
    ///
    /// # Errors
    /// If writing has [stopped](Self::stop).
    #[inline]
    pub fn step(&self) -> Result<Step<'_>> {
        let pass = self.gate.enter();
        self.check_running()?;
        Ok(Step {
            manager: self,
            pass,
            began_while_panicking: std::thread::panicking(),
            overrun: Cell::new(None),
        })
    }

    /// Frees a page whose frame is latched for a change.
    pub(crate) fn free_held(&self, id: PageId, hold: Hold<'_>) -> Result<()> {
        self.forget(id, hold.slot(), self.gate.epoch())?;
        hold.set_slot(None);
        self.discard(hold);
        Ok(())
    }

    fn forget(&self, id: PageId, slot: Option<PmemSlot>, epoch: Epoch) -> Result<()> {
        if let Some((pmem, slot)) = self.pmem.as_ref().zip(slot) {
            self.clean_slot_before(pmem, id, slot, epoch)?;
        }
        self.rehome(id, Some(epoch), None, slot);
        self.map.count_freed();
        Ok(())
    }
}

impl<'a> Step<'a> {
    /// The epoch whose checkpoint will be the first to hold this step.
    #[inline]
    pub fn epoch(&self) -> Epoch {
        self.pass.epoch
    }

    /// Confirms that no write of this step lay outside its page. One that did has left a change half
    /// done, and has [stopped](BufferManager::stop) all writing, so no checkpoint will hold that.
    ///
    /// # Errors
    /// Damage, if one did.
    #[inline]
    pub fn verify(&self) -> Result<()> {
        let damage = |id| Err(self.manager.damage(id, "a write reaches outside the page"));
        self.overrun.get().map_or(Ok(()), damage)
    }

    #[cold]
    pub(crate) fn note_overrun(&self, id: PageId) {
        self.overrun.set(Some(id));
        let _ = self.manager.stop_on_error(self.verify());
    }

    /// Allocates a page of zeros.
    ///
    /// # Errors
    /// If no frame can be freed, or the page map cannot be read.
    pub fn allocate(&self) -> Result<WriteGuard<'_>> {
        let manager = self.manager;
        let hold = manager.take_frame(Size::Full)?;
        // The frames that a failed SSD leaves are for reads.
        let entry =
            manager.check_running().and_then(|()| manager.map.take_id()).and_then(
                |id| match manager.lock_page(id) {
                    PageLock::Entry(entry) => Ok(entry),
                    PageLock::Frame(_) => {
                        Err(manager
                            .damage(id, "the page is in use, yet the page map has it as free"))
                    }
                },
            );
        let mut entry = match entry {
            Ok(entry) => entry,
            Err(error) => {
                manager.dram.give_back(hold);
                return Err(error);
            }
        };
        // A slot may still bear the label of an earlier page with this id.
        manager
            .pmem
            .as_ref()
            .zip(entry.slot.take())
            .inspect(|(pmem, slot)| pmem.free_if_copy(*slot));

        let id = entry.id;
        hold.assign(id, None);
        hold.set_dirty_in(Some(self.pass.epoch));
        hold.reset();
        entry.publish(*hold);
        Ok(WriteGuard::new(self, hold, id))
    }

    /// Latches a page that cannot be freed meanwhile, waiting for any other writer.
    ///
    /// # Errors
    /// If the page cannot be loaded, or does not exist.
    pub fn write(&self, id: PageId) -> Result<WriteGuard<'_>> {
        retry(|| self.manager.read_by_id(id, Access::Lines)?.upgrade(self))
    }

    /// Frees a page without loading it. Whatever referred to it must have been changed.
    ///
    /// # Errors
    /// If the page does not exist, or an image that the checkpoint needs cannot be written.
    pub fn free(&self, id: PageId) -> Result<()> {
        let manager = self.manager;
        retry(|| match manager.lock_page(id) {
            PageLock::Frame(hold) => Ok(manager.free_held(id, self.begin_change(hold)?)?),
            PageLock::Entry(mut entry) => {
                let is_verified = manager
                    .pmem
                    .as_ref()
                    .zip(entry.slot)
                    .is_some_and(|(pmem, slot)| pmem.slots.is_verified(slot));
                if !is_verified && manager.map.home(id)?.is_none() {
                    return Err(manager
                        .damage(id, "there is no such page, yet it is being freed")
                        .into());
                }
                manager.forget(id, entry.slot, self.pass.epoch)?;
                entry.slot = None;
                Ok(())
            }
        })
    }

    /// Turns a hold exclusive, once the image that the checkpoint in flight needs is safe.
    #[inline]
    pub(crate) fn begin_change<'h>(&self, mut hold: Hold<'h>) -> Attempt<Hold<'h>> {
        if let Some(sealed) = hold.dirty_in().filter(|&epoch| epoch != self.pass.epoch) {
            hold = self.manager.save_for_checkpoint(hold, sealed)?;
        }
        hold.set_dirty_in(Some(self.pass.epoch));
        hold.exclude();
        Ok(hold)
    }
}

impl Drop for Step<'_> {
    #[inline]
    fn drop(&mut self) {
        if std::thread::panicking() && !self.began_while_panicking {
            self.manager.stop(&Error::Panicked);
        }
    }
}
