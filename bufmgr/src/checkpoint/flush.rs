//! Writing out the pages that were dirty at a cut, while later steps go on.

use crate::pool::set_aside::SetAside;
use crate::pool::sweep::sweep;
use crate::pool::table::PageTable;
use crate::tiers::dram::{Frame, Hold, Size};
use crate::tiers::pmem::{Pmem, Role};
use crate::tiers::{Purpose, Tiers};
use crate::{Epoch, Result};

/// Makes every change of the sealed `epoch` durable on PMem or SSD, and records it in the page map.
pub(super) fn flush(
    tiers: &Tiers,
    table: &PageTable,
    set_aside: &SetAside,
    epoch: Epoch,
) -> Result<()> {
    // An unwritten image only ever moves on in this order, and is entered in its next place
    // before it leaves the last. So one pass over each finds them all.
    write_frames(tiers, table, Size::Mini, epoch)?;
    write_frames(tiers, table, Size::Full, epoch)?;
    while set_aside.write(tiers)? > 0 {}
    if let Some(pmem) = tiers.pmem.as_ref().filter(|pmem| !pmem.is_persistent()) {
        write_volatile_slots(tiers, table, pmem, epoch)?;
    }
    Ok(tiers.ssd.file().sync()?)
}

fn write_frames(tiers: &Tiers, table: &PageTable, size: Size, epoch: Epoch) -> Result<()> {
    let write = |holds: Vec<Hold<'_>>| {
        let outcome = tiers.write_back(&holds, Purpose::Checkpoint);
        holds.into_iter().for_each(|hold| drop(table.release(&tiers.dram, hold)));
        outcome
    };
    sweep(
        tiers.batch_size(),
        tiers.dram.frames(size),
        |frame| frame.dirty_in() == Some(epoch) && frame.page().is_some(),
        Frame::try_hold,
        write,
    )
}

fn write_volatile_slots(tiers: &Tiers, table: &PageTable, pmem: &Pmem, epoch: Epoch) -> Result<()> {
    let take = |slot| {
        let id = pmem.label(slot)?;
        table
            .try_lock(&tiers.dram, id)
            .filter(|lock| lock.slot() == Some(slot))
            .map(|lock| (lock, (id, slot)))
    };
    let write = |locked: Vec<_>| {
        let (_locks, slots): (Vec<_>, Vec<_>) = locked.into_iter().unzip();
        tiers.clean_slots(pmem, &slots)
    };
    sweep(
        tiers.batch_size(),
        pmem.slots.all(),
        |slot| pmem.slots.role(slot) == Role::Dirty(epoch),
        take,
        write,
    )
}
