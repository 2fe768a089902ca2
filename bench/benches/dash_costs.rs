//! What Dash costs in space, PMem traffic and time, beside the B+-tree.
//!
//! `cargo bench -p tercet-bench --bench dash_costs -- [fill] [lines] [dram] [ssd]`

use std::error::Error;
use std::hint::black_box;
use std::ops::Range;
use std::time::Instant;

use tempfile::TempDir;
use tercet::{Builder, Counter, Database, Durability, Index, PmemMode, Table};

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const MIB: u64 = 1 << 20;
const RECORDS: u64 = 10_000_000;
const BATCH: usize = 64;
const INDEXES: [Index; 3] = [Index::BTree, Index::Dash, Index::DashLinear];

fn main() -> Result {
    let sections =
        [("fill", fill as fn() -> Result), ("lines", lines), ("dram", dram), ("ssd", ssd)];
    let chosen: Vec<_> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let is_chosen = |name: &str| chosen.is_empty() || chosen.iter().any(|chosen| chosen == name);
    sections.iter().filter(|(name, _)| is_chosen(name)).try_for_each(|(_, section)| section())
}

struct Bench {
    db: Database,
    table: Table,
    dir: TempDir,
}

impl Bench {
    fn new(options: &Builder, index: Index) -> Result<Self> {
        let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let db = options.open(&dir)?;
        Ok(Self { table: db.table("table", index)?, db, dir })
    }

    fn reopen(self, options: &Builder) -> Result<Self> {
        self.db.close()?;
        let db = options.open(&self.dir)?;
        Ok(Self { table: db.open_table("table")?, db, dir: self.dir })
    }

    /// Inserts 16-byte records with scattered keys, each by a commit of its own.
    fn insert(&self, mut records: Range<u64>) -> Result {
        Ok(records.try_for_each(|record| self.table.put(key(record), record.to_le_bytes()))?)
    }

    /// Inserts the first `records` in the order of their keys, which leaves a B+-tree at its densest.
    fn load(&self, records: u64) -> Result {
        let mut keys: Vec<_> = (0..records).map(|record| u64::from_be_bytes(key(record))).collect();
        keys.sort_unstable();
        let row = |key: &u64| (key.to_be_bytes(), key.to_le_bytes());
        Ok(keys.chunks(1024).try_for_each(|keys| self.table.put_many(keys.iter().map(row)))?)
    }

    /// Looks up `count` of `records` at random, one at a time, and tells how many were there.
    fn get(&self, records: Range<u64>, count: usize) -> Result<usize> {
        let (mut rng, mut found) = (fastrand::Rng::new(), 0);
        for _ in 0..count {
            let len = self.table.get_with(key(rng.u64(records.clone())), <[u8]>::len)?;
            found += usize::from(black_box(len).is_some());
        }
        Ok(found)
    }

    /// The same in batches.
    fn get_many(&self, records: Range<u64>, count: usize) -> Result<usize> {
        let (mut rng, mut found) = (fastrand::Rng::new(), 0);
        for _ in 0..count / BATCH {
            let keys: [_; BATCH] = std::array::from_fn(|_| key(rng.u64(records.clone())));
            self.table.get_many_with(keys, |_, value| found += usize::from(value.is_some()))?;
        }
        Ok(found)
    }

    fn count(&self, counter: Counter) -> Result<u64> {
        Ok(self.db.stats()?.counters.get(counter))
    }
}

fn key(record: u64) -> [u8; 8] {
    record.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()
}

fn in_dram() -> Builder {
    Database::builder().dram(512 * MIB).durability(Durability::Unlogged)
}

/// The millions of operations a second at which `work` does `count` of them, and says so.
fn rate(count: usize, work: impl FnOnce() -> Result<usize>) -> Result<f64> {
    let start = Instant::now();
    assert_eq!(work()?, count);
    Ok(count as f64 / start.elapsed().as_secs_f64() / 1e6)
}

fn fill() -> Result {
    const STRIDE: u64 = 100_000;
    const LOADED: u64 = 5_000_000;
    println!("Inserting {LOADED} records; pages against raw data from the first million on");
    for index in INDEXES {
        let (bench, mut least, mut most) = (Bench::new(&in_dram(), index)?, f64::MAX, 0.0_f64);
        for loaded in (STRIDE..=LOADED).step_by(STRIDE as usize) {
            bench.insert(loaded - STRIDE..loaded)?;
            let ratio = bench.db.stats()?.page_bytes as f64 / (16 * loaded) as f64;
            if loaded >= 1_000_000 {
                (least, most) = (least.min(ratio), most.max(ratio));
            }
        }
        print!("  {index:11} {least:.2} to {most:.2} times");
        for (name, figure) in bench.table.stats()?.figures {
            if name.contains("split") || name.contains("overflow") {
                print!(", {name} {figure}");
            }
        }
        println!();
    }
    Ok(())
}

