//! WALSH against its targets, with Dash beside it.

use std::time::{Duration, Instant};

use tercet::{Counter, Database, Index, PmemMode};

use crate::rig::{ABSENT, Bench, MIB, Result, Section, key, lookups_over_ssd, median, unlogged};

pub const SECTIONS: &[Section] = &[
    ("pmem", pmem_writes),
    ("lookups", lookups),
    ("stalls", stalls),
    ("ssd", || lookups_over_ssd(&INDEXES, 10 * MILLION, 64 * MIB)),
    ("space", space),
    ("scale", scale),
];

const MILLION: u64 = 1_000_000;
const INDEXES: [Index; 2] = [Index::Walsh, Index::Dash];

/// Prints the median times of lookups in two tables of so many records. Their rounds alternate, so that
/// both meet the same machine.
fn compare_lookups(tables: [(Index, u64); 2]) -> Result {
    let load = |(index, records)| -> Result<Bench> {
        let bench = Bench::new(&unlogged(768 * MIB + 32 * records), index)?;
        bench.insert(0..records)?;
        bench.db.checkpoint()?;
        Ok(bench)
    };
    let benches = [load(tables[0])?, load(tables[1])?];
    for (name, is_present, batch) in
        [("present", true, 1), ("absent", false, 1), ("in batches", true, 64)]
    {
        let mut rounds = [Vec::new(), Vec::new()];
        for turn in (0..18).map(|turn| turn % 2) {
            let records = if is_present { 0..tables[turn].1 } else { ABSENT };
            rounds[turn].push(benches[turn].get_warm(records, 128_000, batch)?.nanos);
        }
        let [one, other] = rounds.map(median);
        println!("  {name}: {one:.0} and {other:.0} ns, {:.2} times", other / one);
    }
    benches.iter().try_for_each(|bench| match bench.count(Counter::SsdPagesRead)? {
        0 => Ok(()),
        _ => Err("a table did not stay in DRAM".into()),
    })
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
        let bench = Bench::new(&unlogged(1024 * MIB), index)?;
        for first in (0..4).map(|stretch| stretch * STRETCH) {
            let (start, mut slow) = (Instant::now(), Vec::new());
            let mut last = start;
            for record in first..first + STRETCH {
                bench.table.put(key(record), [7; 8])?;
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

fn space() -> Result {
    println!("Pages in use against raw data: after loading, and after each of three overwrites");
    for (index, value_len) in INDEXES.into_iter().flat_map(|it| [8, 92, 1016].map(|len| (it, len)))
    {
        let (bench, raw) = (Bench::new(&unlogged(512 * MIB), index)?, 32 * MIB);
        let records = raw / (8 + value_len as u64);
        print!("  {index}, records of {} bytes:", 8 + value_len);
        for _ in 0..4 {
            bench.put(0..records, value_len)?;
            print!(" {:.2}", bench.page_bytes()? as f64 / raw as f64);
        }
        println!();
    }
    Ok(())
}
