//! What a phase reports: typed figures, and YCSB's text made of them.

mod latency;
mod measurement;
mod status;
mod text;

use std::time::Duration;

pub use latency::Latency;
pub(crate) use latency::RecentLatency;
pub(crate) use measurement::{Block, Calls, Measurements};
pub use measurement::{Measurement, Operation, ReturnCode};
pub use status::Status;

use crate::Phase;

/// The results of one phase.
///
/// It displays as YCSB's text, every line ended, with minima, maxima and percentiles cut to whole
/// microseconds as YCSB has them.
#[derive(Clone, Debug)]
pub struct Report {
    pub(crate) phase: Phase,
    pub(crate) elapsed: Duration,
    pub(crate) operations: u64,
    pub(crate) failed: u64,
    pub(crate) interrupted: bool,
    pub(crate) first_failure: Option<String>,
    pub(crate) first_error: Option<String>,
    pub(crate) percentiles: Vec<f64>,
    pub(crate) measurements: Measurements,
}

impl Report {
    /// The phase that ran.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The time from when all clients were open until all were closed.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// The operations done, failed ones included. A read-modify-write is one, and so is an insert
    /// with all its retries.
    pub fn operations(&self) -> u64 {
        self.operations
    }

    /// The operations that met a store error, missed a record that should exist, or found wrong data.
    pub fn failed(&self) -> u64 {
        self.failed
    }

    /// Operations per second, failed ones included.
    fn throughput(&self) -> f64 {
        per_second(self.operations, self.elapsed)
    }

    /// Whether [`Control::stop`](crate::Control::stop) cut the phase short.
    pub fn interrupted(&self) -> bool {
        self.interrupted
    }

    /// The first error that the store returned, in its words and safe to print. A retry may have
    /// made up for it.
    pub fn first_error(&self) -> Option<&str> {
        self.first_error.as_deref()
    }

    /// The first failed call of any kind, as one printable line with operation, key and cause.
    pub fn first_failure(&self) -> Option<&str> {
        self.first_failure.as_deref()
    }

    /// The percentiles that `hdrhistogram.percentiles` asks for.
    pub fn percentiles(&self) -> &[f64] {
        &self.percentiles
    }

    /// All blocks, in the order of the text.
    pub fn measurements(&self) -> impl Iterator<Item = &Measurement> {
        self.measurements.iter()
    }

    /// The block with the plain name of `operation`, if there was such an operation.
    pub fn measurement(&self, operation: Operation) -> Option<&Measurement> {
        self.measurements.get(Block::main(operation))
    }
}

fn per_second(operations: u64, elapsed: Duration) -> f64 {
    if elapsed.is_zero() { 0.0 } else { operations as f64 / elapsed.as_secs_f64() }
}
