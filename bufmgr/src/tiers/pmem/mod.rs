//! The middle tier: 16 KiB slots in a mapped file, read and written by the cache line.
//!
//! Each slot has a label with the id of its page, from which the page table is rebuilt at open.
//! Labels are only hints. What a slot holds is trusted once it matches the checksum in the page map.

mod micro_log;
mod slots;

use std::sync::Arc;
use std::time::Duration;

use tercet_device::sync::Ordering::SeqCst;
use tercet_device::sync::{AtomicBool, Mutex};
use tercet_device::{LINE_SIZE, Region};

use self::micro_log::MicroLog;
pub(crate) use self::slots::{Role, Slots};
use crate::counters::Tally;
use crate::ids::PmemSlot;
use crate::lines::{Checksum, LineSet, line_of};
use crate::store::map::PageMap;
use crate::store::pmem_file::PmemFile;
use crate::store::pmem_layout::LABEL_SIZE;
use crate::tiers::dram::{Frame, MINI_LINES};
use crate::{Counter, Epoch, Error, PAGE_SIZE, PageId, Result};

pub(crate) struct Pmem {
    pub(crate) file: PmemFile,
    pub(crate) slots: Slots,
    /// The clock's hand, locked by the one thread that evicts.
    pub(crate) hand: Mutex<u32>,
    /// In a read-only database, a store would copy the mapping's page into DRAM, past the budget.
    pub(crate) is_read_only: bool,
    micro_log: MicroLog,
    /// False while a backup copies slots, which then must not change in place.
    may_log: AtomicBool,
    latency: Duration,
    counters: Arc<Tally>,
}

impl Pmem {
    pub(crate) fn new(
        file: PmemFile,
        latency: Duration,
        is_read_only: bool,
        counters: Arc<Tally>,
    ) -> std::io::Result<Self> {
        Ok(Self {
            slots: Slots::new(file.layout.slot_count as usize)?,
            hand: Mutex::new(0),
            micro_log: MicroLog::new(file.layout.micro_log.clone()),
            may_log: AtomicBool::new(true),
            is_read_only,
            file,
            latency,
            counters,
        })
    }

    /// Puts the slots back as checkpoint `current` left them, durably after the next fence. Doing it again
    /// changes nothing.
    pub(crate) fn roll_back(&self, current: Epoch) {
        let mapping = &self.file.mapping;
        self.micro_log.roll_back(mapping, current, |slot, line, bytes| {
            if self.has(slot) {
                line_of(self.data(slot), line).write(0, bytes);
                mapping.flush(self.offset(slot) + line * LINE_SIZE, LINE_SIZE);
            }
        });
    }

    /// Gives every slot its role, and has each page that a label names entered in the page table.
    pub(crate) fn warm_up(
        &self,
        map: &PageMap,
        is_entered: impl Fn(PageId) -> bool,
        enter: impl Fn(PageId, PmemSlot),
    ) -> Result<()> {
        map.pmem_slots(self.slots.len() as u32, |slot, named| {
            if named {
                self.slots.set_role(slot, Role::Home(Epoch(0)));
                self.label(slot).inspect(|&id| enter(id, slot));
            }
        })?;
        for slot in self.slots.all().rev().filter(|&slot| self.slots.role(slot) == Role::Free) {
            match self.label(slot).filter(|&id| !is_entered(id)) {
                Some(id) => {
                    self.slots.set_role(slot, Role::Copy);
                    self.slots.set_inherited(slot, true);
                    enter(id, slot);
                }
                None => self.slots.give_back(slot),
            }
        }
        Ok(())
    }

    pub(crate) fn is_persistent(&self) -> bool {
        self.file.spec().is_persistent()
    }

    /// Whether a slot number that was read from a file is one of this file's.
    pub(crate) fn has(&self, slot: PmemSlot) -> bool {
        (slot.0 as usize) < self.slots.len()
    }

    /// The free slots that eviction aims for. With no more than these, PMem counts as full.
    #[inline]
    pub(crate) fn low_water(&self) -> usize {
        (self.slots.len() / 16).clamp(2, 128)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.slots.free_count() > self.low_water()
    }

