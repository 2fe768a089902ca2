//! What the drivers' reports have in common: a phase's totals, how the engine was set up, and what
//! each tier served.

use std::fmt;
use std::time::Duration;

use serde_json::{Map, Value, json};
use tercet::{Counter, Counters, Database, Index, Stats};

/// The figures that the JSON of every phase of every driver has.
pub struct Totals<'a> {
    pub phase: &'a str,
    /// Failed ones included.
    pub operations: u64,
    pub failed: u64,
    pub elapsed: Duration,
    pub threads: usize,
    pub interrupted: bool,
}

impl Totals<'_> {
    pub fn to_json(&self) -> Value {
        let seconds = self.elapsed.as_secs_f64();
        let throughput = if seconds > 0.0 { self.operations as f64 / seconds } else { 0.0 };
        json!({
            "phase": self.phase,
            "operations": self.operations,
            "failed": self.failed,
            "throughput": throughput,
            "seconds": seconds,
            "threads": self.threads,
            "interrupted": self.interrupted,
        })
    }
}

/// An object of latencies in microseconds: the `named` ones, and one such as `p99` for each percent.
pub fn latencies_json(
    named: &[(&str, Duration)],
    percents: &[f64],
    percentile: impl Fn(f64) -> Duration,
) -> Value {
    let named = named.iter().map(|&(name, time)| (name.to_owned(), time));
    let ranked = percents.iter().map(|&percent| (format!("p{percent}"), percentile(percent)));
    named.chain(ranked).map(|(name, time)| (name, time.as_nanos() as f64 / 1e3)).collect()
}

pub struct EngineReport {
    stats: Stats,
    counters: Counters,
}

impl EngineReport {
    /// Runs a phase, and reports what the engine did meanwhile.
    pub fn around<T>(db: &Database, phase: impl FnOnce() -> T) -> tercet::Result<(T, Self)> {
        let before = db.stats()?.counters;
        let outcome = phase();
        let stats = db.stats()?;
        Ok((outcome, Self { counters: stats.counters.since(&before), stats }))
    }

    /// What the engine has done since the database was opened.
    pub fn since_open(db: &Database) -> tercet::Result<Self> {
        db.stats().map(|stats| Self { counters: stats.counters.clone(), stats })
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// The text of a phase: the driver's `results`, and then the engine's figures.
    pub fn phase_text(&self, phase: &str, results: &impl fmt::Display, index: Index) -> String {
        format!("{results}[ENGINE], Phase, {phase}\n[ENGINE], Index, {index}\n{self}")
    }

    /// Adds the fields `engine`, `tiers` and `counters`.
    pub fn add_to(&self, object: &mut Value) {
        let counters =
            self.counters.iter().map(|(counter, count)| (counter.name().to_owned(), count.into()));
        let tiers = self.tiers().map(|(name, served, share)| {
            (name.to_lowercase(), json!({"pages_served": served, "percent": share}))
        });
        object["engine"] = self
            .setup()
            .into_iter()
            .map(|(name, _, value)| (name.to_owned(), value))
            .collect::<Map<_, _>>()
            .into();
        object["tiers"] = Map::from_iter(tiers).into();
        object["counters"] = Map::from_iter(counters).into();
    }

    /// Each fact's name in JSON, its name in text, and its value.
    fn setup(&self) -> [(&'static str, &'static str, Value); 8] {
        let stats = &self.stats;
        [
            ("io", "IO", stats.io.to_string().into()),
            ("direct_io", "DirectIO", stats.direct_io.into()),
            ("simd", "SIMD", stats.simd.into()),
            (
                "pmem_mode",
                "PMemMode",
                stats.pmem_mode.map_or("none".into(), |mode| mode.to_string()).into(),
            ),
            ("survives", "CommitSurvives", stats.survives.to_string().into()),
            ("page_bytes", "Pages(bytes)", stats.page_bytes.into()),
            ("dram_frame_bytes", "DRAMFrames(bytes)", stats.dram.capacity.into()),
            ("pmem_slot_bytes", "PMemSlots(bytes)", stats.pmem.capacity.into()),
        ]
    }

    /// The page accesses that each tier served, and their percentage of all.
    pub fn tiers(&self) -> [(&'static str, u64, f64); 3] {
        let count = |counter| self.counters.get(counter);
        let served = [
            ("DRAM", count(Counter::SwizzledHits) + count(Counter::TableHits)),
            ("PMem", count(Counter::PmemHits)),
            ("SSD", count(Counter::SsdPagesRead)),
        ];
        let all = served.iter().map(|(_, pages)| pages).sum::<u64>().max(1);
        served.map(|(name, pages)| (name, pages, (pages as f64 * 1e4 / all as f64).round() / 100.0))
    }
}

/// In the style of YCSB's report.
impl fmt::Display for EngineReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (_, name, value) in self.setup() {
            writeln!(
                f,
                "[ENGINE], {name}, {}",
                value.as_str().map_or_else(|| value.to_string(), str::to_owned)
            )?;
        }
        for (counter, count) in self.counters.iter().filter(|&(_, count)| count > 0) {
            writeln!(f, "[COUNTERS], {}, {count}", counter.name())?;
        }
        for (name, pages, share) in self.tiers() {
            writeln!(f, "[{}], PagesServed, {pages}", name.to_uppercase())?;
            writeln!(f, "[{}], PagesServed(%), {share:.2}", name.to_uppercase())?;
        }
        Ok(())
    }
}
