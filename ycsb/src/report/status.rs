//! The status line of a phase that is under way.

use std::fmt::{self, Display};
use std::time::Duration;

use super::{Measurement, Measurements, per_second};
use crate::Progress;
use tercet_text::Printable;

/// How a phase has fared since the previous status. It displays as one line, without a line end.
#[derive(Debug)]
pub struct Status<'a> {
    pub(crate) label: &'a str,
    pub(crate) elapsed: Duration,
    pub(crate) progress: Progress,
    pub(crate) recent_time: Duration,
    pub(crate) recent_operations: u64,
    pub(crate) recent: &'a Measurements,
}

impl Status<'_> {
    /// Operations per second since the previous status.
    fn throughput(&self) -> f64 {
        per_second(self.recent_operations, self.recent_time)
    }

    /// What was measured since the previous status.
    pub fn measurements(&self) -> impl Iterator<Item = &Measurement> {
        self.recent.iter()
    }
}

impl Display for Status<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Progress { done, total } = self.progress;
        if !self.label.is_empty() {
            write!(f, "{} ", Printable(self.label))?;
        }
        write!(f, "{} sec: {done} operations; ", self.elapsed.as_secs())?;
        write!(f, "{:.2} current ops/sec;", self.throughput())?;
        if let Some(total) = total.filter(|total| (1..*total).contains(&done)) {
            let left = (total - done) as f64 / per_second(done, self.elapsed);
            write!(f, " est completion in {:.0} seconds", left.ceil())?;
        }
        let micros = |time: Duration| time.as_secs_f64() * 1e6;
        for measurement in self.measurements() {
            let latency = measurement.latency();
            write!(f, " [{}: Count={}", measurement.name(), latency.count())?;
            write!(f, ", Max={:.2}, Min={:.2}", micros(latency.max()), micros(latency.min()))?;
            write!(f, ", Avg={:.2}", latency.mean_nanos() / 1e3)?;
            for percent in [90.0, 99.0, 99.9, 99.99] {
                write!(f, ", {percent}={:.2}", micros(latency.percentile(percent)))?;
            }
            f.write_str("]")?;
        }
        Ok(())
    }
}
