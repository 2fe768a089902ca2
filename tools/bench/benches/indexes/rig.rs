//! One table of numbered records with scattered 8-byte keys, in a database of its own.

use std::ops::Range;
use std::time::Instant;

use tempfile::TempDir;
use tercet::{Builder, Counter, Database, Durability, Index, Table};

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A measurement, and its name.
pub type Section = (&'static str, fn() -> Result);

pub const MIB: u64 = 1 << 20;

/// The numbers of records that no table has.
pub const ABSENT: Range<u64> = 1 << 40..1 << 41;

pub fn key(record: u64) -> [u8; 8] {
    fastrand::Rng::with_seed(record).u64(..).to_be_bytes()
}

/// Options with this much DRAM, and no log.
pub fn unlogged(dram: u64) -> Builder {
    Database::builder().dram(dram).durability(Durability::Unlogged)
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

pub struct Bench {
    pub db: Database,
    pub table: Table,
    dir: TempDir,
}

/// What each operation of a run took.
pub struct Cost {
    pub nanos: f64,
    counted: tercet::Counters,
    operations: u64,
}

impl Cost {
    pub fn of(&self, counter: Counter) -> f64 {
        self.counted.get(counter) as f64 / self.operations as f64
    }
}

impl Bench {
    pub fn new(options: &Builder, index: Index) -> Result<Self> {
        let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let db = options.open(&dir)?;
        Ok(Self { table: db.table("table", index)?, db, dir })
    }

    pub fn reopen(self, options: &Builder) -> Result<Self> {
        self.db.close()?;
        let db = options.open(&self.dir)?;
        Ok(Self { table: db.open_table("table")?, db, dir: self.dir })
    }

    pub fn measure(&self, operations: u64, run: impl FnOnce() -> Result) -> Result<Cost> {
        let (before, start) = (self.db.stats()?.counters, Instant::now());
        run()?;
        let nanos = start.elapsed().as_nanos() as f64 / operations as f64;
        Ok(Cost { nanos, counted: self.db.stats()?.counters.since(&before), operations })
    }

    /// Puts records, each by a commit of its own.
    pub fn put(&self, mut records: Range<u64>, value_len: usize) -> Result<Cost> {
        let value = vec![7; value_len];
        self.measure(records.end - records.start, || {
            Ok(records.try_for_each(|record| self.table.put(key(record), &value))?)
        })
    }

    /// Puts records of 16 bytes.
    pub fn insert(&self, records: Range<u64>) -> Result<Cost> {
        self.put(records, 8)
    }

    /// Loads the first `records` in the order of their keys, which leaves a B+-tree at its densest.
    pub fn load(&self, records: u64) -> Result {
        let mut keys: Vec<_> = (0..records).map(|record| u64::from_be_bytes(key(record))).collect();
        keys.sort_unstable();
        let mut load = self.table.bulk_load()?;
        keys.iter().try_for_each(|key| load.push(key.to_be_bytes(), [7; 8]))?;
        Ok(load.finish()?)
    }

    /// Looks up `count` of `records` at random, a `batch` at a time. All must be there, unless they are [`ABSENT`].
    pub fn get(&self, records: Range<u64>, count: u64, batch: u64) -> Result<Cost> {
        let (mut rng, mut found) = (fastrand::Rng::new(), 0);
        let mut draw = || key(rng.u64(records.clone()));
        let cost = self.measure(count, || {
            for _ in 0..count / batch {
                if batch == 1 {
                    found += u64::from(self.table.get_with(draw(), |_| ())?.is_some());
                } else {
                    let keys = (0..batch).map(|_| draw());
                    self.table
                        .get_many_with(keys, |_, value| found += u64::from(value.is_some()))?;
                }
            }
            Ok(())
        })?;
        assert_eq!(found, if records == ABSENT { 0 } else { count });
        Ok(cost)
    }

    /// The same, after as many lookups to warm up.
    pub fn get_warm(&self, records: Range<u64>, count: u64, batch: u64) -> Result<Cost> {
        self.get(records.clone(), count, batch).and_then(|_| self.get(records, count, batch))
    }

    pub fn count(&self, counter: Counter) -> Result<u64> {
        Ok(self.db.stats()?.counters.get(counter))
    }

    pub fn page_bytes(&self) -> Result<u64> {
        Ok(self.db.stats()?.page_bytes)
    }
}

/// Prints what lookups cost in `records` on SSD, with `dram` bytes of DRAM.
pub fn lookups_over_ssd(indexes: &[Index], records: u64, dram: u64) -> Result {
    println!("{records} records of 16 bytes on SSD, with {} MiB of DRAM", dram / MIB);
    for &index in indexes {
        let bench = Bench::new(&unlogged(1024 * MIB), index)?;
        bench.insert(0..records)?;
        let bench = bench.reopen(&unlogged(dram))?;
        bench.get(0..records, 51_200, 64)?;
        print!("  {index:11}");
        for (name, records, batch) in
            [("present", 0..records, 1), ("in batches", 0..records, 64), ("absent", ABSENT, 1)]
        {
            let cost = bench.get_warm(records, 6400, batch)?;
            print!(
                " | {name} {:5.1} µs, {:4.2} reads",
                cost.nanos / 1000.0,
                cost.of(Counter::SsdPagesRead)
            );
        }
        println!();
    }
    Ok(())
}
