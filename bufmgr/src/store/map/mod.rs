//! The page map: where the newest stored image of each page is, and which ids and slots are free.
//!
//! The current checkpoint's map is on SSD and never changes. What has been stored since is in
//! memory, by epoch: that of the checkpoint in flight, if there is one, and the open one. A checkpoint
//! folds its epoch's changes into a new map, and the slots that this displaces are free once it is
//! current. So the map is written by one thread, in order, and its cache is never dirty.

mod audit;
mod free;
mod layout;
mod pins;
mod shadow;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;
use tercet_device::File;
use tercet_device::sync::{AtomicU64, AtomicUsize, Mutex, RwLock};

use self::free::FreeNumbers;
pub(crate) use self::layout::Entry;
use self::layout::{Bitmap, Contents, GROUP};
use self::pins::Pins;
pub(crate) use self::shadow::Link;
use self::shadow::ShadowArray;
use crate::counters::Tally;
use crate::ids::{PmemSlot, SsdSlot};
use crate::lines::Checksum;
use crate::{Epoch, Error, PageId, Result};

/// A slot in one of the lower tiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    Ssd(SsdSlot),
    Pmem(PmemSlot),
}

/// One of the lower tiers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tier {
    Ssd,
    Pmem,
}

impl Slot {
    pub(crate) fn tier(self) -> Tier {
        match self {
            Self::Ssd(_) => Tier::Ssd,
            Self::Pmem(_) => Tier::Pmem,
        }
    }

    /// The bit that marks the slot as in use.
    fn bit(self) -> (Bitmap, u32) {
        match self {
            Self::Ssd(slot) => (Bitmap::SsdSlots, slot.0),
            Self::Pmem(slot) => (Bitmap::PmemSlots, slot.0),
        }
    }
}

/// The image of a page that recovery would use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Home {
    pub(crate) slot: Slot,
    pub(crate) checksum: Checksum,
}

/// The pages stored, moved or freed in one epoch.
type Changes = FxHashMap<PageId, Option<Home>>;

struct Recent {
    epoch: Epoch,
    open: Changes,
    /// Those of the epoch before, until its checkpoint is current.
    sealed: Changes,
    /// How many of the open and of the sealed changes give a page a home on PMem.
    on_pmem: [u64; 2],
}

/// What the root record says of a map.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MapRoot {
    pub(crate) top: Link,
    pub(crate) pages: u64,
    /// How many of them are on SSD.
    pub(crate) ssd_pages: u64,
}

impl MapRoot {
    fn count(&mut self, old: Option<Home>, new: Option<Home>) {
        for (home, change) in [(new, 1), (old, -1)] {
            let is_on_ssd = matches!(home, Some(Home { slot: Slot::Ssd(_), .. }));
            self.pages = self.pages.saturating_add_signed(change * i64::from(home.is_some()));
            self.ssd_pages = self.ssd_pages.saturating_add_signed(change * i64::from(is_on_ssd));
        }
    }
}

/// A map that is durable, but not yet current.
pub(crate) struct Folded {
    pub(crate) root: MapRoot,
    /// What the current map names and this one does not.
    released: Vec<(Bitmap, u32)>,
}

/// Locks are taken in the order of these fields.
pub(crate) struct PageMap {
    recent: Mutex<Recent>,
    free_ids: Mutex<FreeNumbers>,
    free_slots: Mutex<FreeNumbers>,
    /// By [`Tier`].
    pins: Mutex<[Pins; 2]>,
    /// Read-locked across reads of the array, whose blocks the checkpoint after the next overwrites.
    current: RwLock<MapRoot>,
    array: ShadowArray,
    backlog: AtomicUsize,
    recent_on_pmem: AtomicU64,
    /// The ids and slots that the file is known to have room for.
    capacity: AtomicU64,
    pages: AtomicU64,
    /// The SSD slots that cannot be taken. It changes only while `free_slots` is locked.
    slots: AtomicU64,
}

impl PageMap {
    /// What one change costs until it has been folded.
    pub(crate) const BYTES_PER_CHANGE: usize = 96;

