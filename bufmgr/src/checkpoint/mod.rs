//! Shadow checkpoints: cut, write what was dirty at the cut, fold the map, switch the root.
//!
//! Nothing that the current checkpoint names is overwritten without the µlog, so a crash at any
//! point leaves that checkpoint, and the next becomes current with one root record.

use crate::ids::PmemSlot;
use crate::store::Directory;
use crate::tiers::Purpose;
use crate::tiers::dram::{Frame, Hold, Size};
use crate::tiers::pmem::{Pmem, Role};
use crate::{BufferManager, Counter, Epoch, Error, MAX_STATE_LEN, Result};

/// How much the buffer manager wants a checkpoint, for its own sake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Not at all.
    None,
    /// It would free PMem slots, which are short.
    Useful,
    /// Changes to the page map are piling up in memory.
    Due,
    /// They have filled their share of the budget: writers should wait.
    Urgent,
}

impl BufferManager {
    /// How much a checkpoint is wanted. Cheap enough to ask before every step.
    #[inline]
    pub fn checkpoint_need(&self) -> Need {
        let backlog =
            self.map.backlog() + self.pmem.as_ref().map_or(0, |pmem| pmem.slots.dirty_count());
        let is_short = |pmem: &Pmem| {
            pmem.has_many_retired() && pmem.slots.free_count() <= pmem.slots.len() / 8
        };
        if backlog >= self.budget.map_changes {
            Need::Urgent
        } else if backlog >= self.budget.map_changes / 2 {
            Need::Due
        } else if self.pmem.as_ref().is_some_and(is_short) {
            Need::Useful
        } else {
            Need::None
        }
    }

    /// Makes all steps so far durable, while later ones go on, and gives the epoch that this ends.
    /// `at_cut` runs while no step is under way; its result, of at most [`MAX_STATE_LEN`] bytes, is
    /// the [state](crate::Store::state) stored with the checkpoint. The calling thread must not be
    /// inside a step.
    ///
    /// # Errors
    /// If writing has stopped, or a write fails, which stops it.
    pub fn checkpoint(&self, at_cut: impl FnOnce() -> Vec<u8>) -> Result<Epoch> {
        let mut directory = self.directory.lock();
        let (epoch, state) = self.cut(at_cut)?;
        self.stop_on_error(self.complete(&mut directory, epoch, state))?;
        self.counters.add(Counter::Checkpoints, 1);
        Ok(epoch)
    }

    /// Runs `work` while no step and no checkpoint is under way. Reads go on. The calling thread must
    /// not be inside a step, and `work` must begin none.
    pub fn pause<T>(&self, work: impl FnOnce() -> T) -> T {
        let _no_checkpoint = self.directory.lock();
        let _closed = self.gate.close();
        work()
    }

    /// Makes an emulated PMem file as durable as the other files. Worth doing before closing.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn sync_emulated_pmem(&self) -> Result<()> {
        self.pmem.as_ref().map_or(Ok(()), |pmem| pmem.file.sync())
    }

    fn cut(&self, at_cut: impl FnOnce() -> Vec<u8>) -> Result<(Epoch, Vec<u8>)> {
        let closed = self.gate.close();
        self.check_running()?;
        let state = at_cut();
        if state.len() > MAX_STATE_LEN {
            return Err(Error::Exhausted("the state of a checkpoint is past its limit"));
        }
        self.map.seal();
        Ok((closed.end_epoch(), state))
    }

    fn complete(&self, directory: &mut Directory, epoch: Epoch, state: Vec<u8>) -> Result<()> {
        // An unwritten image only ever moves on in this order, and is entered in its next place
        // before it leaves the last. So one pass over each finds them all.
        self.write_frames(Size::Mini, epoch)?;
        self.write_frames(Size::Full, epoch)?;
        while self.write_set_aside()? > 0 {}
        if let Some(pmem) = self.pmem.as_ref().filter(|pmem| !pmem.is_persistent()) {
            self.write_volatile_slots(pmem, epoch)?;
        }
        self.ssd.file().sync()?;

        let folded = self.map.fold()?;
        directory.commit(self.pmem.as_ref().map(|pmem| &pmem.file), |root| {
            (root.epoch, root.map, root.state) = (epoch, folded.root, state);
        })?;
        self.free_pmem_slots(self.map.advance(folded));
        Ok(())
    }

    /// Frees slots that the page map has released.
    pub(crate) fn free_pmem_slots(&self, slots: Vec<PmemSlot>) {
        for slot in slots {
            self.pmem.as_ref().filter(|pmem| pmem.has(slot)).inspect(|pmem| pmem.free(slot));
        }
    }

    fn write_frames(&self, size: Size, epoch: Epoch) -> Result<()> {
        let write = |holds: Vec<Hold<'_>>| {
            let outcome = self.write_back(&holds, Purpose::Checkpoint);
            holds.into_iter().for_each(|hold| drop(self.release(hold)));
            outcome
        };
        self.sweep(
            self.dram.frames(size),
            |frame| frame.dirty_in() == Some(epoch) && frame.page().is_some(),
            Frame::try_hold,
            write,
        )
    }

    fn write_volatile_slots(&self, pmem: &Pmem, epoch: Epoch) -> Result<()> {
        let take = |slot| {
            let id = pmem.label(slot)?;
            self.try_lock_page(id)
                .filter(|lock| lock.slot() == Some(slot))
                .map(|lock| (lock, (id, slot)))
        };
        let write = |locked: Vec<_>| {
            let (_locks, slots): (Vec<_>, Vec<_>) = locked.into_iter().unzip();
            self.clean_slots(pmem, &slots)
        };
        self.sweep(
            pmem.slots.all(),
            |slot| pmem.slots.role(slot) == Role::Dirty(epoch),
            take,
            write,
        )
    }
}
