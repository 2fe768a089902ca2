//! A shard: one 64th of the positions, with its page in the DRAM level and its tree of groups.
//!
//! The DRAM page is the only bucket page that changes, and its latch is all that a write takes. Once
//! it is full nobody changes it until it has been handed down and emptied.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use tercet_bufmgr::{Anchor, Result, Step};
use tercet_device::sync::RwLock;

use crate::bucket::{self, Homes};
use crate::placement::{Partitioning, Span};
use crate::root::{LazyAnchor, Link, Root, RootPage};

pub(crate) const SHARD_BITS: u32 = 6;
pub(crate) const SHARDS: usize = 1 << SHARD_BITS;

const POSITION_BITS: u32 = u64::BITS - SHARD_BITS;

pub(crate) struct Shard {
    pub(crate) number: usize,
    pub(crate) dram_page: LazyAnchor,
    pub(crate) dram_homes: Homes,
    /// The top group, from the first handover on.
    pub(crate) directory: LazyAnchor,
    /// Whether an entry may need maintenance that no writer has taken on.
    due: AtomicBool,
    /// Held to change anything below the DRAM page, and shared by scans while they gather.
    pub(crate) structure: CachePadded<RwLock<()>>,
}

impl Shard {
    pub(crate) fn open(number: usize, partitioning: Partitioning, root: &RootPage) -> Self {
        Self {
            number,
            dram_homes: match partitioning {
                Partitioning::Hash => Homes::Ordered(span_of(number)),
                Partitioning::Range => Homes::Scattered,
            },
            dram_page: Anchor::lazy(root.dram_pages[number]),
            directory: Anchor::lazy(root.directories[number]),
            due: AtomicBool::new(root.directories[number] != 0),
            structure: CachePadded::default(),
        }
    }

    #[inline]
    pub(crate) fn number_for(position: u64) -> usize {
        (position >> POSITION_BITS) as usize
    }

    #[inline]
    pub(crate) fn span(&self) -> Span {
        span_of(self.number)
    }

    /// The DRAM page, which the shard's first write allocates.
    #[inline]
    pub(crate) fn dram_page_for_writing(&self, step: &Step<'_>, root: Root) -> Result<&Anchor> {
        self.dram_page.get().map_or_else(|| self.allocate_dram_page(step, root), Ok)
    }

    #[cold]
    fn allocate_dram_page(&self, step: &Step<'_>, root: Root) -> Result<&Anchor> {
        let _structure = self.structure.write();
        if let Some(anchor) = self.dram_page.get() {
            return Ok(anchor);
        }
        let mut page = step.allocate()?;
        bucket::clear(&mut page, self.span());
        let id = page.id();
        drop(page);
        root.set_link(step, Link::DramPage(self.number), id.get())?;
        Ok(self.dram_page.get_or_init(|| Anchor::new(id)))
    }

    /// Whether maintenance is due. Only one of the writers that ask is told so.
    #[inline]
    pub(crate) fn take_due(&self) -> bool {
        self.due.load(Relaxed) && self.due.swap(false, Relaxed)
    }

    pub(crate) fn mark_due(&self) {
        self.due.store(true, Relaxed);
    }
}

#[inline]
fn span_of(shard: usize) -> Span {
    Span::around((shard as u64) << POSITION_BITS, POSITION_BITS)
}