    /// Whether so many slots wait for a checkpoint that eviction should retire no more.
    #[inline]
    pub(crate) fn has_many_retired(&self) -> bool {
        self.slots.retired_count() >= (self.slots.len() / 16).max(self.low_water())
    }

    pub(crate) fn data(&self, slot: PmemSlot) -> Region<'_> {
        self.file.mapping.region().slice(self.offset(slot), PAGE_SIZE)
    }

    /// Loads `lines` into a held frame; false if a mini frame has no room for them.
    pub(crate) fn load(&self, slot: PmemSlot, frame: Frame<'_>, lines: LineSet) -> bool {
        let source = self.data(slot);
        lines.iter().take(MINI_LINES).for_each(|line| source.prefetch(line * LINE_SIZE));
        let loaded = frame.load(lines, |line| line_of(source, line));
        if loaded {
            self.counters.add(Counter::PmemLinesLoaded, lines.len() as u64);
            self.emulate_reading(lines);
        }
        loaded
    }

    /// Reads a whole slot, and checks that it holds the image of page `id` with this checksum.
    pub(crate) fn verify(&self, id: PageId, slot: PmemSlot, checksum: Checksum) -> Result<()> {
        self.counters.add(Counter::PmemPagesVerified, 1);
        self.emulate_reading(LineSet::ALL);
        if Checksum::of(id, self.data(slot)) == checksum {
            return Ok(());
        }
        Err(self.damage(slot, &format!("{id} does not match its checksum")))
    }

    /// Durably fills a slot that was free with the page in `frame`. The lines that the frame lacks
    /// come from its own slot.
    pub(crate) fn fill(&self, slot: PmemSlot, id: PageId, frame: Frame<'_>) -> Checksum {
        let (mapping, offset) = (&self.file.mapping, self.offset(slot));
        let checksum = match frame.slot().filter(|_| !frame.is_whole()) {
            None => {
                mapping.stream(offset, frame.data());
                Checksum::of(id, frame.data())
            }
            Some(old) => {
                for line in LineSet::ALL.iter() {
                    let bytes = frame.line(line).unwrap_or_else(|| line_of(self.data(old), line));
                    mapping.stream(offset + line * LINE_SIZE, bytes);
                }
                self.emulate_reading(LineSet::ALL.without(frame.resident_lines()));
                self.checksum_with(old, id, frame, frame.dirty_lines())
            }
        };
        self.set_label(slot, Some(id));
        mapping.fence();
        self.counters.add(Counter::PmemBlocksWritten, LineSet::ALL.blocks() + 1);
        self.slots.set_verified(slot, checksum);
        checksum
    }

    pub(crate) fn allow_micro_log(&self, allowed: bool) {
        self.may_log.store(allowed, SeqCst);
    }

    /// Saves the slot's `lines` in the µlog, so that they may be overwritten; false if it is full, or
    /// not [allowed](Self::allow_micro_log).
    pub(crate) fn log_old_lines(&self, slot: PmemSlot, lines: LineSet, epoch: Epoch) -> bool {
        if !self.may_log.load(SeqCst) {
            return false;
        }
        let blocks = self.micro_log.append(&self.file.mapping, epoch, slot, self.data(slot), lines);
        blocks.inspect(|&blocks| self.counters.add(Counter::PmemBlocksWritten, blocks)).is_some()
    }

    /// Durably overwrites `lines` of the frame's own slot.
    pub(crate) fn overwrite(
        &self,
        slot: PmemSlot,
        id: PageId,
        frame: Frame<'_>,
        lines: LineSet,
    ) -> Checksum {
        let checksum = self.checksum_with(slot, id, frame, lines);
        // The process that made this copy may have been killed before its fence.
        if self.slots.set_inherited(slot, false) {
            self.file.mapping.flush(self.offset(slot), PAGE_SIZE);
            self.set_label(slot, Some(id));
        }
        for (line, bytes) in lines.iter().filter_map(|line| Some((line, frame.line(line)?))) {
            self.file.mapping.stream(self.offset(slot) + line * LINE_SIZE, bytes);
        }
        self.file.mapping.fence();
        self.counters.add(Counter::PmemBlocksWritten, lines.blocks());
        self.slots.set_verified(slot, checksum);
        checksum
    }

    /// Frees a slot that no checkpoint names.
    pub(crate) fn free(&self, slot: PmemSlot) {
        self.set_label(slot, None);
        self.slots.give_back(slot);
    }

    pub(crate) fn free_if_copy(&self, slot: PmemSlot) {
        if self.slots.role(slot) == Role::Copy {
            self.free(slot);
        }
    }

    /// The role of a slot that no checkpoint relied on, once it has changes of `epoch`.
    pub(crate) fn role_after_write(&self, epoch: Epoch) -> Role {
        if self.is_persistent() { Role::Home(epoch) } else { Role::Dirty(epoch) }
    }

    /// The page that a slot's label names, if the label is intact.
    pub(crate) fn label(&self, slot: PmemSlot) -> Option<PageId> {
        let label: u64 = self.file.mapping.region().load(self.label_offset(slot));
        PageId::new(label as u32).filter(|&id| label == label_for(id, slot))
    }

    /// Labels a slot; a label that names a page is durable after the next fence.
    pub(crate) fn set_label(&self, slot: PmemSlot, id: Option<PageId>) {
        let label = id.map_or(0, |id| label_for(id, slot));
        self.file.mapping.region().store(self.label_offset(slot), &label);
        if id.is_some() {
            self.file.mapping.flush(self.label_offset(slot), LABEL_SIZE);
        }
    }

    pub(crate) fn damage(&self, slot: PmemSlot, problem: &str) -> Error {
        Error::damaged(self.file.path(), format!("at byte {}, {problem}", self.offset(slot)))
    }

    /// The checksum that `slot` would have with the frame's `lines` in it.
    fn checksum_with(
        &self,
        slot: PmemSlot,
        id: PageId,
        frame: Frame<'_>,
        lines: LineSet,
    ) -> Checksum {
        if frame.is_whole() && lines.len() > LineSet::ALL.len() / 2 {
            return Checksum::of(id, frame.data());
        }
        self.emulate_reading(lines);
        lines.iter().fold(self.slots.checksum(slot), |checksum, line| {
            let old = line_of(self.data(slot), line);
            checksum.replacing(id, line, old, frame.line(line).unwrap_or(old))
        })
    }

    fn emulate_reading(&self, lines: LineSet) {
        if !self.latency.is_zero() {
            tercet_device::delay(reading_time(self.latency, lines));
        }
    }

    fn offset(&self, slot: PmemSlot) -> usize {
        self.file.layout.slots + slot.0 as usize * PAGE_SIZE
    }

    fn label_offset(&self, slot: PmemSlot) -> usize {
        self.file.layout.labels + slot.0 as usize * LABEL_SIZE
    }
}

/// What emulated PMem takes to read `lines`. A block that follows another streams, at a sixth of
/// the latency: 300 ns then gives 5 GB/s, at which one thread moves whole pages in the thesis.
fn reading_time(latency: Duration, lines: LineSet) -> Duration {
    let (blocks, runs) = (lines.blocks() as u32, lines.block_runs() as u32);
    latency * runs + latency * (blocks - runs) / 6
}

/// The id, below 32 bits that check it.
fn label_for(id: PageId, slot: PmemSlot) -> u64 {
    let check = xxhash_rust::xxh3::xxh3_64_with_seed(&id.get().to_le_bytes(), slot.0.into());
    check << 32 | u64::from(id.get())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn emulation_charges_the_latency_once_for_each_run_of_blocks() {
        let nanos = |lines| reading_time(Duration::from_nanos(300), lines).as_nanos();
        let sets: [&[usize]; 5] = [&[], &[9], &[8, 11], &[11, 12], &[0, 8, 200]];
        assert_eq!(sets.map(|set| nanos(set.iter().copied().collect())), [0, 300, 300, 350, 900]);
        assert_eq!(nanos(LineSet::ALL), 300 + 63 * 50);
    }
}
