//! Page faults: bringing pages up into DRAM.
//!
//! A page's entry stays locked while it is loaded, and names the frame only once that can be read.

use super::evict::Eviction;
use super::locate::{Source, locate};
use super::table::{EntryLock, Lookup, PageTable};
use crate::ids::SsdSlot;
use crate::lines::{Checksum, LineSet};
use crate::tiers::Tiers;
use crate::tiers::dram::{Frame, Hold, Size};
use crate::{Access, Counter, PageId, Result};

/// The most SSD reads that one thread has in flight.
const READ_DEPTH: usize = 64;

/// A page on its way from SSD into a frame.
struct Read<'a> {
    entry: EntryLock<'a>,
    hold: Hold<'a>,
    slot: SsdSlot,
    checksum: Checksum,
}

/// What loading pages works on.
pub(crate) struct Loader<'a> {
    pub(super) tiers: &'a Tiers,
    pub(super) table: &'a PageTable,
    pub(super) eviction: Eviction<'a>,
    /// Whether a page on PMem may be loaded line by line.
    pub(super) by_lines: bool,
    /// Whether such a page starts in a mini frame.
    pub(super) with_minis: bool,
}

impl<'a> Loader<'a> {
    /// Reads those of `ids` that are only on SSD, many at a time.
    pub(crate) fn load_many(&self, ids: &[PageId], access: Access) -> Result<()> {
        for batch in ids.chunks(READ_DEPTH.min(4 * self.tiers.batch_size())) {
            let mut reads = Vec::with_capacity(batch.len());
            for &id in batch {
                if let Lookup::Locked(mut entry) = self.table.lookup(id)
                    && let Ok(Source::Ssd(slot, checksum)) = locate(self.tiers, &mut entry)
                    && let Ok(Some(hold)) = self.eviction.try_take_frame(Size::Full)
                {
                    hold.expect_use();
                    reads.push(Read { entry, hold, slot, checksum });
                }
            }
            let outcome = self
                .tiers
                .ssd
                .read(&reads.iter().map(|read| (read.slot, read.hold.data())).collect::<Vec<_>>());
            for read in reads {
                let _ = self.finish_read(read, outcome.clone(), access);
            }
            if let Err(error @ crate::Error::Io(_)) = outcome {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Moves a mini page into a full frame.
    pub(super) fn promote(&self, mini: Hold<'a>) -> Result<Hold<'a>> {
        let Some(id) = mini.page() else { return Ok(mini) };
        let full = self.eviction.take_frame(Size::Full)?;
        full.assign(id, mini.slot());
        full.debug_poison();
        full.inherit(&mini);
        self.table.set_frame(id, *full);
        self.tiers.dram.give_back(mini);
        self.tiers.counters.add(Counter::MiniPagesPromoted, 1);
        Ok(full)
    }

    /// Loads a page that is not in DRAM, and enters its frame in the page table.
    pub(super) fn fault(&self, mut entry: EntryLock<'a>, access: Access) -> Result<Frame<'a>> {
        match locate(self.tiers, &mut entry)? {
            Source::Nowhere => {
                Err(self.tiers.damage(entry.id, "there is no such page, yet another refers to it"))
            }
            Source::Ssd(slot, checksum) => {
                let hold = self.eviction.take_frame(Size::Full)?;
                let outcome = self.tiers.ssd.read(&[(slot, hold.data())]);
                self.finish_read(Read { entry, hold, slot, checksum }, outcome, access)
            }
            Source::Pmem(pmem, slot) => {
                // Pages begin with their headers. Those are on their way while a frame is found.
                (0..3).for_each(|line| pmem.data(slot).prefetch(line * tercet_device::LINE_SIZE));
                let by_lines = access == Access::Lines && self.by_lines;
                let size = if by_lines && self.with_minis { Size::Mini } else { Size::Full };
                let hold = self.eviction.take_frame(size)?;
                hold.assign(entry.id, Some(slot));
                hold.debug_poison();
                if !by_lines {
                    pmem.load(slot, *hold, LineSet::ALL);
                }
                if access != Access::Scan {
                    pmem.slots.touch(slot);
                }
                self.tiers.counters.add(Counter::PmemHits, 1);
                self.tiers.counters.add(Counter::MiniPagesCreated, hold.is_mini().into());
                Ok(self.publish(entry, hold, access))
            }
        }
    }

    fn finish_read(
        &self,
        read: Read<'a>,
        outcome: Result<()>,
        access: Access,
    ) -> Result<Frame<'a>> {
        let Read { entry, hold, slot, checksum } = read;
        if let Err(error) =
            outcome.and_then(|()| self.tiers.ssd.verify(entry.id, slot, hold.data(), checksum))
        {
            self.tiers.dram.give_back(hold);
            return Err(error);
        }
        hold.assign(entry.id, None);
        hold.mark_whole();
        self.tiers.counters.add(Counter::SsdPagesRead, 1);
        Ok(self.publish(entry, hold, access))
    }

    fn publish(&self, entry: EntryLock<'a>, hold: Hold<'a>, access: Access) -> Frame<'a> {
        if access == Access::Scan {
            self.eviction.evictor.clock.note_scanned(&self.tiers.dram, *hold, entry.id);
        }
        entry.publish(*hold);
        *hold
    }

    pub(super) fn make_whole(&self, hold: Hold<'a>) -> Result<()> {
        let hold = if hold.is_mini() { self.promote(hold)? } else { hold };
        self.tiers.load_lines(*hold, LineSet::ALL);
        Ok(())
    }
}