    pub(crate) fn new(
        file: Box<dyn File>,
        root: MapRoot,
        epoch: Epoch,
        cache_bytes: usize,
        counters: Arc<Tally>,
    ) -> Self {
        Self {
            recent: Mutex::new(Recent {
                epoch,
                open: Changes::default(),
                sealed: Changes::default(),
                on_pmem: [0; 2],
            }),
            free_ids: Mutex::default(),
            free_slots: Mutex::default(),
            pins: Mutex::default(),
            current: RwLock::new(root),
            array: ShadowArray::new(file, cache_bytes, counters),
            backlog: AtomicUsize::new(0),
            recent_on_pmem: AtomicU64::new(0),
            capacity: AtomicU64::new(0),
            pages: AtomicU64::new(root.pages),
            slots: AtomicU64::new(root.ssd_pages),
        }
    }

    /// The number of changes that wait for a checkpoint.
    #[inline]
    pub(crate) fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    /// The number of those that give a page a home on PMem.
    #[inline]
    pub(crate) fn recent_on_pmem(&self) -> u64 {
        self.recent_on_pmem.load(Relaxed)
    }

    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    #[inline]
    pub(crate) fn pages_in_use(&self) -> u64 {
        // The counts start from stored ones, which may be nonsense.
        self.pages.load(Relaxed).min(u32::MAX.into())
    }

    #[inline]
    pub(crate) fn slots_in_use(&self) -> u64 {
        self.slots.load(Relaxed).min(u32::MAX.into())
    }

    /// Grows the map's file, so that it has room for ids and slots up to `highest`.
    pub(crate) fn reserve(&self, highest: u64) -> Result<()> {
        if highest > self.capacity() {
            let groups = u32::try_from(highest).unwrap_or(u32::MAX) / GROUP + 1;
            self.array.reserve(Bitmap::PageIds.block(groups))?;
            self.capacity.fetch_max(u64::from(groups) * u64::from(GROUP) - 1, Relaxed);
        }
        Ok(())
    }

    /// The home of a page that this thread has locked.
    pub(crate) fn home(&self, id: PageId) -> Result<Option<Home>> {
        let recent = self.recent.lock();
        if let Some(&home) = recent.open.get(&id).or_else(|| recent.sealed.get(&id)) {
            return Ok(home);
        }
        drop(recent);
        let (block, index) = layout::entry_of(id);
        Ok(layout::home(&*self.read(block)?, index))
    }

    /// Records a page's home as of `epoch`, or of the open epoch if none is given, and says which
    /// it was. The image must be written, and on PMem be durable.
    pub(crate) fn record(&self, id: PageId, epoch: Option<Epoch>, home: Option<Home>) -> Epoch {
        let mut recent = self.recent.lock();
        let epoch = epoch.unwrap_or(recent.epoch);
        debug_assert!(epoch == recent.epoch || epoch.next() == recent.epoch);
        let is_sealed = epoch != recent.epoch;
        let changes = if is_sealed { &mut recent.sealed } else { &mut recent.open };
        let replaced = changes.insert(id, home);
        let on_pmem = |home| u64::from(matches!(home, Some(Home { slot: Slot::Pmem(_), .. })));
        recent.on_pmem[usize::from(is_sealed)] += on_pmem(home);
        recent.on_pmem[usize::from(is_sealed)] -= on_pmem(replaced.flatten());
        self.publish_counts(&recent);
        drop(recent);
        // No checkpoint will ever name an image that was both written and replaced in one epoch.
        if let Some(Some(Home { slot: Slot::Ssd(slot), .. })) = replaced {
            self.give_back_slot(slot);
        }
        epoch
    }

    fn publish_counts(&self, recent: &Recent) {
        self.backlog.store(recent.open.len() + recent.sealed.len(), Relaxed);
        self.recent_on_pmem.store(recent.on_pmem.iter().sum(), Relaxed);
    }

    pub(crate) fn take_id(&self) -> Result<PageId> {
        let number = self.free_ids.lock().take(|group| self.read(Bitmap::PageIds.block(group)))?;
        self.pages.fetch_add(1, Relaxed);
        PageId::new(number)
            .ok_or_else(|| Error::damaged(self.array.file().path(), "page zero is free"))
    }

