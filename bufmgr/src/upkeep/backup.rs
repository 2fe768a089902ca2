//! Copying a checkpoint into a directory of its own, while later ones are taken.
//!
//! The checkpoint is *pinned*: its slots are not reused, and on PMem not changed in place, until they
//! have been copied. Its map would not outlast two more checkpoints, so that is first written out as a
//! list. The copy is a store with a new id, the same page ids, dense slots, and no PMem file.

use std::path::Path;
use std::sync::Arc;

use tercet_device::{File, FileSystem, IoMode, Memory};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::checkpoint::Checkpointer;
use crate::error::no_memory;
use crate::store::BackupDir;
use crate::store::map::{Entry, Home, MapRoot, PageMap, Slot, Tier};
use crate::tiers::Tiers;
use crate::tiers::ssd::Ssd;
use crate::{Counter, DatabaseId, Epoch, PAGE_SIZE, PageId, Result};

/// The pages that are read together, and written together.
const BATCH: usize = 64;

/// The pages that are listed, and that the copy's map takes in, at a time.
const LISTED: usize = 16 << 10;

/// An entry of the list.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Listed {
    id: u64,
    home: Entry,
}

/// A backup under way. Unless it is [finished](Self::finish), dropping it removes what it has made.
pub struct Backup<'a> {
    source: &'a Tiers,
    checkpointer: &'a Checkpointer,
    target: BackupDir,
    list: Box<dyn File>,
    listed: usize,
    ssd: Ssd,
    map: PageMap,
    root: MapRoot,
}

impl<'a> Backup<'a> {
    pub(crate) fn begin(
        source: &'a Tiers,
        checkpointer: &'a Checkpointer,
        fs: Arc<dyn FileSystem>,
        dir: &Path,
    ) -> Result<Self> {
        let io = if source.ssd.file().io_path().uring { IoMode::Auto } else { IoMode::Sync };
        let (target, pages, map) = BackupDir::create(fs, dir, io)?;
        let backup = Self {
            source,
            checkpointer,
            list: target.scratch_file()?,
            listed: 0,
            ssd: Ssd::new(pages)?,
            map: PageMap::new(map, MapRoot::default(), Epoch(1), 128 << 10, Arc::default()),
            root: MapRoot::default(),
            target,
        };
        source.pmem.as_ref().inspect(|pmem| pmem.allow_micro_log(false));
        Ok(backup)
    }

    /// The id that the copy's other files must carry.
    pub fn database(&self) -> DatabaseId {
        self.target.database()
    }

    /// The file system on which to make the copy's other files.
    pub fn file_system(&self) -> &dyn FileSystem {
        &*self.target.fs
    }

    /// Pins the current checkpoint. No other is taken while its map is read.
    ///
    /// # Errors
    /// If the map cannot be read, or the list not be written.
    pub fn pin(&mut self) -> Result<()> {
        let _no_checkpoint = self.checkpointer.hold_off();
        let mut batch = Vec::with_capacity(LISTED);
        let mut write = |batch: &mut Vec<Listed>| {
            self.list.write_at((self.listed * size_of::<Listed>()) as u64, batch.as_bytes())?;
            self.listed += batch.drain(..).len();
            Ok(())
        };
        self.source.map.for_each_home(|id, home| {
            self.source.map.pin(home.slot);
            batch.push(Listed { id: id.get().into(), home: Entry::new(Some(home)) });
            if batch.len() == LISTED { write(&mut batch) } else { Ok(()) }
        })?;
        write(&mut batch)
    }

    /// Copies the pinned pages, each of which must match its checksum.
    ///
    /// # Errors
    /// If a page is damaged, or a file cannot be read or written.
    pub fn copy(&mut self) -> Result<()> {
        let buffer = Memory::new(BATCH * PAGE_SIZE).map_err(no_memory)?;
        let mut list = vec![Listed::new_zeroed(); LISTED];
        self.ssd.grow_exactly(self.listed as u64)?;
        // PMem is small, so its slots are given back first.
        for tier in [Tier::Pmem, Tier::Ssd] {
            for first in (0..self.listed).step_by(LISTED) {
                let list = &mut list[..LISTED.min(self.listed - first)];
                self.list.read_at((first * size_of::<Listed>()) as u64, list.as_mut_bytes())?;
                let pages: Vec<_> = (list.iter())
                    .filter_map(|listed| PageId::new(listed.id as u32).zip(listed.home.home()))
                    .filter(|(_, home)| home.slot.tier() == tier)
                    .collect();
                pages.chunks(BATCH).try_for_each(|pages| self.copy_pages(pages, &buffer))?;
                self.map.seal();
                let folded = self.map.fold()?;
                self.root = folded.root;
                self.map.advance(folded);
            }
            self.unpin_pmem();
        }
        Ok(self.ssd.file().sync()?)
    }

    fn unpin_pmem(&self) {
        self.source.free_pmem_slots(self.source.map.unpin_pmem());
        self.source.pmem.as_ref().inspect(|pmem| pmem.allow_micro_log(true));
    }

    fn copy_pages(&self, pages: &[(PageId, Home)], buffer: &Memory) -> Result<()> {
        let source = self.source;
        let images = || {
            let image = |index| buffer.region().slice(index * PAGE_SIZE, PAGE_SIZE);
            pages.iter().zip(0..).map(move |(&(id, home), index)| (id, home, image(index)))
        };
        let on_ssd = |(_, home, image): (_, Home, _)| match home.slot {
            Slot::Ssd(slot) => Some((slot, image)),
            Slot::Pmem(_) => None,
        };
        source.ssd.read(&images().filter_map(on_ssd).collect::<Vec<_>>())?;

        let mut writes = Vec::with_capacity(pages.len());
        for (id, Home { slot, checksum }, image) in images() {
            match slot {
                Slot::Ssd(slot) => source.ssd.verify(id, slot, image, checksum)?,
                Slot::Pmem(slot) => {
                    let pmem = source.pmem_with(id, slot)?;
                    pmem.verify(id, slot, checksum)?;
                    image.copy_from(pmem.data(slot));
                }
            }
            let slot = self.map.take_slot()?;
            self.map.record(id, None, Some(Home { slot: Slot::Ssd(slot), checksum }));
            writes.push((slot, image));
        }
        self.ssd.write(&writes)?;
        source.counters.add(Counter::PagesBackedUp, pages.len() as u64);
        Ok(())
    }

    /// Makes the copy a database, whose checkpoint has this [state](crate::Store::state).
    ///
    /// # Errors
    /// If a file cannot be written.
    pub fn finish(mut self, state: Vec<u8>) -> Result<()> {
        self.target.finish(self.root, state)
    }
}

impl Drop for Backup<'_> {
    fn drop(&mut self) {
        self.unpin_pmem();
        self.source.map.unpin_ssd();
    }
}
