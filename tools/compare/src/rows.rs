//! What is compared: each row's work, its engines, and Tercet's targets on it.

use crate::data::{Data, DataSet};
use crate::engines::Durability;
use crate::engines::Engine::{self, *};
use crate::job::Work;
use crate::ycsb::Mix;

/// The least ratio that counts as level with another engine.
const LEVEL: f64 = 0.95;

const ALL: &[Engine] = &[Btree, Plush, Lmdb, BfTree, Rocksdb, Fjall, Redb];

/// The indexes that run only in the rows which tell them apart.
const OTHER_INDEXES: &[Engine] = &[Dash, DashLinear, Walsh, Sptree];

/// The peers whose commits survive a crash, by a log or by copying on write.
const DURABLE_PEERS: &[Engine] = &[Lmdb, Rocksdb, Fjall, Redb];

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    pub set: DataSet,
    pub work: Work,
    pub metric: Metric,
    pub engines: Vec<Engine>,
    pub durability: Durability,
    /// Unless `--threads` decides.
    pub threads: Option<u32>,
    /// Its length, as a multiple of `--seconds`.
    pub stretch: f64,
    /// How many times memory the data is, unless the data set decides.
    pub overflow: Option<u64>,
    pub targets: Vec<Target>,
}

/// The figure that a row compares.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Metric {
    Throughput,
    /// The 99.9th percentile of latency.
    Tail,
}

/// A bound on the ratio of the subject's median to the rival's.
#[derive(Clone, Copy)]
pub struct Target {
    pub subject: Engine,
    pub rival: Rival,
    pub bound: Bound,
}

