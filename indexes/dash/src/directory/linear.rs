//! The directory of linear hashing, with hybrid expansion.
//!
//! Segments split in the order of their places, round after round. Their count says it all: taken as
//! a [`Span`], it is the next one to split. The lower half keeps the segment's number, and the upper
//! half gets the count.
//!
//! The root names *segment arrays*, which hold the references by number. The first four are one page
//! each, and every further four are twice as long: a page that names such pages.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use crossbeam_utils::CachePadded;
use tercet_bufmgr::{
    Access, Anchor, Attempt, BufferManager, PAGE_SIZE, PageId, ReadGuard, References, Result, Step,
    WriteGuard, retry,
};
use tercet_device::sync::{Mutex, MutexGuard};

use super::{Entry, LATCHED_TWICE, children};
use crate::place::{Place, Span};
use crate::root::{Root, RootPage};

const LEN: usize = PAGE_SIZE / References::WIDTH;
const ENTRIES: References = References::new(0, LEN);

/// The arrays of each length.
const STRIDE: usize = 4;
pub(crate) const ARRAYS: usize = STRIDE * (LEN.ilog2() as usize + 1);

/// Enough for 511 GiB of segments.
const MAX_SEGMENTS: u32 = (STRIDE * (2 * LEN - 1) * LEN) as u32;

/// Where the reference to a segment lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Cell {
    array: usize,
    /// Which of the array's pages, if it has several.
    page: Option<usize>,
    index: usize,
}

impl Cell {
    /// The cell of the segment with `span`, which it shares with all lower halves of it.
    #[inline(always)]
    fn of(span: Span) -> Self {
        Self::numbered((span.0 >> span.0.trailing_zeros() >> 1) as usize)
    }

    #[inline(always)]
    fn numbered(number: usize) -> Self {
        let page = number / LEN + STRIDE;
        let doublings = (page / STRIDE).ilog2() as usize;
        Self {
            array: doublings * STRIDE + (page >> doublings) - STRIDE,
            page: (doublings > 0).then_some(page & ((1 << doublings) - 1)),
            index: number % LEN,
        }
    }
}

pub(crate) struct Linear {
    root: Root,
    arrays: [OnceLock<Anchor>; ARRAYS],
    /// The number of segments, and in the high half how often it has changed.
    stamp: AtomicU64,
    turn: CachePadded<Mutex<()>>,
}

/// The sole right to split or merge.
pub(crate) struct Turn<'a> {
    directory: &'a Linear,
    manager: &'a BufferManager,
    step: &'a Step<'a>,
    _lock: MutexGuard<'a, ()>,
}

impl Linear {
    pub(super) fn create(step: &Step<'_>, root: Root, segment: PageId) -> Result<()> {
        let mut array = step.allocate()?;
        array.set_child(ENTRIES, 0, Some(segment));
        root.set_directory(step, 0, array.id())?;
        root.set_segments(step, 1)
    }

    pub(super) fn open(root: Root, page: &RootPage) -> Option<Self> {
        (1..=MAX_SEGMENTS.into()).contains(&page.segments).then(|| Self {
            root,
            arrays: page.directory.map(Anchor::lazy),
            stamp: page.segments.into(),
            turn: CachePadded::default(),
        })
    }

    #[inline(always)]
    pub(super) fn stamp(&self) -> u64 {
        self.stamp.load(Acquire)
    }

    fn next(&self) -> Span {
        Span(self.stamp() as u32)
    }

    /// The depth of the segments that have split in this round.
    pub(super) fn resolution(&self) -> u32 {
        self.next().depth() + 1
    }

    /// Whether a segment has `span`.
    pub(super) fn has(&self, span: Span) -> bool {
        span_at(span.first(), self.next()) == span
    }

    #[inline(always)]
    pub(super) fn entry<'a>(&self, manager: &'a BufferManager, place: Place) -> Attempt<Entry<'a>> {
        let stamp = self.stamp();
        let cell = Cell::of(span_at(place, Span(stamp as u32)));
        Ok(Entry {
            page: self.page_of(manager, cell)?,
            references: ENTRIES,
            index: cell.index,
            stamp,
        })
    }

    #[inline(always)]
    fn page_of<'a>(&self, manager: &'a BufferManager, cell: Cell) -> Attempt<ReadGuard<'a>> {
        let Some(array) = self.arrays[cell.array].get() else {
            return Err(manager.damage(self.root.0, "a segment array is missing").into());
        };
        let mut page = manager.read(array, Access::Whole)?;
        if let Some(index) = cell.page
            && !page.descend_swizzled(ENTRIES, index, Access::Whole)?
        {
            page = page.follow(ENTRIES, index, Access::Whole)?;
        }
        Ok(page)
    }

    pub(crate) fn turn<'a>(&'a self, manager: &'a BufferManager, step: &'a Step<'a>) -> Turn<'a> {
        Turn { directory: self, manager, step, _lock: self.turn.lock() }
    }

    /// A part is one array.
    pub(super) fn part(&self, manager: &BufferManager, part: usize) -> Result<Option<Vec<PageId>>> {
        let Some(array) = self.arrays.get(part).and_then(OnceLock::get) else { return Ok(None) };
        let mut pages = match part / STRIDE {
            0 => Vec::new(),
            doublings => {
                retry(|| children(&manager.read(array, Access::Whole)?, ENTRIES, 1 << doublings))?
            }
        };
        pages.push(array.page());
        Ok(Some(pages))
    }
}

