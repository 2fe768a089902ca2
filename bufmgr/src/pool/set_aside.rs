//! Saving a page's image for the checkpoint in flight, when a writer gets to the page first.
//!
//! A page that is on PMem, or can go there, is simply written back, which takes microseconds. Any
//! other is copied to a spare frame, so that the writer need not wait for the SSD.

use tercet_device::sync::Mutex;

use crate::ids::FrameNumber;
use crate::lines::Checksum;
use crate::tiers::dram::{Hold, Size};
use crate::tiers::{Image, Purpose};
use crate::{Attempt, BufferManager, Counter, Epoch, Interrupt, PageId, Result};

#[derive(Default)]
pub(crate) struct SetAside {
    waiting: Mutex<Vec<Waiting>>,
    /// Locked while images are being written, so that a checkpoint can wait for those too.
    writing: Mutex<()>,
}

struct Waiting {
    id: PageId,
    frame: FrameNumber,
    epoch: Epoch,
}

impl BufferManager {
    /// Saves the changes that a frame has from the sealed epoch `epoch`. The caller then marks the
    /// frame dirty in the open epoch, even if it changes nothing: the frame is the only place where
    /// a set-aside image can be read.
    #[cold]
    pub(crate) fn save_for_checkpoint<'a>(
        &self,
        hold: Hold<'a>,
        epoch: Epoch,
    ) -> Attempt<Hold<'a>> {
        let pmem_takes_it = hold.slot().is_some()
            || self.pmem.as_ref().is_some_and(|pmem| pmem.is_persistent() && pmem.has_room());
        if !pmem_takes_it
            && let Some(id) = hold.page()
            && let Some(spare) = self.dram.take(Size::Full)
        {
            hold.unswizzle();
            spare.data().copy_from(hold.data());
            spare.set_dirty_in(Some(epoch));
            self.set_aside.waiting.lock().push(Waiting { id, frame: spare.number(), epoch });
            self.counters.add(Counter::ImagesSetAside, 1);
            self.wake_evictor();
            return Ok(hold);
        }
        let outcome = self.write_back(std::slice::from_ref(&hold), Purpose::Checkpoint);
        let hold = self.release(hold);
        outcome?;
        hold.ok_or(Interrupt::Restart)
    }

    /// Writes a batch of set-aside images to SSD, after any that another thread is writing, and
    /// tells how many frames that freed.
    pub(crate) fn write_set_aside(&self) -> Result<usize> {
        let _writing = self.set_aside.writing.lock();
        let batch = {
            let mut waiting = self.set_aside.waiting.lock();
            let keep = waiting.len().saturating_sub(self.batch_size());
            waiting.split_off(keep)
        };
        let image = |&Waiting { id, frame, epoch }: &Waiting| {
            let bytes = self.dram.frame(frame).data();
            Image { id, bytes, checksum: Checksum::of(id, bytes), epoch: Some(epoch), leaves: None }
        };
        if let Err(error) = self.write_to_ssd(&batch.iter().map(image).collect::<Vec<_>>()) {
            self.set_aside.waiting.lock().extend(batch);
            return Err(error);
        }
        batch.iter().for_each(|waiting| self.dram.give_back(self.dram.hold_unused(waiting.frame)));
        Ok(batch.len())
    }
}