    /// Counts a page as gone. Its id is free again once its removal has been checkpointed.
    pub(crate) fn count_freed(&self) {
        self.pages.fetch_sub(1, Relaxed);
    }

    pub(crate) fn take_slot(&self) -> Result<SsdSlot> {
        let mut free = self.free_slots.lock();
        loop {
            let slot = free.take(|group| self.read(Bitmap::SsdSlots.block(group)))?;
            // The current bitmaps call a withheld slot free. Unpinning it gives it back.
            if !self.pins.lock()[Tier::Ssd as usize].withheld.contains(slot) {
                self.slots.fetch_add(1, Relaxed);
                return Ok(SsdSlot(slot));
            }
        }
    }

    /// Gives `work` the last slot in use of the first `slots`, while none can be taken.
    pub(crate) fn with_last_slot(
        &self,
        slots: u64,
        work: impl FnOnce(u64) -> Result<()>,
    ) -> Result<()> {
        let mut free = self.free_slots.lock();
        let end = u32::try_from(slots).unwrap_or(u32::MAX);
        let last = free.last_taken(end, |group| self.read(Bitmap::SsdSlots.block(group)))?;
        work(last.into())
    }

    /// Keeps a slot of the current checkpoint from being reused.
    pub(crate) fn pin(&self, slot: Slot) {
        self.pins.lock()[slot.tier() as usize].pin(slot.bit().1);
    }

    /// Unpins the PMem slots, and gives those that are free now.
    pub(crate) fn unpin_pmem(&self) -> Vec<PmemSlot> {
        self.pins.lock()[Tier::Pmem as usize].unpin().iter().map(PmemSlot).collect()
    }

    pub(crate) fn unpin_ssd(&self) {
        let mut free = self.free_slots.lock();
        let withheld = self.pins.lock()[Tier::Ssd as usize].unpin();
        withheld.iter().for_each(|slot| self.release_slot(&mut free, SsdSlot(slot)));
    }

    /// Shows `visit` the current checkpoint's pages, by id. No checkpoint may be in flight.
    pub(crate) fn for_each_home(
        &self,
        mut visit: impl FnMut(PageId, Home) -> Result<()>,
    ) -> Result<()> {
        let (top, mut outcome) = (self.current.read().top, Ok(()));
        let mut visit_block = |(index, block): (u64, &shadow::Block)| {
            let Some(Contents::Entries(ids)) = layout::contents_of(index) else { return Ok(()) };
            let homes = layout::homes(block, ids);
            (homes.filter_map(|(id, home)| Some((PageId::new(id)?, home))))
                .try_for_each(|(id, home)| visit(id, home))
        };
        self.array.walk(top, &mut |block| {
            if outcome.is_ok() {
                outcome = block.and_then(&mut visit_block);
            }
        });
        outcome
    }

    /// Checks the map on SSD, and gives the pages that have a home. No checkpoint may be in flight.
    pub(crate) fn audit(&self, report: &mut dyn FnMut(Error)) -> RoaringBitmap {
        let root = *self.current.read();
        let mut ids = audit::audit(&self.array, root, report);
        let recent = self.recent.lock();
        for (id, home) in recent.sealed.iter().chain(&recent.open) {
            _ = if home.is_some() { ids.insert(id.get()) } else { ids.remove(id.get()) };
        }
        ids
    }

    /// Frees a slot that no checkpoint names.
    pub(crate) fn give_back_slot(&self, slot: SsdSlot) {
        self.release_slot(&mut self.free_slots.lock(), slot);
    }

    fn release_slot(&self, free: &mut FreeNumbers, slot: SsdSlot) {
        free.give_back(slot.0);
        self.slots.store(self.slots_in_use().saturating_sub(1), Relaxed);
    }

    /// Shows `visit` each of the first `count` PMem slots, and whether the current map names it.
    pub(crate) fn pmem_slots(
        &self,
        count: u32,
        mut visit: impl FnMut(PmemSlot, bool),
    ) -> Result<()> {
        for group in 0..count.div_ceil(GROUP) {
            let named = self.read(Bitmap::PmemSlots.block(group))?;
            for slot in (group * GROUP..count).take(GROUP as usize) {
                visit(PmemSlot(slot), layout::bit(&named, slot));
            }
        }
        Ok(())
    }