/// The span of the segment that has `place`, while `next` is the next to split.
#[inline(always)]
fn span_at(place: Place, next: Span) -> Span {
    let deeper = Span::around(place, next.depth() + 1);
    Span(deeper.0 >> u32::from(deeper.0 >> 1 >= next.0))
}

/// A split or a merge, whose directory pages are known: none is looked for under a latch.
pub(crate) struct Change<'a> {
    turn: &'a Turn<'a>,
    /// The span that is, or is to be, one segment.
    pub(crate) span: Span,
    /// The page and the index of the reference to each half.
    cells: [(PageId, usize); 2],
}

impl<'a> Turn<'a> {
    /// The next split, with room made for it; none if the table is as large as it can be.
    pub(crate) fn next_split(&'a self) -> Result<Option<Change<'a>>> {
        let span = self.directory.next();
        if span.0 == MAX_SEGMENTS {
            return Ok(None);
        }
        self.make_room(Cell::of(span.halves()[1]))?;
        self.change(span).map(Some)
    }

    /// The last split, which is the only one that can be undone.
    pub(crate) fn last_split(&'a self) -> Result<Option<Change<'a>>> {
        let next = self.directory.next();
        (next != Span::ALL).then(|| self.change(Span(next.0 - 1))).transpose()
    }

    fn change(&'a self, span: Span) -> Result<Change<'a>> {
        let [low, high] = span.halves().map(Cell::of).map(|cell| {
            retry(|| Ok((self.directory.page_of(self.manager, cell)?.id(), cell.index)))
        });
        Ok(Change { turn: self, span, cells: [low?, high?] })
    }

    /// Allocates the pages that `cell` lacks. They stay when the table shrinks.
    fn make_room(&self, cell: Cell) -> Result<()> {
        let Self { directory, step, .. } = self;
        if cell.index > 0 {
            return Ok(());
        }
        let array = match directory.arrays[cell.array].get() {
            Some(array) => array.page(),
            None => {
                let id = step.allocate()?.id();
                directory.root.set_directory(step, cell.array, id)?;
                directory.arrays[cell.array].get_or_init(|| Anchor::new(id)).page()
            }
        };
        if let Some(index) = cell.page {
            let mut array = step.write(array)?;
            if array.child(ENTRIES, index).is_none() {
                array.set_child(ENTRIES, index, Some(step.allocate()?.id()));
            }
        }
        Ok(())
    }
}

impl Change<'_> {
    /// Puts `halves` in the place of the segment that is `held`.
    pub(crate) fn split(&self, halves: [PageId; 2], held: &[PageId]) -> Result<()> {
        drop(self.link(1, Some(halves[1]), held)?);
        self.publish(halves[0], self.span.0 + 1, held)
    }

    /// Puts `whole` in the place of the two segments that are `held`.
    pub(crate) fn merge(&self, whole: PageId, held: &[PageId]) -> Result<()> {
        self.publish(whole, self.span.0, held)?;
        self.link(1, None, held).map(drop)
    }

    /// Readers see the first reference and the count change at once: they check the count after
    /// they have followed a reference, and it changes under that page's latch.
    fn publish(&self, first: PageId, segments: u32, held: &[PageId]) -> Result<()> {
        let Turn { directory, manager, step, .. } = self.turn;
        if held.contains(&directory.root.0) {
            return Err(manager.damage(directory.root.0, LATCHED_TWICE));
        }
        let page = self.link(0, Some(first), held)?;
        let changes = (directory.stamp() >> 32) + 1;
        directory.stamp.store(changes << 32 | u64::from(segments), Release);
        drop(page);
        directory.root.set_segments(step, segments)
    }

    fn link(
        &self,
        side: usize,
        segment: Option<PageId>,
        held: &[PageId],
    ) -> Result<WriteGuard<'_>> {
        let (id, index) = self.cells[side];
        if held.contains(&id) {
            return Err(self.turn.manager.damage(id, LATCHED_TWICE));
        }
        let mut page = self.turn.step.write(id)?;
        page.set_child(ENTRIES, index, segment);
        Ok(page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_keeps_one_number_and_takes_the_next() {
        for count in (1..20_000).chain([MAX_SEGMENTS - 1]) {
            let (span, [low, high]) = (Span(count), Span(count).halves());
            assert_eq!(Cell::of(low), Cell::of(span));
            assert_eq!(Cell::of(high), Cell::numbered(count as usize));
            assert_eq!(span_at(high.first(), span), span);
            assert_eq!(span_at(high.first(), Span(count + 1)), high);
        }
    }

    #[test]
    fn arrays_double_after_each_stride_and_fill_in_order() {
        let mut firsts = (0..MAX_SEGMENTS as usize).step_by(LEN).map(Cell::numbered);
        for array in 0..ARRAYS {
            for page in 0..1 << (array / STRIDE) {
                let page = (array >= STRIDE).then_some(page);
                assert_eq!(firsts.next(), Some(Cell { array, page, index: 0 }));
            }
        }
        assert_eq!(firsts.next(), None);
    }
}
