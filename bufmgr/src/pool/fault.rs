//! Bringing pages and lines up into DRAM.

use crate::ids::{PmemSlot, SsdSlot};
use crate::lines::{Checksum, LineSet};
use crate::pool::table::{EntryLock, Lookup};
use crate::store::map::{Home, Slot};
use crate::tiers::dram::{Frame, Hold, Size, Version};
use crate::tiers::pmem::{Pmem, Role};
use crate::{Access, Backoff, BufferManager, Counter, PageId, Result};

/// The most SSD reads that one thread has in flight.
const READ_DEPTH: usize = 64;

/// Where a page that is not in DRAM can be read.
pub(crate) enum Source<'a> {
    Pmem(&'a Pmem, PmemSlot),
    Ssd(SsdSlot, Checksum),
    /// The page does not exist.
    Nowhere,
}

/// A page on its way from SSD into a frame.
struct Read<'a> {
    entry: EntryLock<'a>,
    hold: Hold<'a>,
    slot: SsdSlot,
    checksum: Checksum,
}

impl BufferManager {
    /// Whether a page can be read without waiting for the SSD.
    pub fn is_cached(&self, id: PageId) -> bool {
        self.table.contains(id)
    }

    /// Reads those of `ids` that are only on SSD, many at a time. Pages that do not exist, are
    /// damaged or find no frame are left for the read that really needs them.
    ///
    /// # Errors
    /// If the SSD fails.
    pub fn load_many(&self, ids: &[PageId], access: Access) -> Result<()> {
        for batch in ids.chunks(READ_DEPTH.min(4 * self.batch_size())) {
            let mut reads = Vec::with_capacity(batch.len());
            for &id in batch {
                if let Lookup::Locked(mut entry) = self.table.lookup(id)
                    && let Ok(Source::Ssd(slot, checksum)) = self.locate(&mut entry)
                    && let Ok(Some(hold)) = self.try_take_frame(Size::Full)
                {
                    hold.expect_use();
                    reads.push(Read { entry, hold, slot, checksum });
                }
            }
            let outcome = self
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

    /// Finds the page's frame, fit for `access`, loading the page if need be.
    pub(crate) fn fix(&self, id: PageId, access: Access) -> Result<(Frame<'_>, Version)> {
        let mut backoff = Backoff::default();
        loop {
            let (frame, was_resident) = match self.table.lookup(id) {
                Lookup::Dram(number) => (self.dram.frame(number), true),
                Lookup::Locked(entry) => (self.fault(entry, access)?, false),
                Lookup::Busy => {
                    backoff.wait();
                    continue;
                }
            };
            match frame.version_for(id) {
                Some(version) if frame.suits(access) => {
                    // A page earns its second chance by a second use.
                    if was_resident || access == Access::Resident {
                        frame.touch(access);
                    }
                    self.counters.add(Counter::TableHits, was_resident.into());
                    return Ok((frame, version));
                }
                Some(version) => {
                    if let Some(hold) = frame.hold_at(version) {
                        self.make_whole(hold)?;
                    }
                }
                None => backoff.wait(),
            }
        }
    }

    /// Loads the missing ones of `lines` into a held frame; false if a mini frame has no room.
    pub(crate) fn load_lines(&self, frame: Frame<'_>, lines: LineSet) -> bool {
        match self.slot_of(frame) {
            Some((pmem, slot)) => pmem.load(slot, frame, lines.without(frame.resident_lines())),
            None => true,
        }
    }

    /// Moves a mini page into a full frame.
    pub(crate) fn promote<'a>(&'a self, mini: Hold<'a>) -> Result<Hold<'a>> {
        let Some(id) = mini.page() else { return Ok(mini) };
        let full = self.take_frame(Size::Full)?;
        full.assign(id, mini.slot());
        full.debug_poison();
        full.inherit(&mini);
        self.table.set_frame(id, *full);
        self.dram.give_back(mini);
        self.counters.add(Counter::MiniPagesPromoted, 1);
        Ok(full)
    }

    pub(crate) fn slot_of(&self, frame: Frame<'_>) -> Option<(&Pmem, PmemSlot)> {
        self.pmem.as_ref().zip(frame.slot())
    }

    /// Finds a locked page's newest image. A PMem slot from before the start is checked here, on
    /// its first use, and given up if it is only an outdated copy.
    pub(crate) fn locate(&self, entry: &mut EntryLock<'_>) -> Result<Source<'_>> {
        let id = entry.id;
        let labelled = self.pmem.as_ref().zip(entry.slot);
        if let Some((pmem, slot)) = labelled.filter(|(pmem, slot)| pmem.slots.is_verified(*slot)) {
            return Ok(Source::Pmem(pmem, slot));
        }
        let home = self.map.home(id)?;

        if let Some((pmem, slot)) =
            labelled.filter(|(pmem, slot)| pmem.slots.role(*slot) == Role::Copy)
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
                let pmem = self.pmem_home(id, slot)?;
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

    /// The PMem file, if it has the slot that the page map names as the home of page `id`.
    pub(crate) fn pmem_home(&self, id: PageId, slot: PmemSlot) -> Result<&Pmem> {
        let pmem = self.pmem_with(id, slot)?;
        match pmem.slots.role(slot) {
            Role::Home(_) => Ok(pmem),
            _ => Err(self.damage(id, "the page map names a PMem slot that is not in use")),
        }
    }

    /// The PMem file, if it has the slot that some checkpoint names for page `id`.
    pub(crate) fn pmem_with(&self, id: PageId, slot: PmemSlot) -> Result<&Pmem> {
        (self.pmem.as_ref().filter(|pmem| pmem.has(slot)))
            .ok_or_else(|| self.damage(id, "the page map names a PMem slot that does not exist"))
    }

    fn fault<'a>(&'a self, mut entry: EntryLock<'a>, access: Access) -> Result<Frame<'a>> {
        match self.locate(&mut entry)? {
            Source::Nowhere => {
                Err(self.damage(entry.id, "there is no such page, yet another refers to it"))
            }
            Source::Ssd(slot, checksum) => {
                let hold = self.take_frame(Size::Full)?;
                let outcome = self.ssd.read(&[(slot, hold.data())]);
                self.finish_read(Read { entry, hold, slot, checksum }, outcome, access)
            }
            Source::Pmem(pmem, slot) => {
                // Pages begin with their headers. Those are on their way while a frame is found.
                (0..3).for_each(|line| pmem.data(slot).prefetch(line * tercet_device::LINE_SIZE));
                let by_lines = access == Access::Lines && self.techniques.cache_lines;
                let size = if by_lines && self.budget.with_minis { Size::Mini } else { Size::Full };
                let hold = self.take_frame(size)?;
                hold.assign(entry.id, Some(slot));
                hold.debug_poison();
                if !by_lines {
                    pmem.load(slot, *hold, LineSet::ALL);
                }
                if access != Access::Scan {
                    pmem.slots.touch(slot);
                }
                self.counters.add(Counter::PmemHits, 1);
                self.counters.add(Counter::MiniPagesCreated, hold.is_mini().into());
                Ok(self.publish(entry, hold, access))
            }
        }
    }

    fn finish_read<'a>(
        &'a self,
        read: Read<'a>,
        outcome: Result<()>,
        access: Access,
    ) -> Result<Frame<'a>> {
        let Read { entry, hold, slot, checksum } = read;
        if let Err(error) =
            outcome.and_then(|()| self.ssd.verify(entry.id, slot, hold.data(), checksum))
        {
            self.dram.give_back(hold);
            return Err(error);
        }
        hold.assign(entry.id, None);
        hold.mark_whole();
        self.counters.add(Counter::SsdPagesRead, 1);
        Ok(self.publish(entry, hold, access))
    }

    fn publish<'a>(&'a self, entry: EntryLock<'a>, hold: Hold<'a>, access: Access) -> Frame<'a> {
        if access == Access::Scan {
            self.clock.note_scanned(&self.dram, *hold, entry.id);
        }
        entry.publish(*hold);
        *hold
    }

    fn make_whole(&self, hold: Hold<'_>) -> Result<()> {
        let hold = if hold.is_mini() { self.promote(hold)? } else { hold };
        self.load_lines(*hold, LineSet::ALL);
        Ok(())
    }
}
