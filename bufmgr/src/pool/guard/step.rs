//! Steps: the units of change, inside which pages are allocated, written and freed.

use std::cell::Cell;

use crate::pool::Pool;
use crate::pool::gate::Pass;
use crate::pool::table::PageLock;
use crate::tiers::Purpose;
use crate::tiers::dram::{Hold, Size};
use crate::{
    Access, Attempt, Epoch, Error, Interrupt, PageId, ReadGuard, Result, WriteGuard, retry,
};

/// A group of changes that any checkpoint holds whole or not at all. A checkpoint's cut waits for
/// it, and other writers for the cut, so it should be short.
pub struct Step<'a> {
    pub(super) pool: &'a Pool,
    pass: Pass<'a>,
    /// A destructor that writes while its thread unwinds has interrupted nothing.
    began_while_panicking: bool,
    /// A page on which a write was out of bounds.
    overrun: Cell<Option<PageId>>,
    has_changes: Cell<bool>,
}

impl<'a> Step<'a> {
    #[inline]
    pub(crate) fn begin(pool: &'a Pool) -> Result<Self> {
        let pass = pool.gate.enter();
        pool.stop.check()?;
        Ok(Self {
            pool,
            pass,
            began_while_panicking: std::thread::panicking(),
            overrun: Cell::new(None),
            has_changes: Cell::new(false),
        })
    }

    /// The epoch whose checkpoint will be the first to hold this step.
    #[inline]
    pub fn epoch(&self) -> Epoch {
        self.pass.epoch
    }

    /// Confirms that no write of this step lay outside its page. One that did has left a change half
    /// done, and has [stopped](crate::BufferManager::stop) all writing, so no checkpoint will hold that.
    ///
    /// # Errors
    /// Damage, if one did.
    #[inline]
    pub fn verify(&self) -> Result<()> {
        let damage = |id| Err(self.pool.tiers.damage(id, "a write reaches outside the page"));
        self.overrun.get().map_or(Ok(()), damage)
    }

    /// Whether it has begun to allocate, alter or free any page.
    pub fn has_changes(&self) -> bool {
        self.has_changes.get()
    }

    #[cold]
    pub(super) fn note_overrun(&self, id: PageId) {
        self.overrun.set(Some(id));
        let _ = self.pool.stop.set_on_error(self.verify());
    }

    /// Allocates a page of zeros.
    ///
    /// # Errors
    /// If no frame can be freed, or the page map cannot be read.
    pub fn allocate(&self) -> Result<WriteGuard<'_>> {
        self.has_changes.set(true);
        let Pool { tiers, table, stop, .. } = self.pool;
        let hold = self.pool.eviction().take_frame(Size::Full)?;
        // The frames that a failed SSD leaves are for reads.
        let entry = stop.check().and_then(|()| tiers.map.take_id()).and_then(|id| {
            match table.lock(&tiers.dram, id) {
                PageLock::Entry(entry) => Ok(entry),
                PageLock::Frame(_) => {
                    Err(tiers.damage(id, "the page is in use, yet the page map has it as free"))
                }
            }
        });
        let mut entry = match entry {
            Ok(entry) => entry,
            Err(error) => {
                tiers.dram.give_back(hold);
                return Err(error);
            }
        };
        // A slot may still bear the label of an earlier page with this id.
        tiers.pmem.as_ref().zip(entry.slot.take()).inspect(|(pmem, slot)| pmem.free_if_copy(*slot));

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
        retry(|| ReadGuard::by_id(self.pool, id, Access::Lines)?.upgrade(self))
    }

    /// Frees a page without loading it. Whatever referred to it must have been changed.
    ///
    /// # Errors
    /// If the page does not exist, or an image that the checkpoint needs cannot be written.
    pub fn free(&self, id: PageId) -> Result<()> {
        self.has_changes.set(true);
        let Pool { tiers, table, .. } = self.pool;
        retry(|| match table.lock(&tiers.dram, id) {
            PageLock::Frame(hold) => Ok(self.free_held(id, self.begin_change(hold)?)?),
            PageLock::Entry(mut entry) => {
                let is_verified = tiers
                    .pmem
                    .as_ref()
                    .zip(entry.slot)
                    .is_some_and(|(pmem, slot)| pmem.slots.is_verified(slot));
                if !is_verified && tiers.map.home(id)?.is_none() {
                    return Err(tiers
                        .damage(id, "there is no such page, yet it is being freed")
                        .into());
                }
                tiers.forget(id, entry.slot, self.pass.epoch)?;
                entry.slot = None;
                Ok(())
            }
        })
    }

    /// Frees a page whose frame is latched for a change.
    pub(super) fn free_held(&self, id: PageId, hold: Hold<'_>) -> Result<()> {
        let Pool { tiers, table, gate, .. } = self.pool;
        tiers.forget(id, hold.slot(), gate.epoch())?;
        hold.set_slot(None);
        table.discard(&tiers.dram, hold);
        Ok(())
    }

    /// Turns a hold exclusive, once the image that the checkpoint in flight needs is safe.
    #[inline]
    pub(super) fn begin_change<'h>(&self, mut hold: Hold<'h>) -> Attempt<Hold<'h>> {
        self.has_changes.set(true);
        if let Some(sealed) = hold.dirty_in().filter(|&epoch| epoch != self.pass.epoch) {
            hold = self.save_for_checkpoint(hold, sealed)?;
        }
        hold.set_dirty_in(Some(self.pass.epoch));
        hold.exclude();
        Ok(hold)
    }

    /// Saves the changes that a frame has from the sealed epoch `epoch`. The caller then marks the
    /// frame dirty in the open epoch, even if it changes nothing: the frame is the only place where
    /// a set-aside image can be read.
    #[cold]
    fn save_for_checkpoint<'h>(&self, hold: Hold<'h>, epoch: Epoch) -> Attempt<Hold<'h>> {
        let Pool { tiers, table, set_aside, evictor, .. } = self.pool;
        if set_aside.copy(tiers, &hold, epoch, || evictor.wake_if_short(&tiers.dram)) {
            return Ok(hold);
        }
        let outcome = tiers.write_back(std::slice::from_ref(&hold), Purpose::Checkpoint);
        let hold = table.release(&tiers.dram, hold);
        outcome?;
        hold.ok_or(Interrupt::Restart)
    }
}

impl Drop for Step<'_> {
    #[inline]
    fn drop(&mut self) {
        if std::thread::panicking() && !self.began_while_panicking {
            self.pool.stop.set(&Error::Panicked);
        }
    }
}
