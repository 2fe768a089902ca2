//! A figure's results, and the conditions that they were measured under.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, Result};
use tercet::{Counter, Durability, PmemMode};

use super::design::{Design, Techniques};
use super::meter::Reading;
use super::workload::Workload;
use super::{MIB, plot};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// Read-only YCSB on four architectures
    Ycsb,
    /// TPC-C on the same
    Tpcc,
    /// What cache lines, mini pages and swizzling each gain
    Techniques,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Ycsb, Self::Tpcc, Self::Techniques];

    pub fn workload(self) -> Workload {
        if self == Self::Tpcc { Workload::Tpcc } else { Workload::Ycsb }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Ycsb => "Read-only YCSB, by data size",
            Self::Tpcc => "A workload derived from TPC-C, by data size",
            Self::Techniques => "What each technique gains on read-only YCSB",
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Ycsb => "ycsb",
            Self::Tpcc => "tpcc",
            Self::Techniques => "techniques",
        }
    }
}

#[derive(Clone)]
pub struct Conditions {
    pub dram: u64,
    pub pmem: u64,
    /// The DRAM budget of [`Design::InPlace`].
    pub in_place_dram: u64,
    /// The bytes of pages that each tier holds, beside its tables and logs.
    pub dram_holds: u64,
    pub pmem_holds: u64,
    pub mode: PmemMode,
    pub latency: Duration,
    pub durability: Durability,
    pub threads: u32,
    /// The techniques that the user has not switched off.
    pub techniques: Techniques,
}

impl Conditions {
    /// A design's DRAM budget, and its PMem.
    pub fn tiers(&self, design: Design) -> (u64, u64) {
        match design {
            Design::InPlace => (self.in_place_dram, self.pmem),
            Design::NoPmem => (self.dram, 0),
            _ => (self.dram, self.pmem),
        }
    }

    /// What the middle tier really is.
    pub fn pmem(&self) -> String {
        match (self.mode, self.latency.as_nanos()) {
            (PmemMode::Dax, _) => "PMem is a file mapped with DAX".into(),
            (PmemMode::Emulated, 0) => "PMem is emulated, with no added latency".into(),
            (PmemMode::Emulated, ns) => format!("PMem is emulated, with a read latency of {ns} ns"),
            _ => "PMem is not persistent memory but a volatile file, with no added latency".into(),
        }
    }
}

/// One measurement.
pub struct Point {
    pub design: Design,
    /// The records or warehouses.
    pub scale: f64,
    /// The bytes of pages before the warm-up, and after the measurement.
    pub bytes: u64,
    pub bytes_after: u64,
    pub warm_up: Duration,
    pub measured: Reading,
}

impl Point {
    pub const HEADING: &str =
        "data (MiB)  design                    per second  PMem lines each  SSD reads each";
}

/// A row under [`Point::HEADING`].
impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:>10.1}  {:<24} {:>11.0} {:>16.2} {:>15.3}",
            self.bytes as f64 / MIB as f64,
            self.design.name(),
            self.measured.throughput(),
            self.measured.per_operation(Counter::PmemLinesLoaded),
            self.measured.per_operation(Counter::SsdPagesRead),
        )
    }
}

pub struct Figure {
    pub kind: Kind,
    pub conditions: Conditions,
    pub points: Vec<Point>,
}

impl Figure {
    /// Writes the CSV and the SVG into `dir`, and gives their paths.
    pub fn save(&self, dir: &Path) -> Result<[PathBuf; 2]> {
        let write = |extension, text: String| {
            let path = dir.join(self.kind.name()).with_extension(extension);
            fs::write(&path, text).with_context(|| format!("cannot write {path:?}"))?;
            anyhow::Ok(path)
        };
        Ok([write("csv", self.to_csv())?, write("svg", plot::draw(self)?)?])
    }

    /// No cell has a user's text, a comma or a quote.
    fn to_csv(&self) -> String {
        let rows: Vec<_> = self.points.iter().map(|point| self.columns(point)).collect();
        let names = rows.iter().take(1).map(|row| row.iter().map(|cell| cell.0).collect());
        let values = rows.iter().map(|row| row.iter().map(|cell| &*cell.1).collect());
        names.chain(values).map(|line: Vec<_>| line.join(",") + "\n").collect()
    }

    fn columns(&self, point: &Point) -> Vec<(&'static str, String)> {
        let (conditions, measured) = (&self.conditions, &point.measured);
        let (dram, pmem) = conditions.tiers(point.design);
        let techniques = point.design.techniques(conditions.techniques);
        let (mode, latency) = match pmem {
            0 => ("none".to_owned(), 0),
            _ => (conditions.mode.to_string(), conditions.latency.as_nanos()),
        };
        let scale = if self.kind == Kind::Tpcc { "warehouses" } else { "records" };
        let mut columns = vec![
            ("design", point.design.name().to_owned()),
            ("page_bytes", point.bytes.to_string()),
            ("throughput", format!("{:.1}", measured.throughput())),
            ("pmem_mode", mode),
            ("pmem_latency_ns", latency.to_string()),
            ("dram_bytes", dram.to_string()),
            ("pmem_bytes", pmem.to_string()),
            ("cache_lines", techniques.cache_lines.to_string()),
            ("mini_pages", techniques.mini_pages.to_string()),
            ("swizzling", techniques.swizzling.to_string()),
            ("durability", conditions.durability.to_string()),
            ("threads", conditions.threads.to_string()),
            (scale, point.scale.to_string()),
            ("page_bytes_after", point.bytes_after.to_string()),
            ("warm_up_seconds", format!("{:.3}", point.warm_up.as_secs_f64())),
            ("seconds", format!("{:.6}", measured.time.as_secs_f64())),
            ("operations", measured.operations.to_string()),
        ];
        columns
            .extend(measured.counters.iter().map(|(what, count)| (what.name(), count.to_string())));
        columns
    }
}
