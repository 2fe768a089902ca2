//! Making room in DRAM: ahead of demand in the background, and by any thread that finds none.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::ids::FrameNumber;
use crate::tiers::Purpose;
use crate::tiers::dram::{Dram, Frame, Hold, Size};
use crate::{Backoff, BufferManager, Counter, Error, Result, Worker};

/// How long a thread waits for a frame while all are latched, before it gives up.
const PATIENCE: Duration = Duration::from_secs(30);

impl BufferManager {
    /// Takes a free frame, latched exclusively, evicting or waiting if there is none.
    pub(crate) fn take_frame(&self, size: Size) -> Result<Hold<'_>> {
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
    pub(crate) fn try_take_frame(&self, size: Size) -> Result<Option<Hold<'_>>> {
        loop {
            let hold = self.dram.take(size);
            self.wake_evictor();
            if hold.is_some() {
                return Ok(hold);
            }
            if self.evict()? == 0 {
                return Ok(self.dram.take(size));
            }
        }
    }

    /// Wakes the background evictor if free frames are short.
    pub(crate) fn wake_evictor(&self) {
        if self.dram.free_chunks() < self.low_water() {
            self.evictor.wake();
        }
    }

    /// The free chunks below which the background evictor starts; it stops at twice as many.
    fn low_water(&self) -> usize {
        (self.dram.chunks() / 64).clamp(2, 256)
    }

    /// Frees a batch of frames, and tells how many. If the SSD refuses a write, writing stops, and
    /// reads go on in the clean frames and the spare ones, which no writer can dirty any more.
    fn evict(&self) -> Result<usize> {
        let evict_any = || match self.write_set_aside()? {
            0 => self.evict_from_pmem().and_then(|()| self.evict_where(|_| true)),
            freed => Ok(freed),
        };
        evict_any().or_else(|error| {
            self.stop(&error);
            match self.dram.release_spare()
                + self.evict_where(|frame| frame.dirty_in().is_none())?
            {
                0 if self.dram.free_chunks() == 0 => Err(error),
                freed => Ok(freed),
            }
        })
    }

    fn evict_where(&self, eligible: impl Fn(Frame<'_>) -> bool) -> Result<usize> {
        let victims = self.clock.victims(&self.dram, self.batch_size(), eligible);
        let outcome = self.write_back(&victims, Purpose::Eviction);
        let vacant: Vec<_> = victims
            .into_iter()
            .filter(|hold| hold.dirty_in().is_none())
            .map(|hold| self.unlist(hold))
            .collect();
        self.dram.free(&vacant);
        let freed = vacant.len();
        self.counters.add(Counter::DramEvictions, freed as u64);
        outcome.map(|()| freed)
    }

    /// Hands back a frame after a write-back, unless that has left it unusable.
    pub(crate) fn release<'a>(&self, hold: Hold<'a>) -> Option<Hold<'a>> {
        if hold.is_mini() && hold.slot().is_none() {
            self.discard(hold);
            return None;
        }
        Some(hold)
    }

    /// Frees a frame whose contents are not needed.
    pub(crate) fn discard(&self, hold: Hold<'_>) {
        self.dram.free(&[self.unlist(hold)]);
    }

    /// Takes the page out of its frame and of the page table. The frame must then be [freed](Dram::free).
    pub(crate) fn unlist(&self, hold: Hold<'_>) -> FrameNumber {
        // Readers must be turned away before the page can be loaded, and changed, elsewhere.
        hold.exclude();
        hold.page().inspect(|&id| self.table.set_slot(id, hold.slot()));
        Dram::vacate(hold)
    }

    /// Starts the thread that evicts ahead of demand. Without it, each thread evicts when it needs a frame.
    ///
    /// # Errors
    /// As [`spawn`](Self::spawn).
    pub fn spawn_evictor(self: &Arc<Self>) -> Result<Worker> {
        let manager = Arc::clone(self);
        self.spawn("tercet-evict", &self.evictor, move || manager.evict_ahead())
    }

    fn evict_ahead(&self) {
        while self.evictor.sleep(None) {
            // A failure is met again, and reported, by the thread that then needs a frame.
            while self.dram.free_chunks() < 2 * self.low_water()
                && self.evict().is_ok_and(|freed| freed > 0)
            {}
        }
    }
}
