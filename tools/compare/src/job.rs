//! One engine's load or measurement: all that a child process is told, and all that it answers.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::engines::{Setup, Upkeep};
use crate::processors::Shares;
use crate::profiler::Profiler;
use crate::scratch;
use crate::ycsb::Mix;

/// An engine's own counts, by name.
pub type Counters = BTreeMap<String, u64>;

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub setup: Setup,
    /// None for a load.
    pub trial: Option<Trial>,
    /// Whether the engine is left open, because the process ends and the files are then deleted.
    pub abandons: bool,
}

/// A measurement.
#[derive(Serialize, Deserialize)]
pub struct Trial {
    pub work: Work,
    pub threads: u32,
    pub length: Duration,
    pub warm_up: Duration,
    /// Whether it is prolonged until it includes a checkpoint.
    pub awaits_checkpoint: bool,
    /// Whether the engine's cache is filled first.
    pub preloads: bool,
    /// Whether TPC-C's consistency is checked afterwards.
    pub checks: bool,
    /// YCSB times one operation in this many.
    pub sampling: u32,
    pub seed: u64,
    pub profile: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Work {
    Ycsb(Mix),
    Tpcc,
}

/// What a measurement found. A load leaves it empty.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub operations: u64,
    pub seconds: f64,
    /// Of the commonest kind of call.
    pub latency: Option<Latency>,
    /// Of the timed part alone.
    pub counters: Counters,
    pub processors: Shares,
}

/// In microseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Job {
    /// Runs the timed part, with nothing of the preparations left to be written.
    pub fn timed(
        &self,
        trial: &Trial,
        engine: &impl Upkeep,
        run: impl FnOnce() -> Result<Outcome>,
    ) -> Result<Outcome> {
        // What a warm-up has written belongs to the steady state that it leads to.
        if !self.setup.writes {
            scratch::sync(&self.setup.dir)?;
        }
        let before = engine.counters()?;
        let profiler = trial.profile.as_deref().map(Profiler::attach).transpose()?;
        let (outcome, processors) = Shares::during(run)?;
        drop(profiler);
        let mut outcome = Outcome { processors, ..outcome };
        for (name, after) in engine.counters()? {
            let count = after.saturating_sub(before.get(&name).copied().unwrap_or(0));
            outcome.counters.insert(name, count);
        }
        Ok(outcome)
    }
}

impl Work {
    pub fn only_puts(self) -> bool {
        matches!(self, Self::Ycsb(Mix::Update | Mix::Insert))
    }

    pub fn writes(self) -> bool {
        !matches!(self, Self::Ycsb(Mix::Get | Mix::GetMany | Mix::Scan | Mix::Core('c')))
    }
}

impl Outcome {
    pub fn throughput(&self) -> f64 {
        self.operations as f64 / self.seconds
    }
}

impl Latency {
    pub fn new(percentile: impl Fn(f64) -> Duration, max: Duration) -> Self {
        let micros = |time: Duration| time.as_nanos() as f64 / 1e3;
        let [p50, p99, p999] = [50.0, 99.0, 99.9].map(percentile).map(micros);
        Self { p50, p99, p999, max: micros(max) }
    }
}
