//! Finding the newest stored image of a page that is not in DRAM.

use super::table::EntryLock;
use crate::Result;
use crate::ids::{PmemSlot, SsdSlot};
use crate::lines::Checksum;
use crate::store::map::{Home, Slot};
use crate::tiers::Tiers;
use crate::tiers::pmem::{Pmem, Role};

/// Where a page that is not in DRAM can be read.
pub(crate) enum Source<'a> {
    Pmem(&'a Pmem, PmemSlot),
    Ssd(SsdSlot, Checksum),
    /// The page does not exist.
    Nowhere,
}

/// Finds a locked page's newest image. A PMem slot from before the start is checked here, on
/// its first use, and given up if it is only an outdated copy.
pub(crate) fn locate<'a>(tiers: &'a Tiers, entry: &mut EntryLock<'_>) -> Result<Source<'a>> {
    let id = entry.id;
    let labelled = tiers.pmem.as_ref().zip(entry.slot);
    if let Some((pmem, slot)) = labelled.filter(|(pmem, slot)| pmem.slots.is_verified(*slot)) {
        return Ok(Source::Pmem(pmem, slot));
    }
    let home = tiers.map.home(id)?;

    if let Some((pmem, slot)) = labelled.filter(|(pmem, slot)| pmem.slots.role(*slot) == Role::Copy)
    {
        if let Some(Home { slot: Slot::Ssd(_), checksum }) = home
            && pmem.verify(id, slot, checksum).is_ok()
        {
            pmem.slots.set_verified(slot, checksum);
            return Ok(Source::Pmem(pmem, slot));
        }
        pmem.free(slot);
    }
    entry.slot = None;

    match home {
        None => Ok(Source::Nowhere),
        Some(Home { slot: Slot::Ssd(slot), checksum }) => Ok(Source::Ssd(slot, checksum)),
        Some(Home { slot: Slot::Pmem(slot), checksum }) => {
            let pmem = tiers.pmem_home(id, slot)?;
            pmem.verify(id, slot, checksum)?;
            if pmem.label(slot) != Some(id) {
                pmem.set_label(slot, Some(id));
            }
            pmem.slots.set_verified(slot, checksum);
            entry.slot = Some(slot);
            Ok(Source::Pmem(pmem, slot))
        }
    }
}
