//! Time within a phase, in nanoseconds since its start, and the timetable that `target` sets.

use std::time::Duration;

use fastrand::Rng;

/// A time that never comes.
pub(super) const NEVER: u64 = u64::MAX;

pub(super) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

/// Reads the processor's cycle counter where that is reliable, and the system's clock elsewhere.
#[derive(Clone)]
pub(super) struct Clock {
    source: quanta::Clock,
    origin: u64,
}

impl Clock {
    /// The first call in a process calibrates the counter before it starts the clock.
    pub fn start() -> Self {
        let source = quanta::Clock::new();
        Self { origin: source.raw(), source }
    }

    #[inline]
    pub fn now(&self) -> u64 {
        self.source.delta_as_nanos(self.origin, self.source.raw())
    }
}

/// Picks the operations that are timed. The gaps are random, so as to keep step with no batch.
pub(super) struct Sampler {
    mean_gap: u32,
    to_skip: u32,
    rng: Rng,
}

impl Sampler {
    pub fn new(mean_gap: u32, thread: usize) -> Self {
        Self { mean_gap, to_skip: 0, rng: Rng::with_seed(thread as u64) }
    }

    #[inline]
    pub fn picks_next(&mut self) -> bool {
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return false;
        }
        if self.mean_gap > 1 {
            self.to_skip = self.rng.u32(..2 * self.mean_gap - 1);
        }
        true
    }
}

/// When a call was due, began and ended.
#[derive(Clone, Copy)]
pub(super) struct Span {
    /// [`NEVER`] without a target.
    pub due: u64,
    pub start: u64,
    pub end: u64,
}

impl Span {
    #[inline]
    pub fn actual(self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    /// The latency, with the time that the call spent behind schedule.
    #[inline]
    pub fn intended(self) -> u64 {
        self.end.saturating_sub(self.due.min(self.start))
    }
}

/// One thread's turns. The threads take turns in rotation, evenly spaced at the target rate; one
/// that falls behind catches up.
#[derive(Clone, Copy)]
pub(super) struct Timetable {
    first: f64,
    step: f64,
}

impl Timetable {
    pub fn new(target: f64, thread: usize, threads: usize) -> Self {
        // Capped, since a tiny target would give infinity, and that times zero is no number.
        let gap = (1e9 / target).min(NEVER as f64);
        Self { first: gap * (thread + 1) as f64, step: gap * threads as f64 }
    }

    /// When the thread's operation with this number is due.
    #[inline]
    pub fn due(self, operation: u64) -> u64 {
        (self.first + self.step * operation as f64) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_together_keep_the_target_rate() {
        let turns = |thread| (0..4).map(move |n| Timetable::new(1000.0, thread, 3).due(n));
        let mut all: Vec<_> = (0..3).flat_map(turns).collect();
        all.sort_unstable();
        assert!(all.into_iter().eq((1..=12).map(|millis| millis * 1_000_000)));
        assert_eq!(Timetable::new(1e-320, 0, 1).due(0), NEVER);
    }

    #[test]
    fn intended_latency_includes_the_time_behind_schedule() {
        let late = Span { due: 10, start: 50, end: 57 };
        assert_eq!((late.actual(), late.intended()), (7, 47));
        assert_eq!(Span { due: NEVER, ..late }.intended(), 7);
    }
}
