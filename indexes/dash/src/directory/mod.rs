//! The directory, which leads from a place to its segment. Only this differs between the two kinds
//! of hashing, besides which segment splits when.
//!
//! A split or a merge puts new pages in the place of the old ones, which are latched meanwhile and
//! then freed. So a segment keeps its span for life, and a reader that validates one has the right one.

mod extendible;
mod linear;

use tercet_bufmgr::{
    Access, Attempt, BufferManager, Cached, Interrupt, PageId, ReadGuard, References, Result, Step,
};

pub(crate) use self::extendible::Extendible;
pub(crate) use self::linear::{ARRAYS, Linear};
use crate::place::{Place, Span};
use crate::root::{Root, RootPage};

/// The segments that a walk through the table reads from SSD together.
const READ_AHEAD: usize = 16;

/// The most entries that it looks at to find them.
const LOOK_AHEAD: usize = 1024;

const LATCHED_TWICE: &str = "a page serves both as a segment and in the directory";

/// How a table grows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hashing {
    /// A segment splits when it is full, and the directory doubles where it must.
    Extendible,
    /// Segments split in turn. One that is full before its turn gets an overflow page.
    Linear,
}

pub(crate) enum Directory {
    Extendible(Extendible),
    Linear(Box<Linear>),
}

/// The reference to a segment, not yet validated.
pub(crate) struct Entry<'a> {
    page: ReadGuard<'a>,
    references: References,
    index: usize,
    /// The state of a linear directory from which the entry was worked out.
    stamp: u64,
}

impl Entry<'_> {
    /// Asks the CPU for the reference itself.
    #[inline(always)]
    pub(crate) fn prefetch_segment(&self) {
        self.page.prefetch(self.references.offset_of(self.index));
    }

    /// Asks the CPU for the segment's latch and its lines at `offsets`.
    #[inline(always)]
    pub(crate) fn prefetch(&self, offsets: impl IntoIterator<Item = usize>) {
        self.page.prefetch_child(self.references, self.index, offsets);
    }
}

impl Directory {
    /// Gives a new table the directory for its one segment.
    pub(crate) fn create(
        step: &Step<'_>,
        hashing: Hashing,
        root: Root,
        segment: PageId,
    ) -> Result<()> {
        match hashing {
            Hashing::Extendible => Extendible::create(step, root, segment),
            Hashing::Linear => Linear::create(step, root, segment),
        }
    }

    /// None if the root's contents make no sense.
    pub(crate) fn open(hashing: Hashing, root: Root, page: &RootPage) -> Option<Self> {
        match hashing {
            Hashing::Extendible => Extendible::open(page).map(Self::Extendible),
            Hashing::Linear => Linear::open(root, page).map(Box::new).map(Self::Linear),
        }
    }

    #[inline(always)]
    pub(crate) fn entry<'a>(&self, manager: &'a BufferManager, place: Place) -> Attempt<Entry<'a>> {
        match self {
            Self::Extendible(directory) => directory.entry(manager, place),
            Self::Linear(directory) => directory.entry(manager, place),
        }
    }

    /// Starts to read the segment of `entry`.
    #[inline(always)]
    pub(crate) fn follow<'a>(&self, entry: &Entry<'a>, access: Access) -> Attempt<ReadGuard<'a>> {
        let segment = entry.page.follow(entry.references, entry.index, access);
        if self.is_current(entry) { segment } else { Err(Interrupt::Restart) }
    }

    /// Like [`follow`](Self::follow), but gives the segment's id where it would read it from SSD.
    #[inline(always)]
    pub(crate) fn follow_cached<'a>(
        &self,
        entry: &Entry<'a>,
        access: Access,
    ) -> Attempt<Cached<ReadGuard<'a>>> {
        let segment = entry.page.follow_cached(entry.references, entry.index, access);
        if self.is_current(entry) { segment } else { Err(Interrupt::Restart) }
    }

    #[inline(always)]
    fn is_current(&self, entry: &Entry<'_>) -> bool {
        match self {
            Self::Extendible(_) => true,
            Self::Linear(directory) => directory.stamp() == entry.stamp,
        }
    }

    /// Starts to read the segment of `place`.
    #[inline]
    pub(crate) fn segment<'a>(
        &self,
        manager: &'a BufferManager,
        place: Place,
        access: Access,
    ) -> Attempt<ReadGuard<'a>> {
        self.follow(&self.entry(manager, place)?, access)
    }

    /// The same for a walk through all segments: one that is on SSD brings the next few with it.
    pub(crate) fn segment_in_bulk<'a>(
        &self,
        manager: &'a BufferManager,
        place: Place,
    ) -> Attempt<ReadGuard<'a>> {
        let entry = self.entry(manager, place)?;
        let mut ids = match self.follow_cached(&entry, Access::Scan)? {
            Ok(segment) => return Ok(segment),
            Err(id) => vec![id],
        };
        let depth = match self {
            Self::Extendible(_) => Extendible::resolution(&entry.page),
            Self::Linear(directory) => directory.resolution(),
        };
        let mut ahead = place;
        for _ in 0..LOOK_AHEAD {
            let next = Span::around(ahead, depth).end();
            let Some(next) = next.filter(|_| ids.len() < READ_AHEAD) else { break };
            let Entry { page, references, index, .. } = self.entry(manager, next)?;
            ids.extend(page.child(references, index).filter(|id| Some(id) != ids.last()));
            ahead = next;
        }
        manager.load_many(&ids, Access::Scan)?;
        self.segment(manager, place, Access::Scan)
    }

    /// Checks the pages that lead to `place`, if a writer that has latched one may wait for another.
    pub(crate) fn check_path(&self, manager: &BufferManager, place: Place) -> Attempt<()> {
        match self {
            Self::Extendible(directory) => directory.check_path(manager, place),
            Self::Linear(_) => Ok(()),
        }
    }

    /// Checks that all of `span` leads to `segment`, as its first place does.
    pub(crate) fn check(&self, manager: &BufferManager, span: Span, segment: PageId) -> Result<()> {
        let holds = match self {
            Self::Extendible(directory) => directory.names(manager, span, segment)?,
            Self::Linear(directory) => directory.has(span),
        };
        let problem = "a segment's span is not the one that the directory gives it";
        if holds { Ok(()) } else { Err(manager.damage(segment, problem)) }
    }

    /// The directory's pages, a bounded part at a time; none past the last part. A part can be
    /// listed after those before it have been freed.
    pub(crate) fn part(&self, manager: &BufferManager, part: usize) -> Result<Option<Vec<PageId>>> {
        match self {
            Self::Extendible(directory) => directory.part(manager, part),
            Self::Linear(directory) => directory.part(manager, part),
        }
    }
}

/// The pages that `references` name, each run of equal ones once.
fn children(page: &ReadGuard<'_>, references: References, len: usize) -> Attempt<Vec<PageId>> {
    let mut ids: Vec<_> = (0..len).filter_map(|index| page.child(references, index)).collect();
    ids.dedup();
    page.validate().map(|()| ids)
}
