//! Hands out the inserts of a phase, numbered from 0, and knows how many have finished without a
//! gap, which is as far as reads may go.
//!
//! Each thread publishes a *floor*: no insert of its own below it is unfinished. It does so before
//! it takes a number, so whoever sees the counter past a number also sees a floor that covers it.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use crossbeam_utils::CachePadded;

/// The floor of a thread with nothing unfinished.
const IDLE: u64 = u64::MAX;

pub(super) struct Inserts {
    next: CachePadded<AtomicU64>,
    floors: Box<[CachePadded<AtomicU64>]>,
}

impl Inserts {
    pub fn new(threads: usize) -> Self {
        let floors = (0..threads).map(|_| AtomicU64::new(IDLE).into()).collect();
        Self { next: CachePadded::default(), floors }
    }

    pub fn inserter(&self, thread: usize) -> Inserter<'_> {
        let floor = &self.floors[thread];
        Inserter { all: self, floor, claimed: 0..0, state: State::Idle, finished: 0, stale: false }
    }

    fn finished(&self) -> u64 {
        let next = self.next.load(Acquire);
        self.floors.iter().map(|floor| floor.load(Acquire)).fold(next, u64::min)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Idle,
    /// The floor is down.
    Inserting,
    /// The floor stays down for good, below a record that does not exist.
    Failed,
}

/// One thread's view of the [`Inserts`].
pub(super) struct Inserter<'a> {
    all: &'a Inserts,
    floor: &'a AtomicU64,
    /// Numbers taken from the counter and not yet handed out.
    claimed: Range<u64>,
    state: State,
    /// The finished inserts as last seen. Looking costs cache misses, so it waits for `stale`.
    finished: u64,
    stale: bool,
}

impl Inserter<'_> {
    /// The number of the next insert. If none is in hand, it takes `certain` of them: as many as
    /// the thread is sure to use, and at least one.
    #[inline]
    pub fn begin(&mut self, certain: u64) -> u64 {
        if self.claimed.is_empty() {
            let was_idle = self.state == State::Idle;
            if was_idle {
                self.state = State::Inserting;
                self.floor.store(self.claimed.end, Release);
            }
            let first = self.all.next.fetch_add(certain, AcqRel);
            self.claimed = first..first + certain;
            if was_idle {
                self.floor.store(first, Release);
            }
        }
        self.claimed.start += 1;
        self.claimed.start - 1
    }

    /// Ends all inserts that this thread has begun.
    #[inline]
    pub fn end(&mut self, stored: bool) {
        if !stored {
            self.state = State::Failed;
        } else if self.state == State::Inserting && self.claimed.is_empty() {
            self.state = State::Idle;
            self.floor.store(IDLE, Release);
        }
        self.stale = true;
    }

    /// Makes [`finished`](Self::finished) take a new look at the other threads.
    pub fn refresh(&mut self) {
        self.stale = true;
    }

    /// A number below which every insert has been stored.
    #[inline]
    pub fn finished(&mut self) -> u64 {
        if self.stale {
            self.stale = false;
            self.finished = self.finished.max(self.all.finished());
        }
        self.finished
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unfinished_or_failed_insert_holds_back_all_later_ones() {
        let inserts = Inserts::new(2);
        let (mut slow, mut fast) = (inserts.inserter(0), inserts.inserter(1));
        assert_eq!((slow.begin(1), fast.begin(1), fast.begin(1)), (0, 1, 2));
        fast.end(true);
        assert_eq!(fast.finished(), 0);
        slow.end(true);
        assert_eq!(slow.finished(), 3);

        assert_eq!(slow.begin(1), 3);
        slow.end(false);
        assert_eq!(slow.begin(1), 4);
        slow.end(true);
        fast.refresh();
        assert_eq!(fast.finished(), 3);
    }
}
