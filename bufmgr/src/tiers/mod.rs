//! The three tiers, and the write-back that moves a changed page from DRAM to PMem or SSD.
//!
//! A write-back never harms the current checkpoint. The frames that it is given must be held.
//!
//! | the page's PMem slot | what happens |
//! |---|---|
//! | none | a free slot if the page is admitted, else a free SSD slot |
//! | one that no checkpoint relies on | the dirty lines are overwritten |
//! | a checkpoint's, few lines dirty | the old lines go to the µlog, then the same |
//! | a checkpoint's, many lines dirty | the page is copied to a free slot |
//!
//! Each way falls back on the next and at last on SSD, so a write-back never waits for a checkpoint.

pub(crate) mod dram;
pub(crate) mod pmem;
pub(crate) mod ssd;

use std::path::PathBuf;
use std::sync::Arc;

use tercet_device::sync::Mutex;
use tercet_device::{Memory, Region};

use self::dram::{Dram, Frame, Hold};
use self::pmem::{Pmem, Role};
use self::ssd::Ssd;
use crate::counters::Tally;
use crate::error::no_memory;
use crate::ids::PmemSlot;
use crate::lines::{Checksum, LineSet, line_of};
use crate::store::map::{Home, PageMap, Slot};
use crate::{Counter, Epoch, Error, PAGE_SIZE, PageId, Result};

/// The most dirty lines for which the µlog is preferred to copying the page. In the benchmark
/// `write_back` the two cross below this for whole pages, and above it for partial ones.
const MICRO_LOG_LINES: usize = 24;

/// Why frames are written back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Eviction,
    Checkpoint,
}

/// A page image, and the epoch as of which it is the page; none stands for the open one.
pub(crate) struct Image<'a> {
    pub(crate) id: PageId,
    pub(crate) bytes: Region<'a>,
    pub(crate) checksum: Checksum,
    pub(crate) epoch: Option<Epoch>,
    /// The PMem slot that the page gives up.
    pub(crate) leaves: Option<PmemSlot>,
}

/// The tiers of one database. It knows where each page is stored, but not which frame holds it.
pub(crate) struct Tiers {
    pub(crate) dram: Dram,
    pub(crate) pmem: Option<Pmem>,
    pub(crate) ssd: Ssd,
    pub(crate) map: PageMap,
    pub(crate) counters: Arc<Tally>,
    /// Whether PMem is written by the line, and not by the page.
    by_lines: bool,
    /// Where a mini page is put together when it must go to SSD.
    scratch: Mutex<Memory>,
    /// The database directory, for messages.
    dir: PathBuf,
}

impl Tiers {
    pub(crate) fn new(
        dram: Dram,
        pmem: Option<Pmem>,
        ssd: Ssd,
        map: PageMap,
        counters: Arc<Tally>,
        by_lines: bool,
        dir: PathBuf,
    ) -> Result<Self> {
        let scratch = Mutex::new(Memory::new(PAGE_SIZE).map_err(no_memory)?);
        Ok(Self { dram, pmem, ssd, map, counters, by_lines, scratch, dir })
    }

    #[cold]
    pub(crate) fn damage(&self, id: PageId, problem: &str) -> Error {
        Error::damaged(&self.dir, format!("in {id}, {problem}"))
    }

    /// The middle tier, if pages may be written to it.
    pub(crate) fn writable_pmem(&self) -> Option<&Pmem> {
        self.pmem.as_ref().filter(|pmem| !pmem.is_read_only)
    }

    /// The most frames that one thread should hold for one batch of I/O.
    pub(crate) fn batch_size(&self) -> usize {
        (self.dram.chunks() / 32).clamp(2, 32)
    }

    /// The pages whose changes have yet to be given a home.
    #[inline]
    pub(crate) fn unwritten(&self) -> usize {
        self.dram.dirty_count() + self.pmem.as_ref().map_or(0, |pmem| pmem.slots.dirty_count())
    }

