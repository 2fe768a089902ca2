//! The SSD tier: a file of 16 KiB slots, read and written in batches. Slot zero holds the file's header.

use tercet_device::sync::Ordering::{Acquire, Release};
use tercet_device::sync::{AtomicU64, Mutex};
use tercet_device::{File, Region, Transfer};

use crate::ids::SsdSlot;
use crate::lines::Checksum;
use crate::{Error, PAGE_SIZE, PageId, Result};

/// The most slots that the file grows by beyond what is needed.
const MAX_GROWTH: u64 = 16_384;

pub(crate) struct Ssd {
    file: Box<dyn File>,
    size: AtomicU64,
    resizing: Mutex<()>,
}

impl Ssd {
    pub(crate) fn new(file: Box<dyn File>) -> Result<Self> {
        Ok(Self { size: AtomicU64::new(file.size()?), resizing: Mutex::default(), file })
    }

    pub(crate) fn file(&self) -> &dyn File {
        &*self.file
    }

    #[inline]
    pub(crate) fn size(&self) -> u64 {
        self.size.load(Acquire)
    }

    /// The slots that the file has room for.
    #[inline]
    pub(crate) fn slots(&self) -> u64 {
        (self.size() / PAGE_SIZE as u64).saturating_sub(1)
    }

    pub(crate) fn read(&self, pages: &[(SsdSlot, Region<'_>)]) -> Result<()> {
        let size = self.size();
        match pages.iter().find(|&&(slot, _)| offset_of(slot) + PAGE_SIZE as u64 > size) {
            Some((slot, _)) => Err(self.damage(*slot, "the file ends before it")),
            None => Ok(self.file.read_batch(&transfers(pages))?),
        }
    }

    /// Checks that `image`, read from `slot`, is what was written there for page `id`.
    pub(crate) fn verify(
        &self,
        id: PageId,
        slot: SsdSlot,
        image: Region<'_>,
        checksum: Checksum,
    ) -> Result<()> {
        if Checksum::of(id, image) == checksum {
            return Ok(());
        }
        Err(self.damage(slot, &format!("{id} does not match its checksum")))
    }

    pub(crate) fn write(&self, pages: &[(SsdSlot, Region<'_>)]) -> Result<()> {
        self.grow_to(pages.iter().map(|(slot, _)| u64::from(slot.0)).max().unwrap_or(0))?;
        Ok(self.file.write_batch(&transfers(pages))?)
    }

    /// Makes room for this many slots, in large steps, since a write past the end waits for all others.
    pub(crate) fn grow_to(&self, slots: u64) -> Result<()> {
        if slots <= self.slots() {
            return Ok(());
        }
        self.grow_exactly(slots + (slots / 8).min(MAX_GROWTH)).or_else(|_| self.grow_exactly(slots))
    }

    pub(crate) fn grow_exactly(&self, slots: u64) -> Result<()> {
        let _resizing = self.resizing.lock();
        if slots > self.slots() {
            self.file.allocate(size_for(slots))?;
            self.size.store(size_for(slots), Release);
        }
        Ok(())
    }

    /// Cuts the file down to this many slots. Those after them must be free, and stay so meanwhile.
    pub(crate) fn shrink_to(&self, slots: u64) -> Result<()> {
        let _resizing = self.resizing.lock();
        if slots < self.slots() {
            // If cutting fails, the file has either size, and the smaller is the safe one to count on.
            self.size.store(size_for(slots), Release);
            self.file.truncate(size_for(slots))?;
        }
        Ok(())
    }

    fn damage(&self, slot: SsdSlot, problem: &str) -> Error {
        Error::damaged(self.file.path(), format!("at byte {}, {problem}", offset_of(slot)))
    }
}

fn offset_of(slot: SsdSlot) -> u64 {
    u64::from(slot.0) * PAGE_SIZE as u64
}

fn size_for(slots: u64) -> u64 {
    (slots + 1) * PAGE_SIZE as u64
}

fn transfers<'a>(pages: &[(SsdSlot, Region<'a>)]) -> Vec<Transfer<'a>> {
    pages.iter().map(|&(slot, memory)| Transfer { offset: offset_of(slot), memory }).collect()
}
