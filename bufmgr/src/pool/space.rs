//! Reserving room on the SSD before it is needed.
//!
//! A checkpoint's pages are never overwritten, so every page that is added or altered needs a free
//! slot. A change first *claims* as many as it can need, and the files are grown to have them. So a
//! full disk refuses a change while that is still harmless, and eviction, checkpoints and recovery can
//! always finish.
//!
//! Deleting alters pages too, and so does giving back the space of deleted rows. The last free slots
//! are therefore kept for those two; see [`Change`].

use crossbeam_utils::CachePadded;
use tercet_device::sync::AtomicU64;
use tercet_device::sync::Ordering::{AcqRel, Acquire};

use crate::tiers::Tiers;
use crate::{Result, thread_number};

/// For the few changes that claim nothing, such as those to the catalog when a table is freed.
const UNCLAIMED: u64 = 4;

const LANES: usize = 16;

/// What a change is for, which decides how many free slots it must leave to others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Any change but the two below. It leaves the slots of both.
    Grow,
    /// It only deletes rows, and leaves the slots for reclaiming their space.
    Delete,
    /// It frees more pages than it adds, and may take the last slots.
    Reclaim,
}

impl Change {
    /// The slots that it must leave free, in a database of so many pages.
    #[inline]
    fn floor(self, pages: u64) -> u64 {
        // The largest part that an index rewrites at once, and its accounts of what that frees.
        let for_reclaiming = (pages / 6).clamp(32, 160) + pages / 1024;
        // On a full disk, deletes wait for a checkpoint each time that they have used these.
        let for_deleting = 32 + (pages / 128).min(4096);
        match self {
            Self::Grow => for_reclaiming + for_deleting,
            Self::Delete => for_reclaiming,
            Self::Reclaim => UNCLAIMED,
        }
    }
}

/// The slots that changes under way have claimed.
#[derive(Default)]
pub(crate) struct Space {
    total: CachePadded<AtomicU64>,
    /// A claim that has ended stays in `total`, and waits here for its thread's next change. Most
    /// changes so write no cache line that other threads read.
    idle: [CachePadded<AtomicU64>; LANES],
}

impl Space {
    /// Claims slots for so many `pages`, and grows the files if they lack those.
    #[inline]
    pub(crate) fn reserve(&self, tiers: &Tiers, change: Change, pages: u64) -> Result<Claim<'_>> {
        let mut claim = self.take(pages);
        if !self.has_room(tiers, change, 0) {
            claim.shrink_to(pages);
            self.grow_for(tiers, change).inspect_err(|_| claim.shrink_to(0))?;
        }
        Ok(claim)
    }

    #[inline]
    pub(crate) fn has_room(&self, tiers: &Tiers, change: Change, pages: u64) -> bool {
        let (slots, ids) = self.needs(tiers, change);
        slots + pages <= tiers.ssd.slots() && ids + pages <= tiers.map.capacity()
    }

    /// The SSD slots and the page ids that the files must have room for, for `change` to be allowed.
    #[inline]
    fn needs(&self, tiers: &Tiers, change: Change) -> (u64, u64) {
        // A page is claimed, then dirty, then in a slot. Read in that order, none is missed.
        let pages = tiers.map.pages_in_use();
        let free = self.total.load(Acquire) + change.floor(pages);
        // Recovery makes anew the pages that have gone to PMem, and may have to put them on SSD.
        let unwritten = tiers.unwritten() as u64 + tiers.map.recent_on_pmem();
        let slots = free + unwritten + tiers.map.slots_in_use();
        // A freed page keeps its id until a checkpoint, and the map has a bit for each slot too.
        (slots, slots.max(free + pages + tiers.map.backlog() as u64))
    }

    #[cold]
    fn grow_for(&self, tiers: &Tiers, change: Change) -> Result<()> {
        self.release_idle();
        let (slots, ids) = self.needs(tiers, change);
        tiers
            .map
            .reserve(ids.max(tiers.pmem.as_ref().map_or(0, |pmem| pmem.slots.len() as u64)))?;
        tiers.ssd.grow_to(slots)
    }

    /// The slots that the page file must keep, if no step is under way.
    pub(crate) fn slots_to_keep(&self, tiers: &Tiers) -> u64 {
        self.release_idle();
        self.needs(tiers, Change::Grow).0
    }

    #[inline]
    fn take(&self, slots: u64) -> Claim<'_> {
        let lane = &*self.idle[thread_number() % LANES];
        let idle = lane.swap(0, AcqRel);
        if idle < slots {
            self.total.fetch_add(slots - idle, AcqRel);
        }
        Claim { space: self, lane, slots: slots.max(idle) }
    }

    #[inline]
    fn release(&self, slots: u64) {
        if slots > 0 {
            self.total.fetch_sub(slots, AcqRel);
        }
    }

    fn release_idle(&self) {
        self.idle.iter().for_each(|lane| self.release(lane.swap(0, AcqRel)));
    }
}

/// Free slots that no other change can count on. Keep it until the pages have been changed.
#[must_use = "the slots are claimed only until this is dropped"]
pub struct Claim<'a> {
    space: &'a Space,
    lane: &'a AtomicU64,
    slots: u64,
}

impl Claim<'_> {
    fn shrink_to(&mut self, slots: u64) {
        self.space.release(self.slots - slots);
        self.slots = slots;
    }
}

impl Drop for Claim<'_> {
    #[inline]
    fn drop(&mut self) {
        self.space.release(self.lane.swap(self.slots, AcqRel));
    }
}