    /// Ends the open epoch. The previous checkpoint must be current.
    pub(crate) fn seal(&self) {
        let mut recent = self.recent.lock();
        debug_assert!(recent.sealed.is_empty());
        recent.sealed = std::mem::take(&mut recent.open);
        recent.on_pmem = [0, recent.on_pmem[0]];
        recent.epoch = recent.epoch.next();
    }

    /// Writes the map of the sealed epoch, all of whose images must have been recorded.
    pub(crate) fn fold(&self) -> Result<Folded> {
        let mut changes: Vec<_> =
            self.recent.lock().sealed.iter().map(|(&id, &home)| (id, home)).collect();
        changes.sort_unstable_by_key(|&(id, _)| id);
        let mut root = *self.current.read();
        let mut update = self.array.update(root.top)?;

        let mut bits = Vec::new();
        for neighbours in
            changes.chunk_by(|a, b| layout::entry_of(a.0).0 == layout::entry_of(b.0).0)
        {
            update.edit(layout::entry_of(neighbours[0].0).0, |block| {
                for &(id, new) in neighbours {
                    let index = layout::entry_of(id).1;
                    let old = layout::home(block, index);
                    layout::set_home(block, index, new);
                    root.count(old, new);
                    note_bits(&mut bits, id, old.map(|home| home.slot), new.map(|home| home.slot));
                }
            })?;
        }

        bits.sort_unstable();
        let block_of = |&(bitmap, number, _): &(Bitmap, u32, bool)| bitmap.block(number / GROUP);
        for neighbours in bits.chunk_by(|a, b| block_of(a) == block_of(b)) {
            update.edit(block_of(&neighbours[0]), |block| {
                neighbours
                    .iter()
                    .for_each(|&(_, number, used)| layout::set_bit(block, number, used));
            })?;
        }

        root.top = update.finish()?;
        let released = bits.into_iter().filter(|bit| !bit.2).map(|bit| (bit.0, bit.1)).collect();
        Ok(Folded { root, released })
    }

    /// Makes a folded map current, once the root record names it; gives the PMem slots now free.
    pub(crate) fn advance(&self, folded: Folded) -> Vec<PmemSlot> {
        let mut pmem_slots = Vec::new();
        // Locked across the switch, or a number could be learnt from the new bitmap, be taken, and
        // then be given back here.
        let (mut ids, mut slots) = (self.free_ids.lock(), self.free_slots.lock());
        let mut pins = self.pins.lock();
        *self.current.write() = folded.root;
        for (bitmap, number) in folded.released {
            match bitmap {
                Bitmap::PageIds => ids.give_back(number),
                Bitmap::SsdSlots if pins[Tier::Ssd as usize].withhold(number) => {}
                Bitmap::SsdSlots => self.release_slot(&mut slots, SsdSlot(number)),
                Bitmap::PmemSlots if pins[Tier::Pmem as usize].withhold(number) => {}
                Bitmap::PmemSlots => pmem_slots.push(PmemSlot(number)),
            }
        }
        drop((ids, slots, pins));

        let mut recent = self.recent.lock();
        recent.sealed = Changes::default();
        recent.on_pmem[1] = 0;
        self.publish_counts(&recent);
        pmem_slots
    }

    fn read(&self, block: u64) -> Result<Arc<shadow::Block>> {
        let current = self.current.read();
        self.array.read(current.top, block)
    }
}

/// Notes how the bitmaps change when page `id` moves from `old` to `new`.
fn note_bits(
    bits: &mut Vec<(Bitmap, u32, bool)>,
    id: PageId,
    old: Option<Slot>,
    new: Option<Slot>,
) {
    // A page that lived only within the epoch was never in the bitmap, but its id must be released.
    if old.is_none() || new.is_none() {
        bits.push((Bitmap::PageIds, id.get(), new.is_some()));
    }
    if old != new {
        for (slot, used) in [(old, false), (new, true)] {
            bits.extend(slot.map(Slot::bit).map(|(bitmap, slot)| (bitmap, slot, used)));
        }
    }
}
