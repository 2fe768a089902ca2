//! Checking all that is stored: the root, the page map, every page's checksum in every tier, and
//! that each page has exactly one owner.

use std::cell::RefCell;

use roaring::RoaringBitmap;
use tercet_device::Memory;

use crate::error::no_memory;
use crate::pool::sweep::sweep;
use crate::pool::table::{PageLock, PageTable};
use crate::store::Directory;
use crate::store::map::{Home, Slot};
use crate::tiers::Tiers;
use crate::tiers::pmem::Role;
use crate::{Error, PAGE_SIZE, PageId, Result};

/// A check under way. The index structures tell it which pages they own.
pub struct Audit<'a> {
    tiers: &'a Tiers,
    owned: RoaringBitmap,
    is_complete: bool,
    report: &'a mut dyn FnMut(Error),
}

impl Audit<'_> {
    /// Notes that a page has an owner.
    pub fn own(&mut self, id: PageId) {
        if !self.owned.insert(id.get()) {
            (self.report)(self.tiers.damage(id, "more than one reference leads to the page"));
        }
    }

    /// Notes that some owner could not name all its pages, so that none can be called lost.
    pub fn give_up_accounting(&mut self) {
        self.is_complete = false;
    }
}

/// Checks everything, and gives the pages without an owner. No step and no checkpoint may be under way.
pub(crate) fn check(
    tiers: &Tiers,
    table: &PageTable,
    directory: &Directory,
    inspect: impl FnOnce(&mut Audit<'_>),
    report: &mut dyn FnMut(Error),
) -> Option<Vec<PageId>> {
    directory.roots.problems().for_each(&mut *report);

    // A page that has never been stored is in the table until it is, so that is read first.
    let mut candidates = RoaringBitmap::new();
    table.for_each_id(|id| _ = candidates.insert(id.get()));
    candidates |= tiers.map.audit(report);
    let existing = verify_pages(tiers, table, &candidates, report);

    let mut audit = Audit { tiers, owned: RoaringBitmap::new(), is_complete: true, report };
    inspect(&mut audit);
    let lost = if audit.is_complete { &existing - &audit.owned } else { RoaringBitmap::new() };
    for (ids, problem) in [
        (&lost, "nothing refers to the page"),
        (&(audit.owned - existing), "there is no such page, yet it has an owner"),
    ] {
        ids.iter().filter_map(PageId::new).for_each(|id| (audit.report)(tiers.damage(id, problem)));
    }
    audit.is_complete.then(|| lost.iter().filter_map(PageId::new).collect())
}

/// Verifies the stored images of those of `candidates` that exist, and gives those.
fn verify_pages(
    tiers: &Tiers,
    table: &PageTable,
    candidates: &RoaringBitmap,
    report: &mut dyn FnMut(Error),
) -> RoaringBitmap {
    let (existing, report) = (RefCell::new(RoaringBitmap::new()), RefCell::new(report));
    let report = |error| report.borrow_mut()(error);
    let verify = |buffer: &Memory, batch: Vec<(PageId, PageLock<'_>)>| {
        let mut reads = Vec::new();
        for (id, lock) in &batch {
            let home = tiers.map.home(*id);
            if verify_on_pmem(tiers, *id, lock, &home).map_err(report).unwrap_or(true) {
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
        let together = tiers.ssd.read(&reads.iter().map(|read| read.2).collect::<Vec<_>>());
        for (id, checksum, (slot, image)) in reads {
            let read = together.clone().or_else(|_| tiers.ssd.read(&[(slot, image)]));
            read.and_then(|()| tiers.ssd.verify(id, slot, image, checksum)).unwrap_or_else(report);
        }
        Ok(())
    };
    Memory::new(tiers.batch_size() * PAGE_SIZE)
        .map_err(no_memory)
        .and_then(|buffer| {
            let ids = candidates.iter().filter_map(PageId::new);
            sweep(
                tiers.batch_size(),
                ids,
                |_| true,
                |id| Some((id, table.try_lock(&tiers.dram, id)?)),
                |batch| verify(&buffer, batch),
            )
        })
        .unwrap_or_else(report);
    existing.into_inner()
}

/// Verifies what PMem is trusted with of a page, and tells whether the page exists.
fn verify_on_pmem(
    tiers: &Tiers,
    id: PageId,
    lock: &PageLock<'_>,
    home: &Result<Option<Home>>,
) -> Result<bool> {
    // A map that cannot be read has been reported by itself.
    let Ok(home) = *home else { return Ok(true) };
    let in_use =
        tiers.pmem.as_ref().zip(lock.slot()).filter(|(pmem, slot)| pmem.slots.is_verified(*slot));
    let trusted = match home {
        Some(Home { slot: Slot::Pmem(slot), checksum }) => {
            Some((tiers.pmem_home(id, slot)?, slot, checksum))
        }
        _ => in_use.map(|(pmem, slot)| (pmem, slot, pmem.slots.checksum(slot))),
    };
    trusted.map(|(pmem, slot, checksum)| pmem.verify(id, slot, checksum)).transpose()?;
    let is_dirty =
        in_use.is_some_and(|(pmem, slot)| matches!(pmem.slots.role(slot), Role::Dirty(_)));
    Ok(home.is_some() || is_dirty || matches!(lock, PageLock::Frame(_)))
}
