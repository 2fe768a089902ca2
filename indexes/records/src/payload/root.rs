//! The log's part of its index's root page.

use std::mem::offset_of;

use tercet_bufmgr::{Access, BufferManager, PageId, Result, Step};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::LANES;
use super::ledger::{Chunk, INDEX_PAGES, Totals};

/// All that is needed to open a [`PayloadLog`](super::PayloadLog). An index keeps room for it in its
/// root page, where all zeros are an empty log. The log latches that page whenever its ledger changes.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LogRoot {
    pub(super) totals: Totals,
    /// The open chunk of each lane; zero is none.
    pub(super) lanes: [u32; LANES],
    /// The pages that list the ledger's sheets; zero is none.
    pub(super) index: [u32; INDEX_PAGES],
}

const _: () = assert!(size_of::<LogRoot>() == 2104);
const _: () = assert!(offset_of!(LogRoot, lanes) == 24 && offset_of!(LogRoot, index) == 56);

/// Where a [`LogRoot`] lies.
#[derive(Clone, Copy)]
pub(super) struct Root {
    pub(super) page: PageId,
    pub(super) offset: usize,
}

impl Root {
    pub(super) fn read(self, manager: &BufferManager) -> Result<LogRoot> {
        manager.get(self.page, self.offset, Access::Whole)
    }

    pub(super) fn set_totals(self, step: &Step<'_>, totals: &Totals) -> Result<()> {
        self.set(step, offset_of!(LogRoot, totals), totals)
    }

    pub(super) fn set_lane(self, step: &Step<'_>, lane: usize, open: Chunk) -> Result<()> {
        self.set(step, offset_of!(LogRoot, lanes) + lane * size_of::<u32>(), &open.number())
    }

    pub(super) fn set_index(self, step: &Step<'_>, index: usize, page: PageId) -> Result<()> {
        self.set(step, offset_of!(LogRoot, index) + index * size_of::<u32>(), &page.get())
    }

    fn set(
        self,
        step: &Step<'_>,
        field: usize,
        value: &(impl IntoBytes + Immutable),
    ) -> Result<()> {
        step.write(self.page)?.set(self.offset + field, value);
        Ok(())
    }
}
