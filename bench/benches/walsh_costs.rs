//! WALSH against its targets, with Dash beside it.
//!
//! `cargo bench -p tercet-bench --bench walsh_costs -- [pmem] [lookups] [stalls] [ssd] [space] [scale]`
//!
//! `scale` loads 100 million records into 4 GiB of DRAM, and runs only when it is named.

use std::error::Error;
use std::ops::Range;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tercet::{Builder, Counter, Database, Durability, Index, PmemMode, Table};

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const MIB: u64 = 1 << 20;
const MILLION: u64 = 1_000_000;
const INDEXES: [Index; 2] = [Index::Walsh, Index::Dash];

fn main() -> Result {
    let sections = [
        ("pmem", pmem_writes as fn() -> Result),
        ("lookups", lookups),
        ("stalls", stalls),
        ("ssd", ssd_reads),
        ("space", space),
        ("scale", scale),
    ];
    let chosen: Vec<_> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let is_chosen = |name: &str| {
        chosen.iter().any(|chosen| chosen == name) || (chosen.is_empty() && name != "scale")
    };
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

    fn in_dram(dram: u64, index: Index) -> Result<Self> {
        Self::new(&Database::builder().dram(dram).durability(Durability::Unlogged), index)
    }

    /// Inserts 16-byte records with scattered keys, each by a commit of its own.
    fn insert(&self, mut records: Range<u64>) -> Result {
        Ok(records.try_for_each(|record| self.table.put(key(record), record.to_le_bytes()))?)
    }

    fn count(&self, counter: Counter) -> Result<u64> {
        Ok(self.db.stats()?.counters.get(counter))
    }

    /// The nanoseconds for each of so many lookups among `records`, `batch` at a time.
    fn time_lookups(&self, records: Range<u64>, lookups: u64, batch: u64) -> Result<f64> {
        let (mut rng, start, mut found) = (fastrand::Rng::new(), Instant::now(), 0);
        let mut draw = || key(rng.u64(records.clone()));
        for _ in 0..lookups / batch {
            if batch == 1 {
                found += u64::from(self.table.get_with(draw(), |_| ())?.is_some());
            } else {
                let keys = (0..batch).map(|_| draw());
                self.table.get_many_with(keys, |_, value| found += u64::from(value.is_some()))?;
            }
        }
        assert_eq!(found, if records.start == 0 { lookups } else { 0 });
        Ok(start.elapsed().as_nanos() as f64 / lookups as f64)
    }
}

/// Prints the median times of lookups in two tables of so many records. Their rounds alternate, so that
/// both meet the same machine.
fn compare_lookups(tables: [(Index, u64); 2]) -> Result {
    let load = |(index, records)| -> Result<Bench> {
        let bench = Bench::in_dram(768 * MIB + 32 * records, index)?;
        bench.insert(0..records)?;
        bench.db.checkpoint()?;
        Ok(bench)
    };
    let benches = [load(tables[0])?, load(tables[1])?];
    for (name, first, batch) in [("present", 0, 1), ("absent", 1, 1), ("in batches", 0, 64)] {
        let mut rounds = [Vec::new(), Vec::new()];
        for turn in (0..18).map(|turn| turn % 2) {
            let records = first * tables[turn].1..(first + 1) * tables[turn].1;
            benches[turn].time_lookups(records.clone(), 64_000, batch)?;
            rounds[turn].push(benches[turn].time_lookups(records, 128_000, batch)?);
        }
        let [one, other] = rounds.map(|mut rounds| {
            rounds.sort_by(f64::total_cmp);
            rounds[rounds.len() / 2]
        });
        println!("  {name}: {one:.0} and {other:.0} ns, {:.2} times", other / one);
    }
    benches.iter().try_for_each(|bench| match bench.count(Counter::SsdPagesRead)? {
        0 => Ok(()),
        _ => Err("a table did not stay in DRAM".into()),
    })
}

fn key(record: u64) -> [u8; 8] {
    record.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()
}

