//! The SSD tier: a file of 16 KiB slots, read and written in batches. Slot zero holds the file's header.

use tercet_device::sync::Mutex;
use tercet_device::{File, Region, Transfer};

use crate::lines::Checksum;
use crate::{Error, PAGE_SIZE, PageId, Result};

/// The most that the file grows by at once.
const MAX_GROWTH: u64 = 256 << 20;

/// The place of a page image in the page file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SsdSlot(pub(crate) u32);

impl SsdSlot {
    fn offset(self) -> u64 {
        u64::from(self.0) * PAGE_SIZE as u64
    }
}

pub(crate) struct Ssd {
    file: Box<dyn File>,
    size: Mutex<u64>,
}

impl Ssd {
    pub(crate) fn new(file: Box<dyn File>) -> Result<Self> {
        Ok(Self { size: Mutex::new(file.size()?), file })
    }

    pub(crate) fn file(&self) -> &dyn File {
        &*self.file
    }

    pub(crate) fn size(&self) -> u64 {
        *self.size.lock()
    }

    pub(crate) fn read(&self, pages: &[(SsdSlot, Region<'_>)]) -> Result<()> {
        let size = self.size();
        match pages.iter().find(|(slot, _)| slot.offset() + PAGE_SIZE as u64 > size) {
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
        self.grow_to(
            pages.iter().map(|(slot, _)| slot.offset() + PAGE_SIZE as u64).max().unwrap_or(0),
        )?;
        Ok(self.file.write_batch(&transfers(pages))?)
    }

    /// Grows the file in large steps, since a write past its end waits for all others.
    fn grow_to(&self, needed: u64) -> Result<()> {
        let mut size = self.size.lock();
        if needed > *size {
            let ample = (needed + (needed / 8).min(MAX_GROWTH)).next_multiple_of(PAGE_SIZE as u64);
            let allocate = |size| self.file.allocate(size).map(|()| size);
            *size = allocate(ample).or_else(|_| allocate(needed))?;
        }
        Ok(())
    }

    fn damage(&self, slot: SsdSlot, problem: &str) -> Error {
        Error::damaged(self.file.path(), format!("at byte {}, {problem}", slot.offset()))
    }
}

fn transfers<'a>(pages: &[(SsdSlot, Region<'a>)]) -> Vec<Transfer<'a>> {
    pages.iter().map(|&(slot, memory)| Transfer { offset: slot.offset(), memory }).collect()
}
