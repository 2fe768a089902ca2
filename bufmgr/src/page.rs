//! Pages, the ways to access them, and the references by which one page names another.
//!
//! A reference is eight bytes: the page id, and, once it is swizzled, the frame that held the page
//! when it was last followed. The frame is only a hint, which the reader checks against the frame's
//! own header, on the cache line of the latch that it must read anyway. So evicting a child never
//! touches its parent, and a reference stays right wherever it is moved.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use tercet_device::sync::AtomicU32;

use crate::PageId;
use crate::ids::FrameNumber;

/// Bytes in a page. All of them belong to the access method.
pub const PAGE_SIZE: usize = 16 << 10;

/// How a page is about to be used, which decides how it is loaded and how long it stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A few cache lines: a page on PMem becomes a mini page, and loads lines as they are read.
    Lines,
    /// Much of the page, or often: it is loaded whole. Only whole pages swizzle their references.
    Whole,
    /// All of the page, once: it is loaded whole and leaves first, so the hot set stays.
    Scan,
    /// Like `Whole`, and the page stays in DRAM, while such pages fit their share of the budget.
    Resident,
}

/// The array of references in a page. A page has at most one, in the same place for as long as it
/// is not [reset](crate::WriteGuard::reset).
///
/// Use [`child`](crate::Page::child), [`set_child`](crate::WriteGuard::set_child) and
/// [`move_children`](crate::WriteGuard::move_children) on it, never byte reads: those would carry
/// swizzled references to where the buffer manager cannot find them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct References {
    offset: u16,
    count: u16,
}

impl References {
    /// Bytes in one reference. All zeros is no page.
    pub const WIDTH: usize = size_of::<u64>();

    /// `count` references from `offset` on.
    ///
    /// # Panics
    /// If the array is not aligned or not inside a page; in a constant, that is a compile error.
    pub const fn new(offset: usize, count: usize) -> Self {
        assert!(offset.is_multiple_of(Self::WIDTH) && offset + count * Self::WIDTH <= PAGE_SIZE);
        Self { offset: offset as u16, count: count as u16 }
    }

    /// Where reference `index` lies; past the page if there is no such reference.
    #[inline]
    pub fn offset_of(self, index: usize) -> usize {
        if index < self.count.into() {
            usize::from(self.offset) + index * Self::WIDTH
        } else {
            PAGE_SIZE
        }
    }

    pub(crate) fn bytes(self) -> std::ops::Range<usize> {
        self.offset.into()..usize::from(self.offset) + usize::from(self.count) * Self::WIDTH
    }

    pub(crate) fn to_bits(self) -> u32 {
        u32::from(self.offset) << 16 | u32::from(self.count)
    }

    pub(crate) fn from_bits(bits: u32) -> Self {
        Self { offset: (bits >> 16) as u16, count: bits as u16 }
    }
}

/// A reference as it lies in a page.
#[derive(Clone, Copy)]
pub(crate) struct Reference(pub(crate) u64);

impl Reference {
    pub(crate) fn to(page: Option<PageId>) -> Self {
        Self(page.map_or(0, PageId::get).into())
    }

    pub(crate) fn swizzled(page: PageId, frame: FrameNumber) -> Self {
        Self(u64::from(frame.0) << 32 | u64::from(page.get()))
    }

    #[inline]
    pub(crate) fn page(self) -> Option<PageId> {
        PageId::new(self.0 as u32)
    }

    /// The number of the frame; zero, which no frame has, if the reference is not swizzled.
    #[inline]
    pub(crate) fn frame(self) -> FrameNumber {
        FrameNumber((self.0 >> 32) as u32)
    }
}

/// A swizzled reference that lives outside any page, such as the one to a tree's root.
#[derive(Debug)]
pub struct Anchor {
    page: PageId,
    frame: AtomicU32,
}

impl Anchor {
    /// An anchor on `page`.
    pub fn new(page: PageId) -> Self {
        Self { page, frame: AtomicU32::new(0) }
    }

    /// An anchor on the page with this stored number; for zero, a cell to be set once there is a page.
    pub fn lazy(number: u32) -> OnceLock<Self> {
        PageId::new(number).map_or_else(OnceLock::new, |page| Self::new(page).into())
    }

    /// The page it refers to.
    #[inline]
    pub fn page(&self) -> PageId {
        self.page
    }

    #[inline]
    pub(crate) fn frame(&self) -> FrameNumber {
        FrameNumber(self.frame.load(Relaxed))
    }

    pub(crate) fn swizzle(&self, frame: FrameNumber) {
        self.frame.store(frame.0, Relaxed);
    }
}
