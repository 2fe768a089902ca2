//! The engines: how each is set up, and its adapters to the two drivers.

#[cfg(feature = "bf-tree")]
mod bf_tree;
#[cfg(feature = "fjall")]
mod fjall;
mod idle;
#[cfg(feature = "lmdb")]
mod lmdb;
#[cfg(feature = "redb")]
mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;
// Each peer needs only some of it.
#[cfg_attr(not(all(feature = "lmdb", feature = "rocksdb")), allow(dead_code))]
mod stand_ins;
mod tercet;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::{fmt, mem};

use ::tercet::Index;
use anyhow::{Result, bail};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

pub use self::idle::Idle;
use crate::data::{Data, DataSet};
use crate::job::{Counters, Job, Outcome};
use crate::{fio, tpcc, ycsb};

/// Whatever has a figure in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Engine {
    Btree,
    Plush,
    Dash,
    DashLinear,
    Walsh,
    Sptree,
    BtreePmem,
    BtreeWholePages,
    Lmdb,
    Redb,
    BfTree,
    Rocksdb,
    Fjall,
    Fio,
    Idle,
}

/// What a commit must survive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Durability {
    /// Nothing, until the engine is [settled](Upkeep::settle). Batches come in ascending order.
    Loading,
    /// A crash of the process.
    Buffered,
    /// A loss of power.
    Sync,
}

/// What every engine is given alike.
#[derive(Debug, Serialize, Deserialize)]
pub struct Setup {
    pub engine: Engine,
    pub dir: PathBuf,
    pub data: Data,
    /// The bytes for caches and write buffers together.
    pub memory: u64,
    pub durability: Durability,
    /// Whether there will be writes.
    pub writes: bool,
}

/// What is asked of an open engine beside the drivers' calls.
pub trait Upkeep {
    /// Makes what was loaded durable, and leaves no compaction to be done.
    fn settle(&self) -> Result<()>;

    /// What the engine has counted so far.
    fn counters(&self) -> Result<Counters> {
        Ok(Counters::new())
    }

    /// Lends `row` all of YCSB's table if that cannot be scanned, and returns whether it did.
    fn visit_unordered(&self, row: impl FnMut(&[u8], &[u8])) -> Result<bool> {
        let _ = row;
        Ok(false)
    }
}

/// What is done with an engine once it is open.
trait Task {
    type Output;

    fn ycsb(self, store: &impl tercet_ycsb::Store, engine: &impl Upkeep) -> Result<Self::Output>;

    fn tpcc(self, store: &impl tercet_tpcc::Store, engine: &impl Upkeep) -> Result<Self::Output>;

    /// Whether the engine is left open afterwards.
    fn abandons(&self) -> bool {
        false
    }
}

pub fn perform(job: &Job) -> Result<Outcome> {
    match job.setup.engine {
        Engine::Fio => fio::perform(job),
        _ => open_for(&job.setup, job),
    }
}

/// Opens an engine with the tables of its data set, which it creates if they are absent.
fn open_for<T: Task>(setup: &Setup, task: T) -> Result<T::Output> {
    let abandons = task.abandons();
    macro_rules! lend {
        ($open:expr, |$engine:ident| $ycsb:expr, $tpcc:expr) => {{
            let $engine = $open;
            let output = match setup.data.set {
                DataSet::Tpcc => $tpcc,
                _ => task.ycsb($ycsb, &$engine),
            };
            if abandons {
                mem::forget($engine);
            }
            output
        }};
        ($open:expr) => {
            lend!($open, |peer| &peer, task.tpcc(&peer, &peer))
        };
    }
    if let Some(index) = setup.engine.index() {
        return lend!(
            tercet::Tercet::open(setup, index)?,
            |db| &db.ycsb()?,
            task.tpcc(&db.tpcc()?, &db)
        );
    }
    match setup.engine {
        #[cfg(feature = "lmdb")]
        Engine::Lmdb => lend!(lmdb::Lmdb::open(setup)?),
        #[cfg(feature = "rocksdb")]
        Engine::Rocksdb => lend!(rocksdb::Rocksdb::open(setup)?),
        #[cfg(feature = "redb")]
        Engine::Redb => lend!(redb::Redb::open(setup)?),
        #[cfg(feature = "fjall")]
        Engine::Fjall => lend!(fjall::Fjall::open(setup)?),
        #[cfg(feature = "bf-tree")]
        Engine::BfTree => {
            lend!(bf_tree::BfTree::open(setup)?, |tree| &tree, bail!("bf-tree has no transactions"))
        }
        Engine::Idle => task.ycsb(&Idle, &Idle),
        other => bail!("{other} is no engine of this build"),
    }
}

impl Task for &Job {
    type Output = Outcome;

    fn ycsb(self, store: &impl tercet_ycsb::Store, engine: &impl Upkeep) -> Result<Outcome> {
        ycsb::perform(self, store, engine)
    }

    fn tpcc(self, store: &impl tercet_tpcc::Store, engine: &impl Upkeep) -> Result<Outcome> {
        tpcc::perform(self, store, engine)
    }

    fn abandons(&self) -> bool {
        self.abandons
    }
}

impl Engine {
    pub fn is_built(self) -> bool {
        let peers = [
            (Self::Lmdb, cfg!(feature = "lmdb")),
            (Self::Rocksdb, cfg!(feature = "rocksdb")),
            (Self::Redb, cfg!(feature = "redb")),
            (Self::Fjall, cfg!(feature = "fjall")),
            (Self::BfTree, cfg!(feature = "bf-tree")),
        ];
        !peers.contains(&(self, false))
    }

    pub fn is_tercet(self) -> bool {
        self.index().is_some()
    }

    /// The index, if this is Tercet.
    pub fn index(self) -> Option<Index> {
        Some(match self {
            Self::Btree | Self::BtreePmem | Self::BtreeWholePages => Index::BTree,
            Self::Plush => Index::Plush,
            Self::Dash => Index::Dash,
            Self::DashLinear => Index::DashLinear,
            Self::Walsh => Index::Walsh,
            Self::Sptree => Index::SpTree,
            _ => return None,
        })
    }

    pub fn has_pmem(self) -> bool {
        matches!(self, Self::BtreePmem | Self::BtreeWholePages)
    }

    /// The engine whose files this one opens.
    pub fn loader(self) -> Self {
        if self.has_pmem() { Self::BtreePmem } else { self }
    }

    /// Whether even reads change its files, so that it must be given a copy.
    pub fn writes_when_read(self) -> bool {
        self == Self::BfTree
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
