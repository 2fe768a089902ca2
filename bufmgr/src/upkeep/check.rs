//! Checking all that is stored: the root, the page map, every page's checksum in every tier, and
//! that each page has exactly one owner.

use std::cell::RefCell;

use roaring::RoaringBitmap;
use tercet_device::Memory;

use crate::error::no_memory;
use crate::pool::page_lock::PageLock;
use crate::store::map::{Home, Slot};
use crate::tiers::pmem::Role;
use crate::{BufferManager, Error, PAGE_SIZE, PageId, Result};

/// A check under way. The index structures tell it which pages they own.
pub struct Audit<'a> {
    manager: &'a BufferManager,
    owned: RoaringBitmap,
    is_complete: bool,
    report: &'a mut dyn FnMut(Error),
}

impl Audit<'_> {
    /// Notes that a page has an owner.
    pub fn own(&mut self, id: PageId) {
        if !self.owned.insert(id.get()) {
            (self.report)(self.manager.damage(id, "more than one reference leads to the page"));
        }
    }

    /// Notes that some owner could not name all its pages, so that none can be called lost.
    pub fn give_up_accounting(&mut self) {
        self.is_complete = false;
    }
}

impl BufferManager {
    /// Checks everything while no step is under way, and shows `report` each problem. `inspect` must
    /// [name](Audit::own) every page that is in use. Gives the pages without an owner, unless it gave up.
    pub fn check(
        &self,
        inspect: impl FnOnce(&mut Audit<'_>),
        report: &mut dyn FnMut(Error),
    ) -> Option<Vec<PageId>> {
        let directory = self.directory.lock();
        let _closed = self.gate.close();
        directory.roots.problems().for_each(&mut *report);

        // A page that has never been stored is in the table until it is, so that is read first.
        let mut candidates = RoaringBitmap::new();
        self.table.for_each_id(|id| _ = candidates.insert(id.get()));
        candidates |= self.map.audit(report);
        let existing = self.verify_pages(&candidates, report);

        let mut audit =
            Audit { manager: self, owned: RoaringBitmap::new(), is_complete: true, report };
        inspect(&mut audit);
        let lost = if audit.is_complete { &existing - &audit.owned } else { RoaringBitmap::new() };
        for (ids, problem) in [
            (&lost, "nothing refers to the page"),
            (&(audit.owned - existing), "there is no such page, yet it has an owner"),
        ] {
            ids.iter()
                .filter_map(PageId::new)
                .for_each(|id| (audit.report)(self.damage(id, problem)));
        }
        audit.is_complete.then(|| lost.iter().filter_map(PageId::new).collect())
    }

    /// Verifies the stored images of those of `candidates` that exist, and gives those.
    fn verify_pages(
        &self,
        candidates: &RoaringBitmap,
        report: &mut dyn FnMut(Error),
    ) -> RoaringBitmap {
        let (existing, report) = (RefCell::new(RoaringBitmap::new()), RefCell::new(report));
        let report = |error| report.borrow_mut()(error);
        let verify = |buffer: &Memory, batch: Vec<(PageId, PageLock<'_>)>| {
            let mut reads = Vec::new();
            for (id, lock) in &batch {
                let home = self.map.home(*id);
                if self.verify_on_pmem(*id, lock, &home).map_err(report).unwrap_or(true) {
                    existing.borrow_mut().insert(id.get());
                }
                if let Ok(Some(Home { slot: Slot::Ssd(slot), checksum })) = home {
                    reads.push((
                        *id,
                        checksum,
                        (slot, buffer.region().slice(reads.len() * PAGE_SIZE, PAGE_SIZE)),
                    ));
                }
            }
            let together = self.ssd.read(&reads.iter().map(|read| read.2).collect::<Vec<_>>());
            for (id, checksum, (slot, image)) in reads {
                let read = together.clone().or_else(|_| self.ssd.read(&[(slot, image)]));
                read.and_then(|()| self.ssd.verify(id, slot, image, checksum))
                    .unwrap_or_else(report);
            }
            Ok(())
        };
        Memory::new(self.batch_size() * PAGE_SIZE)
            .map_err(no_memory)
            .and_then(|buffer| {
                let ids = candidates.iter().filter_map(PageId::new);
                self.sweep(
                    ids,
                    |_| true,
                    |id| Some((id, self.try_lock_page(id)?)),
                    |batch| verify(&buffer, batch),
                )
            })
            .unwrap_or_else(report);
        existing.into_inner()
    }

    /// Verifies what PMem is trusted with of a page, and tells whether the page exists.
    fn verify_on_pmem(
        &self,
        id: PageId,
        lock: &PageLock<'_>,
        home: &Result<Option<Home>>,
    ) -> Result<bool> {
        // A map that cannot be read has been reported by itself.
        let Ok(home) = *home else { return Ok(true) };
        let in_use = self
            .pmem
            .as_ref()
            .zip(lock.slot())
            .filter(|(pmem, slot)| pmem.slots.is_verified(*slot));
        let trusted = match home {
            Some(Home { slot: Slot::Pmem(slot), checksum }) => {
                Some((self.pmem_home(id, slot)?, slot, checksum))
            }
            _ => in_use.map(|(pmem, slot)| (pmem, slot, pmem.slots.checksum(slot))),
        };
        trusted.map(|(pmem, slot, checksum)| pmem.verify(id, slot, checksum)).transpose()?;
        let is_dirty =
            in_use.is_some_and(|(pmem, slot)| matches!(pmem.slots.role(slot), Role::Dirty(_)));
        Ok(home.is_some() || is_dirty || matches!(lock, PageLock::Frame(_)))
    }
}
