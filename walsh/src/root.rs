//! The root page, and the *area table*, which leads from an area's number to its head page.
//!
//! The first areas are in the root itself, later ones a page below it, and the rest two pages below.
//! The table's pages are allocated when first needed and stay. A hash belongs to the area with the
//! largest number that it can have, among those in the table.

use std::mem::offset_of;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::Mutex;
use tercet_bufmgr::{
    Access, Anchor, Attempt, BufferManager, PageId, ReadGuard, References, Result, Step, retry,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::area::{Area, Header};
use crate::span::{AreaNumber, MAX_DEPTH, Span};

const MAGIC: [u8; 8] = *b"walsh#01";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RootHeader {
    magic: [u8; 8],
    seed: u64,
    /// The greatest depth of any area.
    depth: u8,
    _padding: [u8; 47],
}

/// The slots that a page below the root uses.
const FANOUT: usize = 1024;

/// The root's slots for areas, for pages of areas, and for pages of such pages.
const DIRECT: usize = 512;
const INDIRECT: usize = FANOUT;
const DOUBLY_INDIRECT: usize = (1 << MAX_DEPTH) / (FANOUT * FANOUT);

pub(crate) const SLOTS: References =
    References::new(size_of::<RootHeader>(), DIRECT + INDIRECT + DOUBLY_INDIRECT);

/// The slots that lead from the root to an area, and how many of them there are.
#[inline(always)]
fn path_to(AreaNumber(number): AreaNumber) -> ([usize; 3], usize) {
    let (page, slot) = (number as usize / FANOUT, number as usize % FANOUT);
    if (number as usize) < DIRECT {
        ([number as usize, 0, 0], 1)
    } else if page < INDIRECT {
        ([DIRECT + page, slot, 0], 2)
    } else {
        ([DIRECT + INDIRECT + page / FANOUT, page % FANOUT, slot], 3)
    }
}

/// A slot of the table that names a head page.
pub(crate) struct Slot<'a> {
    pub(crate) page: ReadGuard<'a>,
    pub(crate) index: usize,
    pub(crate) number: AreaNumber,
}

/// A page that the table names.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub(crate) id: PageId,
    /// The levels of the table from this page down; none for a head page.
    levels: usize,
    parent: PageId,
    index: usize,
}

impl Link {
    pub(crate) fn is_head(&self) -> bool {
        self.levels == 0
    }

    pub(crate) fn clear(&self, step: &Step<'_>) -> Result<()> {
        step.write(self.parent).map(|mut page| page.set_child(SLOTS, self.index, None))
    }
}

pub(crate) struct Root {
    anchor: Anchor,
    depth: AtomicU8,
    /// Held to change the table.
    changing: Mutex<()>,
}

impl Root {
    /// Allocates a root with one empty area.
    pub(crate) fn create(step: &Step<'_>, seed: u64) -> Result<PageId> {
        let head = Area::create(step, &Header::new(Span::ALL), &[], &[])?;
        let mut page = step.allocate()?;
        page.set(0, &RootHeader { magic: MAGIC, seed, depth: 0, _padding: [0; _] });
        page.set_child(SLOTS, 0, Some(head));
        Ok(page.id())
    }

    /// Opens a root, and gives the table's seed.
    pub(crate) fn open(manager: &BufferManager, id: PageId) -> Result<(Self, u64)> {
        let RootHeader { magic, seed, depth, .. } = retry(|| {
            let page = manager.read_by_id(id, Access::Whole)?;
            let header = page.get(0);
            page.validate().map(|()| header)
        })?;
        if magic != MAGIC || depth > MAX_DEPTH {
            return Err(manager.damage(id, "it is not the root of a WALSH table"));
        }
        Ok((Self { anchor: Anchor::new(id), depth: depth.into(), changing: Mutex::new(()) }, seed))
    }

    pub(crate) fn id(&self) -> PageId {
        self.anchor.page()
    }

    /// The slot of the area that has `hash`, or had it until a split that ran meanwhile.
    #[inline(always)]
    pub(crate) fn slot_for<'a>(&self, manager: &'a BufferManager, hash: u64) -> Attempt<Slot<'a>> {
        let mut number = AreaNumber::of(hash, self.depth.load(Acquire));
        loop {
            let mut page = manager.read(&self.anchor, Access::Resident)?;
            let (path, len) = path_to(number);
            for (level, &index) in path[..len].iter().enumerate() {
                if page.child(SLOTS, index).is_none() {
                    break;
                } else if level + 1 == len {
                    return Ok(Slot { page, index, number });
                } else if !page.descend_swizzled(SLOTS, index, Access::Resident)? {
                    page = page.follow(SLOTS, index, Access::Resident)?;
                }
            }
            page.validate()?;
            number = number.parent().ok_or_else(|| page.reject("the first area is missing"))?;
        }
    }

    /// Makes `head` the area of `span`.
    pub(crate) fn publish(
        &self,
        manager: &BufferManager,
        step: &Step<'_>,
        span: Span,
        head: PageId,
    ) -> Result<()> {
        let _changing = self.changing.lock();
        if span.depth > self.depth.load(Acquire) {
            step.write(self.id())?.set(offset_of!(RootHeader, depth), &span.depth);
            self.depth.store(span.depth, Release);
        }
        let ((path, len), mut page) = (path_to(span.number), self.id());
        for &index in &path[..len - 1] {
            let known = retry(|| {
                let page = manager.read_by_id(page, Access::Whole)?;
                let child = page.child(SLOTS, index);
                page.validate().map(|()| child)
            })?;
            page = match known {
                Some(child) => child,
                None => {
                    let child = step.allocate()?.id();
                    step.write(page)?.set_child(SLOTS, index, Some(child));
                    child
                }
            };
        }
        step.write(page).map(|mut page| page.set_child(SLOTS, path[len - 1], Some(head)))
    }

    /// The pages that a page of the table names; with none given, those that the root names.
    pub(crate) fn links(&self, manager: &BufferManager, of: Option<Link>) -> Result<Vec<Link>> {
        let (parent, slots) = match of {
            Some(link) => (link.id, FANOUT),
            None => (self.id(), DIRECT + INDIRECT + DOUBLY_INDIRECT),
        };
        let levels_below = |index: usize| match of {
            Some(link) => link.levels - 1,
            None => usize::from(index >= DIRECT) + usize::from(index >= DIRECT + INDIRECT),
        };
        retry(|| {
            let page = manager.read_by_id(parent, Access::Whole)?;
            let link = |index| {
                let id = page.child(SLOTS, index)?;
                Some(Link { id, levels: levels_below(index), parent, index })
            };
            let links = (0..slots).filter_map(link).collect();
            page.validate().map(|()| links)
        })
    }
}