fn lines() -> Result {
    const LOADED: u64 = 4_000_000;
    const OPERATIONS: usize = 200_000;
    println!("PMem traffic with {LOADED} records in emulated PMem, and 4 MiB of DRAM");
    for index in INDEXES {
        let options = in_dram().pmem_size(512 * MIB).pmem_mode(PmemMode::Emulated);
        let bench = Bench::new(&options, index)?;
        bench.load(LOADED)?;
        let bench = bench.reopen(&options.dram(4 * MIB))?;
        let lines = |records: Range<u64>| -> Result<f64> {
            let before = bench.count(Counter::PmemLinesLoaded)?;
            bench.get(records, OPERATIONS)?;
            Ok((bench.count(Counter::PmemLinesLoaded)? - before) as f64 / OPERATIONS as f64)
        };
        lines(0..LOADED)?;
        let (present, absent) = (lines(0..LOADED)?, lines(LOADED..2 * LOADED)?);
        let cold = bench.count(Counter::PmemHits)? as f64 / (3 * OPERATIONS) as f64;
        bench.insert(LOADED..LOADED + OPERATIONS as u64)?;
        bench.db.checkpoint()?;
        println!(
            "  {index:11} lines for a lookup: {present:.2} if present, {absent:.2} if absent, with \
             {cold:.2} pages from PMem; {:.2} blocks written for an unlogged insert",
            bench.count(Counter::PmemBlocksWritten)? as f64 / OPERATIONS as f64
        );
    }
    Ok(())
}

fn dram() -> Result {
    const COUNT: usize = 1 << 18;
    const ROUNDS: u64 = 7;
    fn insert(bench: &Bench, round: u64) -> Result<usize> {
        let first = RECORDS + round * COUNT as u64;
        bench.insert(first..first + COUNT as u64).map(|()| COUNT)
    }
    let works = [
        ("get", (|bench, _| bench.get(0..RECORDS, COUNT)) as fn(&Bench, u64) -> Result<usize>),
        ("absent", |bench, _| Ok(COUNT - bench.get(RECORDS..2 * RECORDS, COUNT)?)),
        ("get_many", |bench, _| bench.get_many(0..RECORDS, COUNT)),
        ("insert", insert),
    ];
    println!("Millions of operations a second on {RECORDS} records in DRAM, on one thread");
    let mut benches = Vec::new();
    for index in INDEXES {
        let bench = Bench::new(&in_dram(), index)?;
        bench.load(RECORDS)?;
        bench.db.checkpoint()?;
        benches.push(bench);
    }
    for (name, work) in works {
        // The indexes take turns, so that a slow moment of the machine hits all alike.
        let mut rates = INDEXES.map(|_| Vec::new());
        for round in 0..ROUNDS {
            for (bench, rates) in benches.iter().zip(&mut rates) {
                rates.push(rate(COUNT, || work(bench, round))?);
            }
        }
        let medians = rates
            .map(|mut rates| *rates.select_nth_unstable_by(ROUNDS as usize / 2, f64::total_cmp).1);
        print!("  {name:9}");
        for (index, median) in INDEXES.iter().zip(medians) {
            print!("  {index} {median:5.2} ({:.2} x)", median / medians[0]);
        }
        println!();
    }
    Ok(())
}

fn ssd() -> Result {
    const LOADED: u64 = 4_000_000;
    const GETS: usize = 1 << 14;
    println!("Thousands of gets a second on {LOADED} records on SSD, with 8 MiB of DRAM");
    for index in INDEXES {
        let bench = Bench::new(&in_dram(), index)?;
        bench.load(LOADED)?;
        let bench = bench.reopen(&in_dram().dram(8 * MIB))?;
        let single = rate(GETS, || bench.get(0..LOADED, GETS))?;
        let batched = rate(GETS, || bench.get_many(0..LOADED, GETS))?;
        println!(
            "  {index:11} {:.1} one at a time, {:.1} in batches; {:.2} pages read for each",
            single * 1e3,
            batched * 1e3,
            bench.count(Counter::SsdPagesRead)? as f64 / (2 * GETS) as f64
        );
    }
    Ok(())
}
