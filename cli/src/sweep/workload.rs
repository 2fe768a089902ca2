//! The thesis's two workloads, at a given data size.

use std::time::Duration;

use anyhow::Result;
use tercet::{Database, Index};
use tercet_tpcc::{Scale, Until, Workers};
use tercet_ycsb::{Phase, Properties};

use super::{Halt, MIB};
use crate::progress;
use crate::tpcc::store::Tables;
use crate::ycsb::store::TableStore;

/// About what a B+-tree's pages take for one YCSB record that is loaded in order, and for a
/// warehouse. These only choose how much to load: the size that is reported is measured.
const RECORD_BYTES: u64 = 1092;
const WAREHOUSE_BYTES: u64 = 78 * MIB;

/// Reads of one of a record's ten fields. The hot records are scattered over the table.
const YCSB: [(&str, &str); 5] = [
    ("keyformat", "u64"),
    ("insertorder", "ordered"),
    ("readallfields", "false"),
    ("zipfianconstant", "1"),
    ("operationcount", "0"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Workload {
    Ycsb,
    Tpcc,
}

/// Is told now and then how many operations are done, and answers whether to go on.
pub type Watcher<'a> = &'a (dyn Fn(u64) -> bool + Sync);

impl Workload {
    /// A DRAM budget that keeps the sweep short. TPC-C's holds one warehouse.
    pub fn default_dram(self) -> u64 {
        match self {
            Self::Ycsb => 64 * MIB,
            Self::Tpcc => 128 * MIB,
        }
    }

    /// Sizes on both sides of what DRAM holds, and of what PMem holds.
    pub fn default_sizes(self, dram: u64, pmem: u64) -> Vec<u64> {
        let between = [10, 35, 65].map(|percent| dram + (pmem - dram) * percent / 100);
        let around_pmem = [87, 112, 140].map(|percent| pmem * percent / 100);
        let smallest = (self == Self::Ycsb).then_some(dram * 2 / 5);
        smallest.into_iter().chain([dram * 4 / 5]).chain(between).chain(around_pmem).collect()
    }

    /// The size nearest to `bytes` that can be loaded.
    pub fn nearest_size(self, bytes: u64) -> u64 {
        match self {
            Self::Ycsb => bytes,
            Self::Tpcc => {
                let (warehouses, divisor) = tpcc_scale(bytes);
                WAREHOUSE_BYTES * u64::from(warehouses) / u64::from(divisor)
            }
        }
    }

    /// The records or warehouses that make about `bytes` of data.
    pub fn scale(self, bytes: u64) -> f64 {
        match self {
            Self::Ycsb => (bytes / RECORD_BYTES) as f64,
            Self::Tpcc => {
                let (warehouses, divisor) = tpcc_scale(bytes);
                f64::from(warehouses) / f64::from(divisor)
            }
        }
    }

    pub fn load(self, db: &Database, bytes: u64, watcher: Watcher<'_>) -> Result<()> {
        if self == Self::Ycsb {
            return ycsb(db, Phase::Load, bytes, 1, watcher);
        }
        let (warehouses, divisor) = tpcc_scale(bytes);
        let scale = Scale::new(warehouses)?.reduced(divisor)?;
        let (tables, workers) = (Tables::create(db, Index::BTree)?, Workers::per_core());
        match tpcc(|control| tercet_tpcc::load(&tables, scale, workers, control), watcher) {
            Ok(_) | Err(tercet_tpcc::Error::Stopped) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Runs on what was loaded for `bytes`, until `watcher` ends it.
    pub fn run(self, db: &Database, bytes: u64, threads: u32, watcher: Watcher<'_>) -> Result<()> {
        if self == Self::Ycsb {
            return ycsb(db, Phase::Run, bytes, threads, watcher);
        }
        let (tables, workers) = (Tables::open(db)?, Workers::new(threads)?);
        let until = Until::Elapsed(Duration::MAX);
        let report = tpcc(|control| tercet_tpcc::run(&tables, until, workers, control), watcher)?;
        require_none_failed(report.failed(), report.first_failure())
    }
}

/// The warehouses, and for well under one, by how much its rows are divided.
fn tpcc_scale(bytes: u64) -> (u32, u32) {
    let warehouses = bytes as f64 / WAREHOUSE_BYTES as f64;
    (warehouses.round().max(1.0) as u32, warehouses.recip().round().clamp(1.0, 100.0) as u32)
}

fn ycsb(db: &Database, phase: Phase, bytes: u64, threads: u32, watcher: Watcher<'_>) -> Result<()> {
    let mut properties = Properties::new();
    properties.add_workload("c")?;
    YCSB.iter().for_each(|(name, value)| properties.set(name, value));
    properties.set("recordcount", &(bytes / RECORD_BYTES).to_string());
    properties.set("threadcount", &threads.to_string());
    if phase == Phase::Load {
        properties.set("batchsize", "256");
    }
    let workload = tercet_ycsb::Workload::new(&properties)?;
    let store = TableStore(db.table(workload.table(), Index::BTree)?);
    let control = tercet_ycsb::Control::new();
    let poll = || {
        if !watcher(control.progress().done) {
            control.stop();
        }
    };
    let report = progress::watch(|| workload.execute(phase, &store, &control), poll)?;
    require_none_failed(report.failed(), report.first_failure())
}

fn tpcc<T>(phase: impl FnOnce(&tercet_tpcc::Control) -> T, watcher: Watcher<'_>) -> T {
    let control = tercet_tpcc::Control::default();
    let poll = || {
        if !watcher(control.done()) {
            control.stop();
        }
    };
    progress::watch(|| phase(&control), poll)
}

fn require_none_failed(count: u64, first: Option<&str>) -> Result<()> {
    match count {
        0 => Ok(()),
        _ => Err(Halt::Failed { count, first: first.unwrap_or_default().to_owned() }.into()),
    }
}
