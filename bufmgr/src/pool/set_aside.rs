//! Saving a page's image for the checkpoint in flight, when a writer gets to the page first.
//!
//! A page that is on PMem, or can go there, is simply written back, which takes microseconds. Any
//! other is copied to a spare frame, so that the writer need not wait for the SSD.

use tercet_device::sync::Mutex;

use crate::ids::FrameNumber;
use crate::lines::Checksum;
use crate::tiers::dram::{Hold, Size};
use crate::tiers::{Image, Tiers};
use crate::{Counter, Epoch, PageId, Result};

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

impl SetAside {
    /// Copies a frame that has changes from the sealed `epoch` to a spare frame, calls `on_copy`, and
    /// gives true. It does none of that if PMem would take the page, or no frame is free.
    pub(crate) fn copy(
        &self,
        tiers: &Tiers,
        hold: &Hold<'_>,
        epoch: Epoch,
        on_copy: impl FnOnce(),
    ) -> bool {
        let pmem_takes_it = hold.slot().is_some()
            || tiers.pmem.as_ref().is_some_and(|pmem| pmem.is_persistent() && pmem.has_room());
        if !pmem_takes_it
            && let Some(id) = hold.page()
            && let Some(spare) = tiers.dram.take(Size::Full)
        {
            hold.unswizzle();
            spare.data().copy_from(hold.data());
            spare.set_dirty_in(Some(epoch));
            self.waiting.lock().push(Waiting { id, frame: spare.number(), epoch });
            tiers.counters.add(Counter::ImagesSetAside, 1);
            on_copy();
            return true;
        }
        false
    }

    /// Writes a batch of set-aside images to SSD, after any that another thread is writing, and
    /// tells how many frames that freed.
    pub(crate) fn write(&self, tiers: &Tiers) -> Result<usize> {
        let _writing = self.writing.lock();
        let batch = {
            let mut waiting = self.waiting.lock();
            let keep = waiting.len().saturating_sub(tiers.batch_size());
            waiting.split_off(keep)
        };
        let image = |&Waiting { id, frame, epoch }: &Waiting| {
            let bytes = tiers.dram.frame(frame).data();
            Image { id, bytes, checksum: Checksum::of(id, bytes), epoch: Some(epoch), leaves: None }
        };
        if let Err(error) = tiers.write_to_ssd(&batch.iter().map(image).collect::<Vec<_>>()) {
            self.waiting.lock().extend(batch);
            return Err(error);
        }
        batch
            .iter()
            .for_each(|waiting| tiers.dram.give_back(tiers.dram.hold_unused(waiting.frame)));
        Ok(batch.len())
    }
}
