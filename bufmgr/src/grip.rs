//! Taking sole control of pages without loading them, for freeing, checking and writing back.

use crate::dram::Hold;
use crate::latch::Backoff;
use crate::pmem::PmemSlot;
use crate::table::{Claim, Lookup};
use crate::{BufferManager, PageId, Result};

/// Sole control of a page, wherever it is.
pub(crate) enum Grip<'a> {
    Frame(Hold<'a>),
    Claim(Claim<'a>),
}

impl Grip<'_> {
    pub(crate) fn slot(&self) -> Option<PmemSlot> {
        match self {
            Self::Frame(hold) => hold.slot(),
            Self::Claim(claim) => claim.slot,
        }
    }
}

impl BufferManager {
    /// Takes control of a page, without loading it, unless another thread has it.
    pub(crate) fn try_grip(&self, id: PageId) -> Option<Grip<'_>> {
        match self.table.lookup(id) {
            Lookup::Dram(number) => self
                .dram
                .frame(number)
                .try_hold()
                .filter(|hold| hold.page() == Some(id))
                .map(Grip::Frame),
            Lookup::Claimed(claim) => Some(Grip::Claim(claim)),
            Lookup::Busy => None,
        }
    }

    pub(crate) fn grip(&self, id: PageId) -> Grip<'_> {
        let mut backoff = Backoff::default();
        loop {
            match self.try_grip(id) {
                Some(grip) => return grip,
                None => backoff.wait(),
            }
        }
    }

    /// Takes control of each of `places` that is `pending`, and has them written in batches.
    pub(crate) fn sweep<P: Copy, T>(
        &self,
        places: impl Iterator<Item = P>,
        pending: impl Fn(P) -> bool,
        try_take: impl Fn(P) -> Option<T>,
        write: impl Fn(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let mut batch = Vec::new();
        for place in places {
            let mut backoff = Backoff::default();
            while pending(place) {
                if let Some(taken) = try_take(place) {
                    batch.extend(pending(place).then_some(taken));
                    break;
                }
                // Whoever has it may be waiting for one of the batch.
                write(std::mem::take(&mut batch))?;
                backoff.wait();
            }
            if batch.len() >= self.batch_size() {
                write(std::mem::take(&mut batch))?;
            }
        }
        write(batch)
    }
}
