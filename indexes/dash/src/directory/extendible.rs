//! The directory of extendible hashing, which doubles one page at a time.
//!
//! A directory page has a span, and an entry for each value of the next ten bits. A child whose span
//! is wider than that fills a run of entries. A segment with a single entry can split only after its
//! directory page has: each half gets half of the entries, twice over. That may take the same of the
//! page above, and the top page, which stays where it is, first moves its entries down a level.
//!
//! Directory pages never merge, so once one resolves a depth it always does.

use std::mem::offset_of;
use std::ops::Range;

use tercet_bufmgr::{
    Access, Anchor, Attempt, BufferManager, Page, PageId, ReadGuard, References, Result, Step,
    WriteGuard, retry,
};
use tercet_device::sync::Mutex;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Entry, LATCHED_TWICE, children};
use crate::place::{MAX_DEPTH, Place, Span};
use crate::root::{Root, RootPage};
use crate::segment;

const BITS: u32 = 10;
const LEN: usize = 1 << BITS;
const MAX_HEIGHT: u32 = MAX_DEPTH / BITS - 1;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    span: Span,
    /// The levels of directory pages below this one.
    height: u32,
}

#[repr(C)]
struct DirectoryPage {
    header: Header,
    entries: [u64; LEN],
}

const _: () =
    assert!(size_of::<DirectoryPage>() == 8200 && offset_of!(DirectoryPage, entries) == 8);

const ENTRIES: References = References::new(offset_of!(DirectoryPage, entries), LEN);

impl Header {
    #[inline(always)]
    fn of(page: &Page<'_>) -> Self {
        page.get(offset_of!(DirectoryPage, header))
    }

    #[inline(always)]
    fn index(self, place: Place) -> usize {
        place.bits(self.span.depth(), BITS) as usize
    }

    /// The depth of a child that has one entry.
    fn resolution(self) -> u32 {
        self.span.depth() + BITS
    }

    /// The entries of a child with `span`, if the page can have one.
    fn run(self, span: Span) -> Option<Range<usize>> {
        let spare_bits = self.resolution().checked_sub(span.depth())?;
        let first = self.index(span.first());
        self.span.covers(span).then(|| first..first + (1 << spare_bits))
    }

    /// Makes `page` the directory page with this header, whose entries name `child` of their index.
    fn write(self, page: &mut WriteGuard<'_>, child: impl Fn(usize) -> Option<PageId>) -> PageId {
        page.set(offset_of!(DirectoryPage, header), &self);
        (0..LEN).for_each(|index| page.set_child(ENTRIES, index, child(index)));
        page.id()
    }
}

pub(crate) struct Extendible {
    top: Anchor,
    /// Held to split directory pages.
    doubling: Mutex<()>,
}

impl Extendible {
    pub(super) fn create(step: &Step<'_>, root: Root, segment: PageId) -> Result<()> {
        let top =
            Header { span: Span::ALL, height: 0 }.write(&mut step.allocate()?, |_| Some(segment));
        root.set_directory(step, 0, top)
    }

    pub(super) fn open(root: &RootPage) -> Option<Self> {
        Some(Self { top: Anchor::new(PageId::new(root.directory[0])?), doubling: Mutex::new(()) })
    }

