//! What access methods see of a page: a [`ReadGuard`] or a [`WriteGuard`], both of which read
//! through [`Page`].
//!
//! Reads copy bytes out and cannot fail. One that lies outside the page, or that a mini page has no
//! room for, gives zeros and is remembered; the guard's next validation reports it. So a search runs
//! without error handling, and nothing it found counts until the guard has been validated.

mod read;
mod step;
mod write;

use std::cell::Cell;
use std::cmp::Ordering;
use std::ops::Range;

use tercet_device::{LINE_SIZE, Region};
use zerocopy::{FromBytes, IntoBytes};

use crate::lines::{LineSet, lines_of};
use crate::page::Reference;
use crate::pool::Pool;
use crate::tiers::dram::{Frame, Version};
use crate::{Error, PAGE_SIZE, PageId, References};
pub use read::{Bookmark, Cached, ReadGuard};
pub use step::Step;
pub use write::WriteGuard;

/// Why a read gave zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trouble {
    OutOfBounds,
    MiniPageFull,
}

/// The reading side of both guards.
pub struct Page<'a> {
    pool: &'a Pool,
    frame: Frame<'a>,
    id: PageId,
    /// The whole page if all of it is resident, and else empty: one comparison both checks the
    /// bounds and chooses the fast path.
    direct: Region<'a>,
    /// The version that an optimistic reader saw; none if this thread holds the latch.
    version: Option<Version>,
    trouble: Cell<Option<Trouble>>,
}

impl<'a> Page<'a> {
    #[inline(always)]
    fn new(pool: &'a Pool, frame: Frame<'a>, id: PageId, version: Option<Version>) -> Self {
        let direct = if frame.is_whole() { frame.data() } else { Region::EMPTY };
        Self { pool, frame, id, direct, version, trouble: Cell::new(None) }
    }

    /// The page's id.
    #[inline]
    pub fn id(&self) -> PageId {
        self.id
    }

    /// The value at `offset`, which need not be aligned.
    #[inline(always)]
    pub fn get<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        match self.direct.get(offset, size_of::<T>()) {
            Some(bytes) => bytes.load(0),
            None => self.get_by_lines(offset),
        }
    }

    /// Fills `into` from `offset` on.
    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        self.debug_assert_unswizzled(offset, into.len());
        match self.direct.get(offset, into.len()) {
            Some(bytes) => bytes.read(0, into),
            None => self.read_by_lines(offset, into),
        }
    }

    /// Appends `len` bytes from `offset` on to `out`; nothing, if the read fails.
    #[inline]
    pub fn append_to(&self, offset: usize, len: usize, out: &mut Vec<u8>) {
        self.debug_assert_unswizzled(offset, len);
        match self.direct.get(offset, len) {
            Some(bytes) => bytes.append_to(out),
            None => self.by_lines(offset, len, &mut |piece| piece.append_to(out)),
        }
    }

    /// How the `len` bytes at `offset` sort against `other`.
    #[inline(always)]
    pub fn compare(&self, offset: usize, len: usize, other: &[u8]) -> Ordering {
        match self.direct.get(offset, len) {
            Some(bytes) => bytes.compare(other),
            None => self.compare_by_lines(offset, len, other),
        }
    }

    /// Asks the CPU to fetch the line at `offset`, if the page is wholly in DRAM.
    #[inline]
    pub fn prefetch(&self, offset: usize) {
        self.direct.prefetch(offset);
    }

    /// Brings near, all at once, the lines of `bytes`, most of which are about to be read. On a page that
    /// is not wholly in DRAM this loads them, and so counts as a read.
    #[inline(always)]
    pub fn prefetch_range(&self, bytes: Range<usize>) {
        if self.direct.is_empty() {
            self.make_resident(bytes.start, bytes.len());
        } else {
            lines_of(bytes.start, bytes.len())
                .for_each(|line| self.direct.prefetch(line * LINE_SIZE));
        }
    }

    /// The page that reference `index` names.
    #[inline]
    pub fn child(&self, references: References, index: usize) -> Option<PageId> {
        Reference(self.get(references.offset_of(index))).page()
    }

    /// The error for a page whose contents make no sense. An optimistic reader cannot know that
    /// before it has validated, and calls [`ReadGuard::reject`] instead.
    #[cold]
    pub fn damage(&self, problem: &str) -> Error {
        self.pool.tiers.damage(self.id, problem)
    }

    fn out_of_bounds(&self) -> Error {
        self.damage("an offset points outside the page")
    }

    /// Returning the value keeps it in a register on the fast path too.
    #[cold]
    #[inline(never)]
    fn get_by_lines<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        let mut value = T::new_zeroed();
        self.read_by_lines(offset, value.as_mut_bytes());
        value
    }

    #[inline(never)]
    fn read_by_lines(&self, offset: usize, into: &mut [u8]) {
        let line = (offset < PAGE_SIZE).then(|| self.frame.line(offset / LINE_SIZE)).flatten();
        if let Some(bytes) = line.and_then(|line| line.get(offset % LINE_SIZE, into.len())) {
            return bytes.read(0, into);
        }
        let mut done = 0;
        self.by_lines(offset, into.len(), &mut |piece| {
            piece.read(0, &mut into[done..][..piece.len()]);
            done += piece.len();
        });
        into[done..].fill(0);
    }

    #[inline(never)]
    fn compare_by_lines(&self, offset: usize, len: usize, mut other: &[u8]) -> Ordering {
        let by_length = len.cmp(&other.len());
        let mut order = Ordering::Equal;
        self.by_lines(offset, len.min(other.len()), &mut |piece| {
            let (part, rest) = other.split_at(piece.len());
            order = order.then_with(|| piece.compare(part));
            other = rest;
        });
        order.then(by_length)
    }

    /// Makes a range resident, and shows `visit` its pieces in order.
    #[inline(never)]
    fn by_lines(&self, offset: usize, len: usize, visit: &mut dyn FnMut(Region<'_>)) {
        if self.make_resident(offset, len) {
            self.frame.pieces(offset, len, visit);
        }
    }

    /// Loads the lines of a range from PMem. On false, validation will fail.
    #[inline(never)]
    fn make_resident(&self, offset: usize, len: usize) -> bool {
        if offset.checked_add(len).is_none_or(|end| end > PAGE_SIZE) {
            self.trouble.set(Some(self.trouble.get().unwrap_or(Trouble::OutOfBounds)));
            return false;
        }
        // What follows a failed read is computed from zeros, and is not worth loading.
        if self.trouble.get().is_some() && self.version.is_some() {
            return false;
        }
        if self.frame.has_bytes(offset, len) {
            return true;
        }
        let _hold = match self.version {
            Some(version) => match self.frame.hold_at(version) {
                Some(hold) => Some(hold),
                None => return false,
            },
            None => None,
        };
        let loaded = self.pool.tiers.load_lines(self.frame, LineSet::covering(offset, len));
        if !loaded {
            self.trouble.set(Some(Trouble::MiniPageFull));
        }
        loaded
    }

    #[inline]
    fn debug_assert_unswizzled(&self, offset: usize, len: usize) {
        if cfg!(debug_assertions) && self.version.is_none() && len > 0 {
            let swizzled = self.frame.swizzled().map_or(0..0, References::bytes);
            let apart = offset >= swizzled.end || offset.saturating_add(len) <= swizzled.start;
            assert!(apart, "the references of {} were read as bytes", self.id);
        }
    }
}
