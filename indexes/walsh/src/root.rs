//! The root page, and the *area table*, which leads from an area's number to its entry.
//!
//! The first areas are in the root itself, later ones a page below it, and the rest two pages below.
//! The table's pages are allocated when first needed and stay. A hash belongs to the area with the
//! largest number that it can have, among those in the table.

use std::mem::offset_of;
use std::ops::Range;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

use tercet_bufmgr::{
    Access, Anchor, Attempt, BufferManager, PageId, References, Result, Step, retry,
};
use tercet_device::sync::Mutex;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::area::{Area, Header};
use crate::entry::{self, ENTRY_SLOTS, Entry, Outline};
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

/// Every page of the table has this layout, and only the root fills in the header.
#[repr(C)]
struct TablePage {
    header: RootHeader,
    outlines: [Outline; ENTRIES],
    slots: [u64; ENTRIES * ENTRY_SLOTS],
}

/// The entries in a page of entries, and the slots that a page of such pages uses.
const ENTRIES: usize = 128;
const FANOUT: usize = 1024;

/// The root has this many entries, then slots for pages of entries, and then for pages of such pages.
const DIRECT: usize = 8;
const INDIRECT: Range<usize> = DIRECT * ENTRY_SLOTS..DIRECT * ENTRY_SLOTS + 512;
const DOUBLY_INDIRECT: Range<usize> =
    INDIRECT.end..INDIRECT.end + (1 << MAX_DEPTH) / (FANOUT * ENTRIES);

pub(crate) const OUTLINES_AT: usize = offset_of!(TablePage, outlines);
pub(crate) const SLOTS: References =
    References::new(offset_of!(TablePage, slots), ENTRIES * ENTRY_SLOTS);

const _: () = assert!(size_of::<TablePage>() == 13_888);
const _: () = assert!(DOUBLY_INDIRECT.end <= ENTRIES * ENTRY_SLOTS);
const _: () = assert!(OUTLINES_AT == 64 && offset_of!(TablePage, slots) == 576);
const _: () = assert!(INDIRECT.start == 104 && DOUBLY_INDIRECT.start == 616);

/// The slots that lead from the root to an area's head, and how many of them there are.
#[inline(always)]
fn path_to(AreaNumber(number): AreaNumber) -> ([usize; 3], usize) {
    let (page, slot) = (number as usize / ENTRIES, number as usize % ENTRIES * ENTRY_SLOTS);
    if (number as usize) < DIRECT {
        ([slot, 0, 0], 1)
    } else if page < INDIRECT.len() {
        ([INDIRECT.start + page, slot, 0], 2)
    } else {
        ([DOUBLY_INDIRECT.start + page / FANOUT, page % FANOUT, slot], 3)
    }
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
        let area = Area::create(step, Header::new(Span::ALL), Default::default(), Vec::new())?;
        let mut page = step.allocate()?;
        page.set(0, &RootHeader { magic: MAGIC, seed, depth: 0, _padding: [0; _] });
        entry::write(&mut page, 0, &area);
        Ok(page.id())
    }

    /// Opens a root, and gives the table's seed.
    pub(crate) fn open(manager: &BufferManager, id: PageId) -> Result<(Self, u64)> {
        let RootHeader { magic, seed, depth, .. } = manager.get(id, 0, Access::Whole)?;
        if magic != MAGIC || depth > MAX_DEPTH {
            return Err(manager.damage(id, "it is not the root of a WALSH table"));
        }
        Ok((Self { anchor: Anchor::new(id), depth: depth.into(), changing: Mutex::new(()) }, seed))
    }

    pub(crate) fn id(&self) -> PageId {
        self.anchor.page()
    }

    #[inline]
    pub(crate) fn most_areas(&self) -> u64 {
        1 << self.depth.load(Acquire)
    }

    /// The entry of the area that has `hash`, or had it until a split that ran meanwhile.
    #[inline(always)]
    pub(crate) fn entry_for<'a>(
        &self,
        manager: &'a BufferManager,
        hash: u64,
    ) -> Attempt<Entry<'a>> {
        let mut number = AreaNumber::of(hash, self.depth.load(Acquire));
        loop {
            let mut page = manager.read(&self.anchor, Access::Resident)?;
            let (path, len) = path_to(number);
            for (level, &index) in path[..len].iter().enumerate() {
                if page.child(SLOTS, index).is_none() {
                    break;
                } else if level + 1 == len {
                    return Ok(Entry { page, first_slot: index, number });
                } else if !page.descend_swizzled(SLOTS, index, Access::Resident)? {
                    page = page.follow(SLOTS, index, Access::Resident)?;
                }
            }
            page.validate()?;
            number = number.parent().ok_or_else(|| page.reject("the first area is missing"))?;
        }
    }

    /// Enters `area` in the table, in the place of any with its number.
    pub(crate) fn publish(
        &self,
        manager: &BufferManager,
        step: &Step<'_>,
        area: &Area,
    ) -> Result<()> {
        let span = area.header.span();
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
        step.write(page).map(|mut page| entry::write(&mut page, path[len - 1], area))
    }

    /// The pages that a page of the table names; with none given, those that the root names.
    pub(crate) fn links(&self, manager: &BufferManager, of: Option<Link>) -> Result<Vec<Link>> {
        let heads =
            |entries: usize| (0..entries * ENTRY_SLOTS).step_by(ENTRY_SLOTS).map(|it| (it, 0));
        let slots: Vec<_> = match of.map(|link| link.levels) {
            Some(1) => heads(ENTRIES).collect(),
            Some(_) => (0..FANOUT).map(|slot| (slot, 1)).collect(),
            None => heads(DIRECT)
                .chain(INDIRECT.map(|slot| (slot, 1)))
                .chain(DOUBLY_INDIRECT.map(|slot| (slot, 2)))
                .collect(),
        };
        let parent = of.map_or(self.id(), |link| link.id);
        retry(|| {
            let page = manager.read_by_id(parent, Access::Whole)?;
            let link = |&(index, levels): &(usize, usize)| {
                Some(Link { id: page.child(SLOTS, index)?, levels, parent, index })
            };
            let links = slots.iter().filter_map(link).collect();
            page.validate().map(|()| links)
        })
    }
}
