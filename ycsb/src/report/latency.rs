//! Latencies in nanoseconds: count, mean, minimum and maximum exactly, percentiles within 1%.

use std::time::Duration;

use hdrhistogram::{Counter, Histogram};

/// Two significant digits: single nanoseconds up to 255, and 128 steps per doubling from there.
const DIGITS: u8 = 2;

/// The latencies of one kind of operation.
#[derive(Clone, Debug)]
pub struct Latency(Tally<u64>);

/// One thread's latencies since it last handed them in. It takes 8 KiB and never grows: what is too
/// slow for it has the time to take a lock.
pub(crate) struct RecentLatency(Tally<u32>);

#[derive(Clone, Debug)]
struct Tally<C: Counter> {
    histogram: Histogram<C>,
    sum: u128,
    min: u64,
    max: u64,
}

impl<C: Counter> Tally<C> {
    /// A tally up to `limit`, or else one that grows.
    #[expect(clippy::expect_used, reason = "the bounds and digits are constants")]
    fn new(limit: Option<u64>) -> Self {
        let histogram = match limit {
            Some(limit) => Histogram::new_with_max(limit, DIGITS),
            None => Histogram::new(DIGITS),
        };
        Self { histogram: histogram.expect("valid bounds"), sum: 0, min: u64::MAX, max: 0 }
    }

    /// Returns whether `nanos` is in range, and thus recorded.
    #[inline]
    fn record(&mut self, nanos: u64) -> bool {
        let in_range = self.histogram.record(nanos).is_ok();
        if in_range {
            self.sum += u128::from(nanos);
            self.min = self.min.min(nanos);
            self.max = self.max.max(nanos);
        }
        in_range
    }
}

impl RecentLatency {
    pub fn new() -> Self {
        Self(Tally::new(Some((1 << 22) - 1)))
    }

    /// Returns whether `nanos` is short enough to be recorded here.
    #[inline]
    pub fn record(&mut self, nanos: u64) -> bool {
        self.0.record(nanos)
    }

    pub fn is_empty(&self) -> bool {
        self.0.histogram.is_empty()
    }

    /// Moves everything to `total`.
    pub fn drain_into(&mut self, total: &mut Latency) {
        total.absorb(&self.0);
        self.0.histogram.reset();
        (self.0.sum, self.0.min, self.0.max) = (0, u64::MAX, 0);
    }
}

impl Default for Latency {
    fn default() -> Self {
        Self(Tally::new(None))
    }
}

impl Latency {
    /// How many latencies were measured.
    pub fn count(&self) -> u64 {
        self.0.histogram.len()
    }

    /// The mean in nanoseconds; 0 if there are none.
    pub fn mean_nanos(&self) -> f64 {
        self.0.sum as f64 / self.count().max(1) as f64
    }

    /// The shortest; zero if there are none.
    pub fn min(&self) -> Duration {
        Duration::from_nanos(self.0.min.min(self.0.max))
    }

    /// The longest; zero if there are none.
    pub fn max(&self) -> Duration {
        Duration::from_nanos(self.0.max)
    }

    /// What `percent` percent of the latencies do not exceed, at most 1% too high.
    pub fn percentile(&self, percent: f64) -> Duration {
        Duration::from_nanos(self.0.histogram.value_at_percentile(percent))
            .clamp(self.min(), self.max())
    }

    pub(crate) fn record(&mut self, nanos: u64) {
        self.0.record(nanos);
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.absorb(&other.0);
    }

    fn absorb<C: Counter>(&mut self, other: &Tally<C>) {
        for step in other.histogram.iter_recorded() {
            // This histogram grows as needed, so it takes whatever another holds.
            let _ =
                self.0.histogram.record_n(step.value_iterated_to(), step.count_at_value().as_u64());
        }
        self.0.sum += other.sum;
        self.0.min = self.0.min.min(other.min);
        self.0.max = self.0.max.max(other.max);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_match_the_sorted_samples_across_drains() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut samples: Vec<_> =
            (0..10_000).map(|_| rng.u64(..1 << 40) >> rng.u32(..40)).collect();
        let (mut recent, mut total) = (RecentLatency::new(), Latency::default());
        for chunk in samples.chunks(999) {
            chunk
                .iter()
                .filter(|nanos| !recent.record(**nanos))
                .for_each(|nanos| total.record(*nanos));
            recent.drain_into(&mut total);
        }
        samples.sort_unstable();
        assert_eq!(total.count(), 10_000);
        assert_eq!(total.min(), Duration::from_nanos(samples[0]));
        assert_eq!(total.max(), Duration::from_nanos(samples[9999]));
        assert_eq!(total.mean_nanos(), samples.iter().sum::<u64>() as f64 / 1e4);
        for percent in [12.5, 25.0, 50.0, 75.0, 93.75] {
            let exact = samples[(percent * 100.0) as usize - 1];
            let found = total.percentile(percent).as_nanos() as u64;
            assert!(
                (exact..=exact + exact / 100).contains(&found),
                "{percent}: {found} for {exact}"
            );
        }
    }
}