fn pmem_writes() -> Result {
    const RECORDS: u64 = 10 * MILLION;
    println!("PMem blocks for each of {RECORDS} inserts, log included, with 24 MiB of DRAM");
    let options =
        Database::builder().dram(24 * MIB).pmem_size(768 * MIB).pmem_mode(PmemMode::Emulated);
    let mut blocks = Vec::new();
    for index in INDEXES {
        let bench = Bench::new(&options, index)?;
        bench.insert(0..RECORDS)?;
        bench.db.checkpoint()?;
        let each = bench.count(Counter::PmemBlocksWritten)? as f64 / RECORDS as f64;
        println!(
            "  {index}: {each:.2}, and {} pages to SSD",
            bench.count(Counter::SsdPagesWritten)?
        );
        blocks.push(each);
    }
    println!("  {:.1} times fewer; target: 2", blocks[1] / blocks[0]);
    Ok(())
}

fn lookups() -> Result {
    println!("A lookup among 10 million records in DRAM, in {} and in {}", INDEXES[0], INDEXES[1]);
    compare_lookups(INDEXES.map(|index| (index, 10 * MILLION)))
}

fn scale() -> Result {
    println!("A lookup in DRAM, among 10 and 100 million records; target: at most 1.33 times");
    compare_lookups([10, 100].map(|millions| (Index::Walsh, millions * MILLION)))
}

fn stalls() -> Result {
    const STRETCH: u64 = 4 * MILLION;
    println!(
        "Puts in DRAM, by stretches of {STRETCH}; target: the slowest do not grow with the table"
    );
    for index in INDEXES {
        let bench = Bench::in_dram(1024 * MIB, index)?;
        for first in (0..4).map(|stretch| stretch * STRETCH) {
            let (start, mut slow) = (Instant::now(), Vec::new());
            let mut last = start;
            for record in first..first + STRETCH {
                bench.insert(record..record + 1)?;
                let took = std::mem::replace(&mut last, Instant::now());
                slow.extend(Some(last - took).filter(|&took| took > Duration::from_micros(200)));
            }
            println!(
                "  {index}, to {} million: mean {:.0?}, {} over 200µs, slowest {:.1?}",
                (first + STRETCH) / MILLION,
                start.elapsed() / STRETCH as u32,
                slow.len(),
                slow.iter().max().copied().unwrap_or_default()
            );
        }
    }
    Ok(())
}

fn ssd_reads() -> Result {
    const RECORDS: u64 = 10 * MILLION;
    const LOOKUPS: u64 = 12_800;
    println!("Lookups in {RECORDS} records with 64 MiB of DRAM over SSD");
    for index in INDEXES {
        let Bench { db, dir, .. } = {
            let bench = Bench::in_dram(1024 * MIB, index)?;
            bench.insert(0..RECORDS).map(|()| bench)?
        };
        db.close()?;
        let db = Database::builder().dram(64 * MIB).open(&dir)?;
        let bench = Bench { table: db.open_table("table")?, db, dir };
        bench.time_lookups(0..RECORDS, 4 * LOOKUPS, 64)?;
        print!("  {index}:");
        for (name, records, batch) in [
            ("present", 0..RECORDS, 1),
            ("in batches", 0..RECORDS, 64),
            ("absent", RECORDS..2 * RECORDS, 1),
        ] {
            let before = bench.count(Counter::SsdPagesRead)?;
            let micros = bench.time_lookups(records, LOOKUPS, batch)? / 1000.0;
            let reads = (bench.count(Counter::SsdPagesRead)? - before) as f64 / LOOKUPS as f64;
            print!(" {name} {reads:.2} reads, {micros:.1}µs;");
        }
        println!();
    }
    Ok(())
}

fn space() -> Result {
    println!("Pages in use against raw data: after loading, and after each of three overwrites");
    for (index, value_len) in INDEXES.into_iter().flat_map(|it| [8, 92, 1016].map(|len| (it, len)))
    {
        let (bench, raw) = (Bench::in_dram(512 * MIB, index)?, 32 * MIB);
        let (value, records) = (vec![0; value_len], raw / (8 + value_len as u64));
        print!("  {index}, records of {} bytes:", 8 + value_len);
        for _ in 0..4 {
            (0..records).try_for_each(|record| bench.table.put(key(record), &value))?;
            print!(" {:.2}", bench.db.stats()?.page_bytes as f64 / raw as f64);
        }
        println!();
    }
    Ok(())
}