    pub(crate) fn slot_of(&self, frame: Frame<'_>) -> Option<(&Pmem, PmemSlot)> {
        self.pmem.as_ref().zip(frame.slot())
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

    /// Loads the missing ones of `lines` into a held frame; false if a mini frame has no room.
    pub(crate) fn load_lines(&self, frame: Frame<'_>, lines: LineSet) -> bool {
        match self.slot_of(frame) {
            Some((pmem, slot)) => pmem.load(slot, frame, lines.without(frame.resident_lines())),
            None => true,
        }
    }

    /// Frees slots that the page map has released.
    pub(crate) fn free_pmem_slots(&self, slots: Vec<PmemSlot>) {
        for slot in slots {
            self.pmem.as_ref().filter(|pmem| pmem.has(slot)).inspect(|pmem| pmem.free(slot));
        }
    }

    /// Records the end of a page that is being freed in `epoch`.
    pub(crate) fn forget(&self, id: PageId, slot: Option<PmemSlot>, epoch: Epoch) -> Result<()> {
        if let Some((pmem, slot)) = self.pmem.as_ref().zip(slot) {
            self.clean_slot_before(pmem, id, slot, epoch)?;
        }
        self.rehome(id, Some(epoch), None, slot);
        self.map.count_freed();
        Ok(())
    }

    /// Makes held frames clean, or as many as it can. A mini page that has to go to SSD loses the
    /// slot that it leans on: whatever the outcome, the caller must discard such a page.
    pub(crate) fn write_back(&self, holds: &[Hold<'_>], purpose: Purpose) -> Result<()> {
        let mut to_ssd = Vec::new();
        for (hold, id) in holds.iter().filter_map(|hold| Some((hold, hold.page()?))) {
            hold.unswizzle();
            self.debug_assert_dirty_lines_marked(hold);
            match hold.dirty_in() {
                None if purpose == Purpose::Eviction => self.offer_copy(id, hold),
                None => {}
                Some(epoch) if self.write_to_pmem(id, hold, epoch, purpose, MICRO_LOG_LINES)? => {
                    hold.mark_clean()
                }
                Some(_) if hold.is_mini() => self.write_mini_to_ssd(id, hold)?,
                Some(_) => {
                    self.load_lines(**hold, LineSet::ALL);
                    to_ssd.push((id, hold));
                }
            }
        }
        self.write_to_ssd(
            &to_ssd.iter().map(|&(id, hold)| image_of(id, hold, hold.data())).collect::<Vec<_>>(),
        )?;
        for (_, hold) in to_ssd {
            hold.set_slot(None);
            hold.mark_clean();
        }
        Ok(())
    }

    /// Writes images to free SSD slots, which become their pages' homes.
    pub(crate) fn write_to_ssd(&self, images: &[Image<'_>]) -> Result<()> {
        if images.is_empty() {
            return Ok(());
        }
        let mut writes = Vec::with_capacity(images.len());
        images
            .iter()
            .try_for_each(|image| self.map.take_slot().map(|slot| writes.push((slot, image.bytes))))
            .and_then(|()| self.ssd.write(&writes))
            .inspect_err(|_| writes.iter().for_each(|&(slot, _)| self.map.give_back_slot(slot)))?;
        for (image, (slot, _)) in images.iter().zip(writes) {
            let home = Home { slot: Slot::Ssd(slot), checksum: image.checksum };
            self.rehome(image.id, image.epoch, Some(home), image.leaves);
        }
        self.counters.add(Counter::SsdPagesWritten, images.len() as u64);
        Ok(())
    }

    /// Records a page's new home, or its end, and frees or retires the PMem slot that it leaves.
    fn rehome(
        &self,
        id: PageId,
        epoch: Option<Epoch>,
        home: Option<Home>,
        leaves: Option<PmemSlot>,
    ) {
        let Some((pmem, slot)) = self.pmem.as_ref().zip(leaves) else {
            self.map.record(id, epoch, home);
            return;
        };
        let role = pmem.slots.role(slot);
        // Retired first: once the move is recorded, a checkpoint may free the slot at any moment.
        if matches!(role, Role::Home(_)) {
            pmem.slots.set_role(slot, Role::Retired);
        }
        let epoch = self.map.record(id, epoch, home);
        if !matches!(role, Role::Home(since) if since < epoch) {
            pmem.free(slot);
        }
    }

    /// Writes those of the slots that are volatile and dirty to SSD, and keeps them as copies.
    pub(crate) fn clean_slots(&self, pmem: &Pmem, slots: &[(PageId, PmemSlot)]) -> Result<()> {
        let dirty = || {
            slots.iter().filter_map(|&(id, slot)| match pmem.slots.role(slot) {
                Role::Dirty(epoch) => {
                    Some((slot, Image { epoch: Some(epoch), ..slot_image(pmem, id, slot) }))
                }
                _ => None,
            })
        };
        self.write_to_ssd(&dirty().map(|(_, image)| image).collect::<Vec<_>>())?;
        dirty().for_each(|(slot, _)| pmem.slots.set_role(slot, Role::Copy));
        Ok(())
    }

    /// Saves a volatile slot's image for its checkpoint, before a later epoch changes or frees it.
    fn clean_slot_before(
        &self,
        pmem: &Pmem,
        id: PageId,
        slot: PmemSlot,
        epoch: Epoch,
    ) -> Result<()> {
        match pmem.slots.role(slot) {
            Role::Dirty(earlier) if earlier < epoch => self.clean_slots(pmem, &[(id, slot)]),
            _ => Ok(()),
        }
    }

    /// Keeps a clean page that leaves DRAM on PMem, if it is admitted.
    fn offer_copy(&self, id: PageId, hold: &Hold<'_>) {
        if let Some(pmem) = self.writable_pmem().filter(|_| hold.slot().is_none())
            && let Some(slot) = self.admit(pmem, id, hold, Purpose::Eviction)
        {
            pmem.fill(slot, id, **hold);
            pmem.slots.set_role(slot, Role::Copy);
            hold.set_slot(Some(slot));
        }
    }

    /// A free slot for a page that has none, if it deserves one.
    fn admit(
        &self,
        pmem: &Pmem,
        id: PageId,
        hold: &Hold<'_>,
        purpose: Purpose,
    ) -> Option<PmemSlot> {
        let admitted = match purpose {
            Purpose::Eviction => pmem.has_room() || (!hold.is_scanned() && pmem.slots.admit(id)),
            Purpose::Checkpoint => pmem.has_room() && pmem.is_persistent(),
        };
        let slot = admitted.then(|| pmem.slots.take())??;
        self.counters.add(Counter::PmemAdmissions, 1);
        Some(slot)
    }

    /// Puts a frame's changes on PMem; false if they must go to SSD. The µlog is the first choice
    /// for up to `micro_log_lines` dirty lines.
    pub(crate) fn write_to_pmem(
        &self,
        id: PageId,
        hold: &Hold<'_>,
        epoch: Epoch,
        purpose: Purpose,
        micro_log_lines: usize,
    ) -> Result<bool> {
        let Some(pmem) = self.writable_pmem() else { return Ok(false) };
        let Some(slot) = hold.slot() else {
            return Ok(self
                .admit(pmem, id, hold, purpose)
                .map(|new| self.move_to(pmem, new, id, hold, epoch))
                .is_some());
        };
        self.clean_slot_before(pmem, id, slot, epoch)?;
        let lines = if self.by_lines { hold.dirty_lines() } else { LineSet::ALL };

        let role = pmem.slots.role(slot);
        if matches!(role, Role::Home(since) if since < epoch) {
            let few = lines.len() <= micro_log_lines;
            if !(few && pmem.log_old_lines(slot, lines, epoch)) {
                if let Some(new) = pmem.slots.take() {
                    self.counters.add(Counter::CopyOnWriteBacks, 1);
                    self.move_to(pmem, new, id, hold, epoch);
                    return Ok(true);
                }
                if few || !pmem.log_old_lines(slot, lines, epoch) {
                    return Ok(false);
                }
            }
            self.counters.add(Counter::MicroLogWriteBacks, 1);
        } else {
            pmem.slots.set_role(slot, pmem.role_after_write(epoch));
        }
        let checksum = pmem.overwrite(slot, id, **hold, lines);
        if pmem.is_persistent() {
            self.rehome(id, Some(epoch), Some(Home { slot: Slot::Pmem(slot), checksum }), None);
        }
        Ok(true)
    }

    /// Writes a changed page to the free slot `new`.
    fn move_to(&self, pmem: &Pmem, new: PmemSlot, id: PageId, hold: &Hold<'_>, epoch: Epoch) {
        let checksum = pmem.fill(new, id, **hold);
        pmem.slots.set_role(new, pmem.role_after_write(epoch));
        if pmem.is_persistent() {
            self.rehome(
                id,
                Some(epoch),
                Some(Home { slot: Slot::Pmem(new), checksum }),
                hold.slot(),
            );
        }
        hold.set_slot(Some(new));
    }

    fn write_mini_to_ssd(&self, id: PageId, mini: &Hold<'_>) -> Result<()> {
        let scratch = self.scratch.lock();
        let page = scratch.region();
        self.slot_of(**mini).inspect(|(pmem, slot)| page.copy_from(pmem.data(*slot)));
        for (line, bytes) in
            mini.dirty_lines().iter().filter_map(|line| Some((line, mini.line(line)?)))
        {
            line_of(page, line).copy_from(bytes);
        }
        self.write_to_ssd(&[image_of(id, mini, page)])?;
        mini.set_slot(None);
        mini.mark_clean();
        Ok(())
    }

    fn debug_assert_dirty_lines_marked(&self, hold: &Hold<'_>) {
        if let Some((pmem, slot)) = self.slot_of(**hold).filter(|_| cfg!(debug_assertions)) {
            for line in hold.resident_lines().without(hold.dirty_lines()).iter() {
                let [in_dram, on_pmem] = [hold.line(line), Some(line_of(pmem.data(slot), line))]
                    .map(|bytes| bytes.map(|bytes| bytes.load::<[u64; 8]>(0)));
                assert!(
                    in_dram == on_pmem,
                    "line {line} of {:?} changed without being marked dirty",
                    hold.page()
                );
            }
        }
    }
}

fn image_of<'a>(id: PageId, hold: &Hold<'_>, bytes: Region<'a>) -> Image<'a> {
    Image {
        id,
        bytes,
        checksum: Checksum::of(id, bytes),
        epoch: hold.dirty_in(),
        leaves: hold.slot(),
    }
}

/// The image in a verified slot, as of the open epoch.
pub(crate) fn slot_image(pmem: &Pmem, id: PageId, slot: PmemSlot) -> Image<'_> {
    Image {
        id,
        bytes: pmem.data(slot),
        checksum: pmem.slots.checksum(slot),
        epoch: None,
        leaves: None,
    }
}
