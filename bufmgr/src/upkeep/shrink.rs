//! Giving the page file's free slots back to the file system.
//!
//! Write-backs take the lowest free slot. So a page is moved down simply by making it dirty, and after
//! a checkpoint the end of the file is free and can be cut off.

use crate::store::map::Slot;
use crate::{Access, BufferManager, Change, Error, PageId, Result};

/// The pages that one step moves.
const BATCH: usize = 16;

/// The ids whose pages one call looks at.
const STRETCH: usize = 256;

/// How far the pages have been moved down.
pub struct Packing {
    /// The slots up to this one have room for all pages.
    last_slot: u64,
    /// The ids that have not been looked at.
    ids: std::ops::Range<u64>,
}

impl BufferManager {
    /// Begins to move the current checkpoint's pages to the start of the page file.
    ///
    /// # Errors
    /// If the page map cannot be read.
    pub fn begin_packing(&self) -> Result<Packing> {
        let (_no_checkpoint, mut last_id) = (self.directory.lock(), 0);
        self.map.for_each_home(|id, _| {
            last_id = id.get();
            Ok(())
        })?;
        Ok(Packing { last_slot: self.map.slots_in_use(), ids: 0..u64::from(last_id) + 1 })
    }

    /// Has some pages moved by the next checkpoint at the latest, and tells whether more are left.
    ///
    /// # Errors
    /// If a page cannot be read, or the disk is full. The call can be repeated.
    pub fn pack(&self, packing: &mut Packing) -> Result<bool> {
        let mut misplaced = Vec::new();
        for id in packing.ids.clone().take(STRETCH).filter_map(|id| PageId::new(id as u32)) {
            // The page may move meanwhile, and is then looked at in vain or left where it went.
            if let Some(Slot::Ssd(slot)) = self.map.home(id)?.map(|home| home.slot)
                && u64::from(slot.0) > packing.last_slot
            {
                misplaced.push(id);
            }
        }
        for ids in misplaced.chunks(BATCH.min(self.batch_size())) {
            self.load_many(ids, Access::Scan)?;
            let step = self.step()?;
            let _claim = self.reserve(Change::Reclaim, ids.len() as u64)?;
            for &id in ids {
                match step.write(id) {
                    // It has been freed.
                    Err(Error::Damaged { .. }) if self.map.home(id)?.is_none() => {}
                    outcome => drop(outcome?),
                }
            }
        }
        packing.ids.start += STRETCH as u64;
        Ok(!packing.ids.is_empty())
    }

    /// Cuts the free slots off the end of the page file, but for those that dirty pages will need and
    /// those that deleting needs on a full disk. No backup may be under way.
    ///
    /// # Errors
    /// If the page map cannot be read, or the file not be cut.
    pub fn trim(&self) -> Result<()> {
        self.pause(|| {
            self.check_running()?;
            let reserved = self.slots_to_keep();
            self.map.with_last_slot(self.ssd.slots(), |last| self.ssd.shrink_to(last.max(reserved)))
        })
    }
}