    #[inline(always)]
    pub(super) fn entry<'a>(&self, manager: &'a BufferManager, place: Place) -> Attempt<Entry<'a>> {
        let mut page = manager.read(&self.top, Access::Whole)?;
        let mut index = place.bits(0, BITS) as usize;
        for _ in 0..Header::of(&page).height.min(MAX_HEIGHT) {
            if !page.descend_swizzled(ENTRIES, index, Access::Whole)? {
                page = page.follow(ENTRIES, index, Access::Whole)?;
            }
            index = Header::of(&page).index(place);
        }
        Ok(Entry { page, references: ENTRIES, index, stamp: 0 })
    }

    /// The depth of a segment that has one entry in `page`.
    pub(super) fn resolution(page: &Page<'_>) -> u32 {
        Header::of(page).resolution().min(MAX_DEPTH)
    }

    /// The page at `height` that has `place`, or the top page if that is lower. Unlike a lookup this
    /// checks each page, and that none is among those `held`, for which it would wait for ever.
    fn page_at<'a>(
        &self,
        manager: &'a BufferManager,
        place: Place,
        height: u32,
        held: &[PageId],
    ) -> Attempt<(ReadGuard<'a>, Header)> {
        if held.contains(&self.top.page()) {
            return Err(manager.damage(self.top.page(), LATCHED_TWICE).into());
        }
        let mut page = manager.read(&self.top, Access::Whole)?;
        let mut header = Header::of(&page);
        let mut fits =
            header.span == Span::ALL && header.height <= MAX_HEIGHT && !segment::has_span(&page);
        while fits && header.height > height {
            if page.child(ENTRIES, header.index(place)).is_some_and(|id| held.contains(&id)) {
                return Err(page.reject(LATCHED_TWICE));
            }
            let child = page.follow(ENTRIES, header.index(place), Access::Whole)?;
            let parent = std::mem::replace(&mut header, Header::of(&child));
            let first_entry =
                parent.run(header.span).and_then(|run| page.child(ENTRIES, run.start));
            page.validate()?;
            page = child;
            fits = header.height == parent.height - 1
                && header.span.contains(place)
                && first_entry == Some(page.id())
                && !segment::has_span(&page);
        }
        match fits {
            true => page.validate().map(|()| (page, header)),
            false => Err(page.reject("a directory page does not fit where it is")),
        }
    }

    /// Checks the pages that lead to `place`.
    pub(super) fn check_path(&self, manager: &BufferManager, place: Place) -> Attempt<()> {
        self.page_at(manager, place, 0, &[]).map(drop)
    }

    /// Makes room for the halves of the latched `segment`, which has `span`.
    pub(crate) fn prepare_split(
        &self,
        manager: &BufferManager,
        step: &Step<'_>,
        span: Span,
        segment: PageId,
    ) -> Result<()> {
        let (_, header) = retry(|| self.page_at(manager, span.first(), 0, &[segment]))?;
        if header.resolution() > span.depth() {
            return Ok(());
        }
        let _doubling = self.doubling.lock();
        self.refine(manager, step, span, 0, segment)
    }

    /// Splits pages until the one at `height` has entries for the halves of `span`.
    fn refine(
        &self,
        manager: &BufferManager,
        step: &Step<'_>,
        span: Span,
        height: u32,
        segment: PageId,
    ) -> Result<()> {
        let read = || self.page_at(manager, span.first(), height, &[segment]);
        let latch = || retry(|| read()?.0.upgrade(step));
        loop {
            let (page, header) = retry(read)?;
            if header.resolution() > span.depth() {
                return Ok(());
            } else if page.id() == self.top.page() {
                let mut top = latch()?;
                let below = header.write(&mut step.allocate()?, |index| top.child(ENTRIES, index));
                Header { height: height + 1, ..header }.write(&mut top, |_| Some(below));
                continue;
            }
            self.refine(manager, step, header.span, height + 1, segment)?;
            let old = latch()?;
            let half = |side: usize| -> Result<_> {
                let span = header.span.halves()[side];
                let child = |index| old.child(ENTRIES, (side * LEN + index) / 2);
                Ok((span, Header { span, height }.write(&mut step.allocate()?, child)))
            };
            self.link_at(manager, step, height + 1, &[half(0)?, half(1)?], &[segment, old.id()])?;
            old.free()?;
        }
    }

    /// Makes the spans of `segments`, which one page has, lead to them. Those that they replace are
    /// `held`.
    pub(crate) fn link(
        &self,
        manager: &BufferManager,
        step: &Step<'_>,
        segments: &[(Span, PageId)],
        held: &[PageId],
    ) -> Result<()> {
        self.link_at(manager, step, 0, segments, held)
    }

    fn link_at(
        &self,
        manager: &BufferManager,
        step: &Step<'_>,
        height: u32,
        children: &[(Span, PageId)],
        held: &[PageId],
    ) -> Result<()> {
        let place = children[0].0.first();
        let mut page = retry(|| self.page_at(manager, place, height, held)?.0.upgrade(step))?;
        let header = Header::of(&page);
        let runs: Option<Vec<_>> = children.iter().map(|&(span, _)| header.run(span)).collect();
        let runs = runs.ok_or_else(|| page.damage("a directory page lacks a child's entries"))?;
        for (run, &(_, id)) in runs.into_iter().zip(children) {
            run.for_each(|index| page.set_child(ENTRIES, index, Some(id)));
        }
        Ok(())
    }

    /// Whether one page has all of `span`, so that one segment can.
    pub(crate) fn can_link(
        &self,
        manager: &BufferManager,
        span: Span,
        held: &[PageId],
    ) -> Attempt<bool> {
        Ok(self.page_at(manager, span.first(), 0, held)?.1.span.covers(span))
    }

    /// Whether all entries for `span` name `segment`, and likewise for the pages that start with it.
    pub(super) fn names(
        &self,
        manager: &BufferManager,
        span: Span,
        segment: PageId,
    ) -> Result<bool> {
        retry(|| {
            let (place, mut child, mut height) = (span.first(), (span, segment), 0);
            loop {
                let (page, header) = self.page_at(manager, place, height, &[])?;
                let is_named = header.run(child.0).is_some_and(|mut run| {
                    run.all(|index| page.child(ENTRIES, index) == Some(child.1))
                });
                page.validate()?;
                if !is_named || page.id() == self.top.page() || header.span.first() != place {
                    return Ok(is_named);
                }
                (child, height) = ((header.span, page.id()), height + 1);
            }
        })
    }

    /// A part is what one entry of the top page is the first to name. The top page is the last part.
    pub(super) fn part(&self, manager: &BufferManager, part: usize) -> Result<Option<Vec<PageId>>> {
        if part >= LEN {
            return Ok((part == LEN).then(|| vec![self.top.page()]));
        }
        retry(|| {
            let (top, header) = self.page_at(manager, Place::FIRST, MAX_HEIGHT, &[])?;
            let before = part.checked_sub(1).and_then(|before| top.child(ENTRIES, before));
            let mut pages = Vec::new();
            if let Some(id) = top.child(ENTRIES, part).filter(|&id| Some(id) != before) {
                if header.height > 1 {
                    pages = children(&top.visit(id, Access::Whole)?, ENTRIES, LEN)?;
                }
                pages.extend((header.height > 0).then_some(id));
            }
            top.validate().map(|()| Some(pages))
        })
    }
}