#[derive(Clone, Copy)]
pub enum Rival {
    /// The best of these, on the same row.
    Best(&'static [Engine]),
    /// The subject itself, on the row of this name.
    Row(&'static str),
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    Above(f64),
    AtMost(f64),
}

pub fn all() -> Vec<Row> {
    use Bound::{Above, AtLeast, AtMost};
    use DataSet::{Cold, Large, Small, Tpcc};
    use Work::Ycsb;

    let core = |name, title, letter| {
        let row = Row::new(name, title, Large, Ycsb(Mix::Core(letter)));
        let row = row.target(Btree, DURABLE_PEERS, Above(1.0));
        match letter {
            'e' => row.without(Plush),
            _ => row.target(Plush, DURABLE_PEERS, Above(1.0)),
        }
    };
    let sync =
        |name, threads, bound| {
            let row = Row::new(name, "updates, each a Sync commit", Small, Ycsb(Mix::Update));
            Row { durability: Durability::Sync, threads: Some(threads), ..row }
                .without(BfTree)
                .target(Btree, DURABLE_PEERS, bound)
        };
    let tpcc = |name| Row::new(name, "TPC-C", Tpcc, Work::Tpcc).without(BfTree);
    let scaling = Target { subject: Btree, rival: Rival::Row("tpcc-1"), bound: AtLeast(1.7) };

    vec![
        Row::new("driver", "gets from a store that does nothing", Small, Ycsb(Mix::Get))
            .on(&[Idle]),
        Row::new("get", "gets", Small, Ycsb(Mix::Get))
            .with(OTHER_INDEXES)
            .target(Dash, &[Btree], AtLeast(1.5))
            .target(Btree, &[Lmdb], AtLeast(1.5))
            .target(Plush, &[Lmdb], AtLeast(1.2)),
        Row::new("get-many", "gets, 64 to a call", Small, Ycsb(Mix::GetMany))
            .on(&[Btree, Plush, Lmdb])
            .with(OTHER_INDEXES)
            .target(Btree, &[Lmdb], AtLeast(3.0)),
        Row::new("scan", "scans of 50", Small, Ycsb(Mix::Scan))
            .without(Plush)
            .with(&[Sptree])
            .target(Btree, &[Lmdb], AtLeast(1.0)),
        Row::new("half-updates", "half gets, half updates", Small, Ycsb(Mix::HalfUpdates))
            .with(OTHER_INDEXES)
            .target(Btree, &[BfTree], AtLeast(1.5)),
        Row::new("insert", "inserts", Small, Ycsb(Mix::Insert))
            .with(OTHER_INDEXES)
            .target(Plush, DURABLE_PEERS, AtLeast(10.0))
            .target(Plush, &[Btree], AtLeast(2.0)),
        core("ycsb-a", "YCSB A", 'a').with(OTHER_INDEXES),
        core("ycsb-b", "YCSB B", 'b'),
        core("ycsb-c", "YCSB C", 'c'),
        core("ycsb-d", "YCSB D", 'd'),
        core("ycsb-e", "YCSB E", 'e'),
        core("ycsb-f", "YCSB F", 'f'),
        Row { threads: Some(1), ..tpcc("tpcc-1") }.without(Plush),
        Row { targets: vec![scaling], ..tpcc("tpcc") }.target(Btree, DURABLE_PEERS, AtLeast(5.0)),
        sync("sync-1", 1, AtLeast(LEVEL)).without(Plush),
        sync("sync-16", 16, Above(1.0)).without(Plush),
        Row::new("cold-get", "gets, data ten times memory", Cold, Ycsb(Mix::Get))
            .on(&[Btree, Plush, Rocksdb])
            .with(OTHER_INDEXES)
            .target(Btree, &[Rocksdb], AtLeast(LEVEL))
            .target(Plush, &[Rocksdb], AtLeast(LEVEL)),
        Row::new(
            "cold-get-many",
            "gets, 64 to a call, data ten times memory",
            Cold,
            Ycsb(Mix::GetMany),
        )
        .on(&[Btree, Plush, Fio, Rocksdb])
        .target(Btree, &[Fio], AtLeast(0.7))
        .target(Plush, &[Fio], AtLeast(0.7)),
        Row {
            stretch: 2.5,
            ..Row::new("cold-insert", "inserts, data ten times memory", Cold, Ycsb(Mix::Insert))
        }
        .on(&[Btree, Plush, Rocksdb, Fjall])
        .with(OTHER_INDEXES)
        .target(Plush, &[Rocksdb, Fjall], Above(1.0)),
        Row {
            overflow: Some(5),
            ..Row::new(
                "pmem-lines",
                "gets, data five times DRAM, on emulated PMem",
                Small,
                Ycsb(Mix::Get),
            )
        }
        .on(&[BtreePmem, BtreeWholePages])
        .target(BtreePmem, &[BtreeWholePages], AtLeast(3.0)),
        Row::new(
            "pmem-cost",
            "gets from DRAM, with and without emulated PMem",
            Small,
            Ycsb(Mix::Get),
        )
        .on(&[BtreePmem, Btree])
        .target(BtreePmem, &[Btree], AtLeast(0.95)),
        Row {
            metric: Metric::Tail,
            stretch: 4.0,
            ..Row::new("put-latency", "99.9th percentile latency of puts", Small, Ycsb(Mix::Update))
        }
        .on(&[Btree, Plush, Rocksdb])
        .target(Btree, &[Rocksdb], AtMost(1.0))
        .target(Plush, &[Rocksdb], AtMost(1.0)),
    ]
}

impl Row {
    pub fn memory(&self, data: Data) -> u64 {
        self.overflow.map_or(data.memory(), |parts| data.memory_for_one_in(parts))
    }

    /// One operation in this many is timed. Reading the clock for each would blur the fast rows.
    pub fn sampling(&self) -> u32 {
        let waits = self.durability == Durability::Sync
            || (self.set == DataSet::Cold && !self.work.writes());
        if waits || self.metric == Metric::Tail { 1 } else { 16 }
    }

    fn new(name: &'static str, title: &'static str, set: DataSet, work: Work) -> Self {
        Self {
            name,
            title,
            set,
            work,
            metric: Metric::Throughput,
            engines: ALL.to_vec(),
            durability: Durability::Buffered,
            threads: None,
            stretch: 1.0,
            overflow: None,
            targets: Vec::new(),
        }
    }

    fn on(self, engines: &[Engine]) -> Self {
        Self { engines: engines.to_vec(), ..self }
    }

    fn with(mut self, engines: &[Engine]) -> Self {
        self.engines.extend(engines);
        self
    }

    fn without(mut self, engine: Engine) -> Self {
        self.engines.retain(|other| *other != engine);
        self
    }

    fn target(mut self, subject: Engine, rivals: &'static [Engine], bound: Bound) -> Self {
        self.targets.push(Target { subject, rival: Rival::Best(rivals), bound });
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_names_what_is_measured() {
        let rows = all();
        for row in &rows {
            for Target { subject, rival, .. } in &row.targets {
                let is_measured = match rival {
                    Rival::Best(rivals) => rivals.iter().all(|rival| row.engines.contains(rival)),
                    Rival::Row(name) => {
                        rows.iter().any(|row| row.name == *name && row.engines.contains(subject))
                    }
                };
                assert!(is_measured && row.engines.contains(subject), "{}", row.name);
            }
        }
    }

    #[test]
    fn no_peer_meets_emulated_pmem() {
        for row in all().iter().filter(|row| row.engines.iter().any(|engine| engine.has_pmem())) {
            assert!(row.engines.iter().all(|engine| engine.is_tercet()), "{}", row.name);
            assert!(row.title.contains("emulated"), "{}", row.name);
        }
    }
}
