//! Which frames leave DRAM: one clock over all chunks, and a queue that lets scanned pages go first.

use std::collections::VecDeque;

use tercet_device::sync::Mutex;

use super::{Dram, Frame, Hold, MINIS_PER_CHUNK, Size};
use crate::PageId;
use crate::ids::FrameNumber;

/// Pages read with [`Access::Resident`](crate::Access) may keep one chunk in this many.
const RESIDENT_SHARE: usize = 8;

/// Scanned pages may keep one chunk in this many before they are the first to go.
const SCAN_SHARE: usize = 8;

#[derive(Default)]
pub(crate) struct Clock(Mutex<Hand>);

#[derive(Default)]
struct Hand {
    chunk: u32,
    /// Resident pages spared in this turn.
    spared: usize,
    /// Frames that a scan has loaded, oldest first.
    scanned: VecDeque<(FrameNumber, PageId)>,
}

impl Clock {
    pub(crate) fn note_scanned(&self, dram: &Dram, frame: Frame<'_>, id: PageId) {
        frame.set_scanned(true);
        let scanned = &mut self.0.lock().scanned;
        if scanned.len() >= dram.chunks() {
            scanned.pop_front();
        }
        scanned.push_back((frame.number(), id));
    }

    /// Holds cold frames that `eligible` accepts, about `chunks` chunks' worth; fewer only if two
    /// turns of the clock find no more.
    pub(crate) fn victims<'a>(
        &self,
        dram: &'a Dram,
        chunks: usize,
        eligible: impl Fn(Frame<'_>) -> bool,
    ) -> Vec<Hold<'a>> {
        let mut victims =
            Victims { holds: Vec::new(), wanted: chunks * MINIS_PER_CHUNK as usize, eligible };
        let mut fragmented = dram.is_fragmented();
        let mut hand = self.0.lock();

        while victims.wanted > 0
            && hand.scanned.len() > dram.chunks() / SCAN_SHARE
            && let Some((number, id)) = hand.scanned.pop_front()
        {
            let frame = dram.frame(number);
            if frame.page() == Some(id) && frame.is_scanned() && frame.heat() == 0 {
                victims.consider(frame);
            }
        }

        for _ in 0..2 * dram.chunks() {
            if victims.wanted == 0 {
                break;
            }
            let chunk = hand.advance(dram);
            let size = if dram.is_carved(chunk) { Size::Mini } else { Size::Full };
            // A few hot mini pages would keep a chunk for ever. They are cheap to load again, into
            // the gaps of other chunks.
            let evacuate = size == Size::Mini && std::mem::take(&mut fragmented);
            for frame in dram.numbers_in(chunk, size).map(|number| dram.frame(FrameNumber(number)))
            {
                if frame.page().is_some() && (evacuate || hand.cool(dram, frame)) {
                    victims.consider(frame);
                }
            }
        }
        victims.holds
    }
}

impl Hand {
    fn advance(&mut self, dram: &Dram) -> u32 {
        self.chunk = (self.chunk + 1) % dram.chunks;
        if self.chunk == 0 {
            self.spared = 0;
        }
        self.chunk
    }

    /// Takes one of the frame's chances, and tells whether it had none left.
    fn cool(&mut self, dram: &Dram, frame: Frame<'_>) -> bool {
        let heat = frame.heat();
        if heat > 0 {
            frame.set_scanned(false);
        }
        if heat > 1 && self.spared < dram.chunks() / RESIDENT_SHARE {
            self.spared += 1;
            frame.set_heat(heat - 1);
        } else if heat > 0 {
            frame.set_heat(0);
        }
        heat == 0
    }
}

struct Victims<'a, F> {
    holds: Vec<Hold<'a>>,
    /// The room still to find, in mini frames.
    wanted: usize,
    eligible: F,
}

impl<'a, F: Fn(Frame<'_>) -> bool> Victims<'a, F> {
    fn consider(&mut self, frame: Frame<'a>) {
        if let Some(hold) =
            frame.try_hold().filter(|hold| hold.page().is_some() && (self.eligible)(**hold))
        {
            let room = if hold.is_mini() { 1 } else { MINIS_PER_CHUNK as usize };
            self.wanted = self.wanted.saturating_sub(room);
            self.holds.push(hold);
        }
    }
}
