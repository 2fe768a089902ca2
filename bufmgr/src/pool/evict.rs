//! Making room in DRAM: ahead of demand in the background, and by any thread that finds none.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::evict_pmem::PmemEviction;
use super::set_aside::SetAside;
use super::table::PageTable;
use crate::stop::Stop;
use crate::tiers::dram::{Clock, Dram, Frame, Hold, Size};
use crate::tiers::{Purpose, Tiers};
use crate::{Backoff, Counter, Error, Result, Signal};

/// How long a thread waits for a frame while all are latched, before it gives up.
const PATIENCE: Duration = Duration::from_secs(30);

/// Chooses the frames that leave DRAM, and wakes the thread that evicts ahead of demand.
#[derive(Default)]
pub(crate) struct Evictor {
    pub(super) clock: Clock,
    signal: Arc<Signal>,
}

impl Evictor {
    pub(crate) fn signal(&self) -> &Arc<Signal> {
        &self.signal
    }

    pub(super) fn wake_if_short(&self, dram: &Dram) {
        if dram.free_chunks() < low_water(dram) {
            self.signal.wake();
        }
    }
}

/// The free chunks below which the background evictor starts; it stops at twice as many.
fn low_water(dram: &Dram) -> usize {
    (dram.chunks() / 64).clamp(2, 256)
}

/// What evicting from DRAM works on.
pub(crate) struct Eviction<'a> {
    pub(super) evictor: &'a Evictor,
    pub(super) tiers: &'a Tiers,
    pub(super) table: &'a PageTable,
    pub(super) set_aside: &'a SetAside,
    pub(super) stop: &'a Stop,
    pub(super) from_pmem: PmemEviction<'a>,
}

impl<'a> Eviction<'a> {
    /// Takes a free frame, latched exclusively, evicting or waiting if there is none.
    pub(super) fn take_frame(&self, size: Size) -> Result<Hold<'a>> {
        let (mut backoff, mut since) = (Backoff::default(), None);
        loop {
            if let Some(hold) = self.try_take_frame(size)? {
                return Ok(hold);
            }
            if since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return Err(Error::Exhausted(
                    "every frame is latched: the DRAM budget is too small for this many threads",
                ));
            }
            backoff.wait();
        }
    }

    /// Like [`take_frame`](Self::take_frame), but gives none when nothing can be evicted just now.
    pub(super) fn try_take_frame(&self, size: Size) -> Result<Option<Hold<'a>>> {
        loop {
            let hold = self.tiers.dram.take(size);
            self.evictor.wake_if_short(&self.tiers.dram);
            if hold.is_some() {
                return Ok(hold);
            }
            if self.evict()? == 0 {
                return Ok(self.tiers.dram.take(size));
            }
        }
    }

    /// Frees a batch of frames, and tells how many. If the SSD refuses a write, writing stops, and
    /// reads go on in the clean frames and the spare ones, which no writer can dirty any more.
    fn evict(&self) -> Result<usize> {
        let evict_any = || match self.set_aside.write(self.tiers)? {
            0 => self.from_pmem.evict().and_then(|()| self.evict_where(|_| true)),
            freed => Ok(freed),
        };
        evict_any().or_else(|error| {
            self.stop.set(&error);
            match self.tiers.dram.release_spare()
                + self.evict_where(|frame| frame.dirty_in().is_none())?
            {
                0 if self.tiers.dram.free_chunks() == 0 => Err(error),
                freed => Ok(freed),
            }
        })
    }

    fn evict_where(&self, eligible: impl Fn(Frame<'_>) -> bool) -> Result<usize> {
        let victims =
            self.evictor.clock.victims(&self.tiers.dram, self.tiers.batch_size(), eligible);
        let outcome = self.tiers.write_back(&victims, Purpose::Eviction);
        let vacant: Vec<_> = victims
            .into_iter()
            .filter(|hold| hold.dirty_in().is_none())
            .map(|hold| self.table.unlist(hold))
            .collect();
        self.tiers.dram.free(&vacant);
        let freed = vacant.len();
        self.tiers.counters.add(Counter::DramEvictions, freed as u64);
        outcome.map(|()| freed)
    }

    /// The work of the background evictor, until it is told to end.
    pub(crate) fn evict_ahead(&self) {
        while self.evictor.signal.sleep(None) {
            // A failure is met again, and reported, by the thread that then needs a frame.
            while self.tiers.dram.free_chunks() < 2 * low_water(&self.tiers.dram)
                && self.evict().is_ok_and(|freed| freed > 0)
            {}
        }
    }
}
