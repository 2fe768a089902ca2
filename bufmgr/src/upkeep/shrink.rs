//! Giving the page file's free slots back to the file system.
//!
//! Write-backs take the lowest free slot. So a page is moved down simply by making it dirty, and after
//! a checkpoint the end of the file is free and can be cut off.

use crate::checkpoint::Checkpointer;
use crate::pool::Pool;
use crate::pool::space::Space;
use crate::store::map::{PageMap, Slot};
use crate::tiers::Tiers;
use crate::{Access, Change, Error, PageId, Result, Step};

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

impl Packing {
    pub(crate) fn begin(map: &PageMap, checkpointer: &Checkpointer) -> Result<Self> {
        let (_no_checkpoint, mut last_id) = (checkpointer.hold_off(), 0);
        map.for_each_home(|id, _| {
            last_id = id.get();
            Ok(())
        })?;
        Ok(Self { last_slot: map.slots_in_use(), ids: 0..u64::from(last_id) + 1 })
    }

    /// Makes some of the pages dirty that lie too far up, and tells whether more are left.
    pub(crate) fn advance(&mut self, pool: &Pool) -> Result<bool> {
        let mut misplaced = Vec::new();
        for id in self.ids.clone().take(STRETCH).filter_map(|id| PageId::new(id as u32)) {
            // The page may move meanwhile, and is then looked at in vain or left where it went.
            if let Some(Slot::Ssd(slot)) = pool.tiers.map.home(id)?.map(|home| home.slot)
                && u64::from(slot.0) > self.last_slot
            {
                misplaced.push(id);
            }
        }
        for ids in misplaced.chunks(BATCH.min(pool.tiers.batch_size())) {
            pool.loader().load_many(ids, Access::Scan)?;
            let step = Step::begin(pool)?;
            let _claim = pool.space.reserve(&pool.tiers, Change::Reclaim, ids.len() as u64)?;
            for &id in ids {
                match step.write(id) {
                    // It has been freed.
                    Err(Error::Damaged { .. }) if pool.tiers.map.home(id)?.is_none() => {}
                    outcome => drop(outcome?),
                }
            }
        }
        self.ids.start += STRETCH as u64;
        Ok(!self.ids.is_empty())
    }
}

/// Cuts off the free slots that need not be kept. No step and no checkpoint may be under way.
pub(crate) fn trim(tiers: &Tiers, space: &Space) -> Result<()> {
    let reserved = space.slots_to_keep(tiers);
    tiers.map.with_last_slot(tiers.ssd.slots(), |last| tiers.ssd.shrink_to(last.max(reserved)))
}
