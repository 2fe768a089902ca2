//! The buffer pool: which page is in which frame, and who may read, change or evict it.
//!
//! A page moves only while it is locked: by its frame's latch if it is in DRAM, and else by its entry
//! in the page table. A guard or a step carries one pointer, to the [`Pool`], in which all parts lie
//! inline. The parts do not know the pool: each is lent the others that it works on.

mod evict;
mod evict_pmem;
mod fault;
pub(crate) mod gate;
pub(crate) mod guard;
mod locate;
pub(crate) mod set_aside;
pub(crate) mod space;
pub(crate) mod sweep;
pub(crate) mod table;

use self::evict::{Eviction, Evictor};
use self::evict_pmem::PmemEviction;
use self::fault::Loader;
use self::gate::Gate;
use self::set_aside::SetAside;
use self::space::Space;
use self::table::{Lookup, PageTable};
use crate::stop::Stop;
use crate::tiers::Tiers;
use crate::tiers::dram::{Frame, Version};
use crate::{Access, Backoff, Counter, Epoch, PageId, Result};

/// HyMem's three techniques, each of which can be switched off for comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Techniques {
    /// Move single cache lines between DRAM and PMem, not whole pages.
    pub cache_lines: bool,
    /// Keep a page of which few lines are used in a small frame. It needs `cache_lines`.
    pub mini_pages: bool,
    /// Reach hot pages without the page table.
    pub swizzling: bool,
}

impl Default for Techniques {
    fn default() -> Self {
        Self { cache_lines: true, mini_pages: true, swizzling: true }
    }
}

pub(crate) struct Pool {
    pub(crate) tiers: Tiers,
    pub(crate) table: PageTable,
    pub(crate) evictor: Evictor,
    pub(crate) gate: Gate,
    pub(crate) set_aside: SetAside,
    pub(crate) space: Space,
    pub(crate) stop: Stop,
    techniques: Techniques,
    with_minis: bool,
}

impl Pool {
    pub(crate) fn new(
        tiers: Tiers,
        table: PageTable,
        epoch: Epoch,
        techniques: Techniques,
        with_minis: bool,
    ) -> Self {
        Self {
            tiers,
            table,
            evictor: Evictor::default(),
            gate: Gate::new(epoch),
            set_aside: SetAside::default(),
            space: Space::default(),
            stop: Stop::default(),
            techniques,
            with_minis,
        }
    }

    pub(crate) fn loader(&self) -> Loader<'_> {
        let (by_lines, with_minis) = (self.techniques.cache_lines, self.with_minis);
        let Self { tiers, table, .. } = self;
        Loader { tiers, table, eviction: self.eviction(), by_lines, with_minis }
    }

    pub(crate) fn eviction(&self) -> Eviction<'_> {
        let Self { evictor, tiers, table, set_aside, stop, .. } = self;
        Eviction { evictor, tiers, table, set_aside, stop, from_pmem: self.pmem_eviction() }
    }

    pub(crate) fn pmem_eviction(&self) -> PmemEviction<'_> {
        let Self { tiers, table, space, gate, .. } = self;
        PmemEviction { tiers, table, space, gate }
    }

    /// Finds the page's frame, fit for `access`, loading the page if need be.
    fn fix(&self, id: PageId, access: Access) -> Result<(Frame<'_>, Version)> {
        let mut backoff = Backoff::default();
        loop {
            let (frame, was_resident) = match self.table.lookup(id) {
                Lookup::Dram(number) => (self.tiers.dram.frame(number), true),
                Lookup::Locked(entry) => (self.loader().fault(entry, access)?, false),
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
                    self.tiers.counters.add(Counter::TableHits, was_resident.into());
                    return Ok((frame, version));
                }
                Some(version) => {
                    if let Some(hold) = frame.hold_at(version) {
                        self.loader().make_whole(hold)?;
                    }
                }
                None => backoff.wait(),
            }
        }
    }
}
