//! Slots that a backup has yet to copy, and that may therefore not be reused.

use roaring::RoaringBitmap;

/// The pinned slots of one tier.
#[derive(Default)]
pub(super) struct Pins {
    pinned: RoaringBitmap,
    /// Those of them that no checkpoint names any more.
    pub(super) withheld: RoaringBitmap,
}

impl Pins {
    pub(super) fn pin(&mut self, slot: u32) {
        self.pinned.insert(slot);
    }

    /// Withholds a slot that has been released, if it is pinned, and tells whether it is.
    pub(super) fn withhold(&mut self, slot: u32) -> bool {
        self.pinned.contains(slot) && {
            self.withheld.insert(slot);
            true
        }
    }

    /// Unpins all, and gives the slots that are free now.
    pub(super) fn unpin(&mut self) -> RoaringBitmap {
        std::mem::take(self).withheld
    }
}
