//! The numbers that name pages, epochs, frames and slots, each with a type of its own.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use tercet_device::sync::AtomicU64;

/// The stable logical name of a page, whichever tier holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(NonZeroU32);

impl PageId {
    /// The id with this number; zero is no page.
    #[inline]
    pub fn new(number: u32) -> Option<Self> {
        NonZeroU32::new(number).map(Self)
    }

    /// The id's number, for storing.
    #[inline]
    pub fn get(self) -> u32 {
        self.0.get()
    }
}

impl fmt::Display for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "page {}", self.0)
    }
}

/// The interval between two cuts, and the number of the checkpoint that ends it. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub(crate) u64);

impl Epoch {
    /// The epoch's number, for keeping in an atomic.
    #[inline]
    pub fn get(self) -> u64 {
        self.0
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// The epoch in a cell where zero stands for none.
    #[inline]
    pub(crate) fn load(cell: &AtomicU64) -> Option<Self> {
        Some(Self(cell.load(Acquire))).filter(|epoch| epoch.0 != 0)
    }

    #[inline]
    pub(crate) fn store(cell: &AtomicU64, epoch: Option<Self>) {
        cell.store(epoch.map_or(0, |epoch| epoch.0), Release);
    }
}

/// A frame's name. One that comes from a reference is only a hint, and may be garbage.
#[derive(Clone, Copy)]
pub(crate) struct FrameNumber(pub(crate) u32);

impl FrameNumber {
    /// The frame's place among the headers; past their end for zero, which is no frame.
    #[inline]
    pub(crate) fn index(self) -> usize {
        (self.0 as usize).wrapping_sub(1)
    }
}

/// The place of a page in the PMem file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PmemSlot(pub(crate) u32);

/// The place of a page image in the page file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SsdSlot(pub(crate) u32);
