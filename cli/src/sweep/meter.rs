//! Finds the end of a run's warm-up, and measures what follows.
//!
//! The warm-up is judged by misses, which are counted, and not by throughput, which is noisy. It is
//! one run with the measurement, because TPC-C draws new hot rows for each run.

use std::time::Duration;

use tercet::{Counter, Counters};

/// The warm-up is looked at in this many slices.
const SLICES: u32 = 8;

/// A slice with at least this share of the last one's misses is as warm as it.
const SETTLED: f64 = 0.95;

/// Misses that are rarer than this, for each operation, are not waited for.
const RARE: f64 = 1e-4;

/// What a run has done, since its start or in some span of it.
#[derive(Clone, Default)]
pub struct Reading {
    pub time: Duration,
    pub operations: u64,
    pub counters: Counters,
}

impl Reading {
    pub fn throughput(&self) -> f64 {
        self.operations as f64 / self.time.as_secs_f64()
    }

    pub fn per_operation(&self, counter: Counter) -> f64 {
        self.counters.get(counter) as f64 / self.operations as f64
    }

    fn since(&self, earlier: &Self) -> Self {
        Self {
            time: self.time.saturating_sub(earlier.time),
            operations: self.operations.saturating_sub(earlier.operations),
            counters: self.counters.since(&earlier.counters),
        }
    }

    fn misses(&self) -> Misses {
        [Counter::PmemLinesLoaded, Counter::SsdPagesRead].map(|counter| self.per_operation(counter))
    }
}

/// The reads from PMem and from SSD, for each operation.
type Misses = [f64; 2];

fn is_settled(before: Misses, now: Misses) -> bool {
    before.into_iter().zip(now).all(|(before, now)| now < RARE || now >= before * SETTLED)
}

pub struct Meter {
    warm_up: Duration,
    length: Duration,
    /// Where the current slice, or the measurement, began.
    mark: Reading,
    stage: Stage,
}

enum Stage {
    /// With the misses of the last slice.
    Warming(Option<Misses>),
    Measuring,
    Done(Box<Reading>),
}

impl Meter {
    pub fn new(warm_up: Duration, length: Duration, counters: Counters) -> Self {
        let mark = Reading { counters, ..Reading::default() };
        Self { warm_up, length, mark, stage: Stage::Warming(None) }
    }

    /// Takes a reading, and tells whether the run must go on.
    pub fn note(&mut self, now: Reading) -> bool {
        let span = now.since(&self.mark);
        match self.stage {
            Stage::Done(_) => {}
            _ if span.operations == 0 => {}
            Stage::Warming(before) if span.time >= self.warm_up / SLICES => {
                let is_warm = now.time >= self.warm_up
                    || before.is_some_and(|before| is_settled(before, span.misses()));
                self.stage =
                    if is_warm { Stage::Measuring } else { Stage::Warming(Some(span.misses())) };
                self.mark = now;
            }
            Stage::Measuring if span.time >= self.length => self.stage = Stage::Done(span.into()),
            Stage::Warming(_) | Stage::Measuring => {}
        }
        !matches!(self.stage, Stage::Done(_))
    }

    /// How long the warm-up took, and the measurement; none if the run ended too soon.
    pub fn finish(self) -> Option<(Duration, Reading)> {
        match self.stage {
            Stage::Done(measured) => Some((self.mark.time, *measured)),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_follows_the_warm_up_is_measured() {
        let seconds = Duration::from_secs;
        let mut meter = Meter::new(seconds(8), seconds(2), Counters::default());
        let readings = [(1, 0), (2, 10), (3, 30), (4, 130), (5, 230), (6, 999)];
        let goes_on = readings.map(|(time, operations)| {
            meter.note(Reading { time: seconds(time), operations, ..Reading::default() })
        });
        assert_eq!(goes_on, [true, true, true, true, false, false]);
        let (warm_up, measured) = meter.finish().unwrap();
        assert_eq!((warm_up, measured.throughput()), (seconds(3), 100.0));
    }

    #[test]
    fn the_warm_up_goes_on_while_either_tier_misses_less() {
        assert!(!is_settled([9.0, 0.2], [8.0, 0.2]));
        assert!(!is_settled([9.0, 0.2], [9.5, 0.1]));
        assert!(is_settled([9.0, 0.2], [8.9, 0.21]));
        assert!(is_settled([9.0, 0.2], [0.0, 0.0]));
    }
}
