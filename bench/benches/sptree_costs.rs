//! What SPTree costs beside the B+-tree, on one thread and with scattered 8-byte keys.
//!
//! `cargo bench -p tercet-bench --bench sptree_costs -- [pmem] [larger] [ssd] [dram]`

use std::error::Error;
use std::ops::Range;
use std::time::Instant;

use tempfile::TempDir;
use tercet::{Builder, Counter, Database, Durability, Index, PmemMode, Table};

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const MIB: u64 = 1 << 20;
const DRAM: u64 = 16 * MIB;
const INDEXES: [Index; 2] = [Index::SpTree, Index::BTree];

/// No record has this number or a higher one.
const ABSENT: u64 = 1 << 40;

fn main() -> Result {
    let sections = [
        ("pmem", (|| over_pmem(8)) as fn() -> Result),
        ("larger", || over_pmem(100).and_then(|()| over_pmem(1000))),
        ("ssd", over_ssd),
        ("dram", in_dram),
    ];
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

/// What each operation of a run took: nanoseconds, and events of one counter.
struct Cost {
    nanos: f64,
    events: f64,
}

impl Bench {
    fn new(options: &Builder, index: Index) -> Result<Self> {
        let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let db = options.open(&dir)?;
        Ok(Self { table: db.table("table", index)?, db, dir })
    }

    fn measure(&self, counter: Counter, count: u64, run: impl FnOnce() -> Result) -> Result<Cost> {
        let (before, start) = (self.db.stats()?.counters, Instant::now());
        run()?;
        let nanos = start.elapsed().as_nanos() as f64 / count as f64;
        let events = self.db.stats()?.counters.since(&before).get(counter) as f64 / count as f64;
        Ok(Cost { nanos, events })
    }

    /// Puts records, each by a commit of its own. Counts PMem blocks.
    fn put(&self, mut records: Range<u64>, value_len: usize) -> Result<Cost> {
        let value = vec![7; value_len];
        self.measure(Counter::PmemBlocksWritten, records.end - records.start, || {
            Ok(records.try_for_each(|record| self.table.put(key(record), &value))?)
        })
    }

    /// Looks up so many of `records` at random, a `batch` at a time, after as many to warm up.
    fn get(&self, records: Range<u64>, count: u64, batch: usize, counter: Counter) -> Result<Cost> {
        let run = || -> Result {
            let (mut keys, mut found) = (vec![[0; 8]; batch], 0);
            for _ in 0..count / batch as u64 {
                keys.fill_with(|| key(fastrand::u64(records.clone())));
                found += match &keys[..] {
                    [key] => self.table.get_with(key, |_| ())?.iter().count(),
                    keys => self.table.get_many(keys)?.iter().flatten().count(),
                };
            }
            assert_eq!(found as u64, if records.start < ABSENT { count } else { 0 });
            Ok(())
        };
        run()?;
        self.measure(counter, count, run)
    }
}

fn key(record: u64) -> [u8; 8] {
    fastrand::Rng::with_seed(record).u64(..).to_be_bytes()
}

fn absent() -> Range<u64> {
    ABSENT..2 * ABSENT
}

/// Grows both trees to `times` DRAM in keys and values. At 2.5 times, the pages of 16-byte records
/// are five times DRAM.
fn over_pmem(value_len: usize) -> Result {
    println!(
        "Values of {value_len} bytes, 16 MiB of DRAM, emulated PMem with no delay, log included"
    );
    let options = Database::builder().dram(DRAM).pmem_size(512 * MIB).pmem_mode(PmemMode::Emulated);
    let benches = [Bench::new(&options, INDEXES[0])?, Bench::new(&options, INDEXES[1])?];
    let mut loaded = 0;
    for times in [2.5, 5.0] {
        let records = (times * DRAM as f64) as u64 / (8 + value_len as u64);
        println!("  data {times} times DRAM, {records} records");
        for (index, bench) in INDEXES.iter().zip(&benches) {
            let put = bench.put(loaded..records, value_len)?;
            let stats = bench.db.stats()?;
            let [absent, present] = [absent(), 0..records]
                .map(|records| bench.get(records, 200_000, 1, Counter::PmemLinesLoaded));
            let (absent, present) = (absent?, present?);
            println!(
                "    {index:6} {:3} MiB | insert {:5.2} blocks so far, {:5.2} lately, {:4.0} ns \
                 | absent {:4.0} ns, {:4.2} lines | present {:4.0} ns, {:4.2} lines",
                stats.page_bytes / MIB,
                stats.counters.get(Counter::PmemBlocksWritten) as f64 / records as f64,
                put.events,
                put.nanos,
                absent.nanos,
                absent.events,
                present.nanos,
                present.events,
            );
        }
        loaded = records;
    }
    Ok(())
}

fn roomy() -> Builder {
    Database::builder().dram(512 * MIB).durability(Durability::Unlogged)
}

fn over_ssd() -> Result {
    const RECORDS: u64 = 5 * DRAM / 16;
    println!("{RECORDS} records of 16 bytes, five times the 16 MiB of DRAM, and no PMem");
    for index in INDEXES {
        let bench = Bench::new(&roomy(), index)?;
        bench.put(0..RECORDS, 8)?;
        bench.db.close()?;
        let db = Database::builder().dram(DRAM).open(&bench.dir)?;
        let bench = Bench { table: db.open_table("table")?, db, dir: bench.dir };
        print!("  {index:6}");
        for (name, records, batch) in
            [("absent", absent(), 1), ("present", 0..RECORDS, 1), ("in batches", 0..RECORDS, 64)]
        {
            let cost = bench.get(records, 12_800, batch, Counter::SsdPagesRead)?;
            print!(" | {name} {:6.0} ns, {:4.2} reads", cost.nanos, cost.events);
        }
        println!();
    }
    Ok(())
}

fn in_dram() -> Result {
    const RECORDS: u64 = 5_000_000;
    const SCANS: u64 = 100_000;
    println!("Nanoseconds with {RECORDS} records of 16 bytes in DRAM, and no log");
    for index in INDEXES {
        let (bench, any) = (Bench::new(&roomy(), index)?, Counter::SwizzledHits);
        let get = |records, batch| bench.get(records, 1_280_000, batch, any);
        let scan = |start: u64, rows: usize| -> Result {
            let mut rows = bench.table.range(key(start)..).take(rows);
            Ok(rows.try_for_each(|row| row.map(drop))?)
        };
        let ascending = bench.db.table("ascending", index)?;
        let append = |record: u64| ascending.put(record.to_be_bytes(), [7; 8]);
        let costs = [
            ("insert", bench.put(0..RECORDS, 8)?),
            ("absent", get(absent(), 1)?),
            ("present", get(0..RECORDS, 1)?),
            ("in batches", get(0..RECORDS, 64)?),
            (
                "scan of 50",
                bench.measure(any, SCANS, || (0..SCANS).try_for_each(|at| scan(at, 50)))?,
            ),
            ("overwrite", bench.put(0..RECORDS / 2, 8)?),
            ("append", bench.measure(any, RECORDS, || Ok((0..RECORDS).try_for_each(append)?))?),
        ];
        let costs = costs.map(|(name, cost)| format!("{name} {:4.0}", cost.nanos));
        println!("  {index:6} {}", costs.join(" | "));
    }
    Ok(())
}
