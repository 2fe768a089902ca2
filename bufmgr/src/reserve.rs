//! Reserving room on the SSD before it is needed.
//!
//! Every dirty page will need a free slot. If the files have those before a change begins, a full disk
//! refuses the change while it is still harmless, and eviction, checkpoints and recovery can always
//! finish. The last slots are kept for deleting, which is how a full disk is relieved.

use crate::{BufferManager, Result};

/// Slots that only deletions may count on, and that cover changes that are larger than they seemed.
const HEADROOM: u64 = 128;

/// What a deletion must leave of those.
pub(crate) const LAST_RESORT: u64 = 32;

/// What a change does to the amount of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// It adds or alters about this many pages.
    Grows(u64),
    /// It only deletes.
    Shrinks,
    /// It writes this many pages anew, and then frees about as many or more.
    Rewrites(u64),
}

impl BufferManager {
    /// Grows the files, if need be, so that they have room for all dirty pages and for `change`.
    ///
    /// # Errors
    /// If they cannot grow. A checkpoint may then make room, if [`has_changes`](Self::has_changes).
    #[inline]
    pub fn reserve(&self, change: Change) -> Result<()> {
        let committed = self.committed_slots();
        match change {
            Change::Grows(pages) => self.reserve_slots(committed + pages + HEADROOM),
            Change::Shrinks => self.reserve_slots(committed + LAST_RESORT),
            Change::Rewrites(pages) => self.reserve_slots(committed + pages + LAST_RESORT),
        }
    }

    /// Whether a checkpoint would write or free anything.
    pub fn has_changes(&self) -> bool {
        self.map.backlog() + self.unwritten() > 0
    }

    /// The SSD slots that are in use, or that dirty pages will need.
    #[inline]
    pub(crate) fn committed_slots(&self) -> u64 {
        self.map.slots_in_use() + self.unwritten() as u64
    }

    #[inline]
    fn unwritten(&self) -> usize {
        self.dram.dirty_count() + self.pmem.as_ref().map_or(0, |pmem| pmem.slots.dirty_count())
    }

    #[inline]
    fn reserve_slots(&self, slots: u64) -> Result<()> {
        if self.ssd.slots() >= slots {
            return Ok(());
        }
        // Every id is that of a page in some slot, or of one that was freed lately.
        let other_ids = self.pmem.as_ref().map_or(0, |pmem| pmem.slots.len()) + self.map.backlog();
        self.map.reserve(slots + slots / 8 + other_ids as u64)?;
        self.ssd.grow_to(slots)
    }
}
