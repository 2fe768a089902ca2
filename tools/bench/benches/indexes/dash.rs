//! What Dash costs in space, PMem traffic and time, beside the B+-tree.

use tercet::{Counter, Index, PmemMode};

use crate::rig::{ABSENT, Bench, Cost, MIB, Result, Section, lookups_over_ssd, median, unlogged};

pub const SECTIONS: &[Section] = &[
    ("fill", fill),
    ("lines", lines),
    ("dram", dram),
    ("ssd", || lookups_over_ssd(&INDEXES, 4_000_000, 8 * MIB)),
];

const INDEXES: [Index; 3] = [Index::BTree, Index::Dash, Index::DashLinear];

fn fill() -> Result {
    const STRIDE: u64 = 100_000;
    const LOADED: u64 = 5_000_000;
    println!("Inserting {LOADED} records; pages against raw data from the first million on");
    for index in INDEXES {
        let (bench, mut least, mut most) =
            (Bench::new(&unlogged(512 * MIB), index)?, f64::MAX, 0.0_f64);
        for loaded in (STRIDE..=LOADED).step_by(STRIDE as usize) {
            bench.insert(loaded - STRIDE..loaded)?;
            let ratio = bench.page_bytes()? as f64 / (16 * loaded) as f64;
            if loaded >= 1_000_000 {
                (least, most) = (least.min(ratio), most.max(ratio));
            }
        }
        print!("  {index:11} {least:.2} to {most:.2} times");
        for (name, figure) in bench.table.inspect()?.figures {
            if name.contains("split") || name.contains("overflow") {
                print!(", {name} {figure}");
            }
        }
        println!();
    }
    Ok(())
}

fn lines() -> Result {
    const RECORDS: u64 = 4_000_000;
    const LOOKUPS: u64 = 200_000;
    println!(
        "PMem lines for a lookup among {RECORDS} records in emulated PMem, with 4 MiB of DRAM"
    );
    for index in INDEXES {
        let options = unlogged(512 * MIB).pmem_size(512 * MIB).pmem_mode(PmemMode::Emulated);
        let bench = Bench::new(&options, index)?;
        bench.load(RECORDS)?;
        let bench = bench.reopen(&options.dram(4 * MIB))?;
        print!("  {index:11}");
        for (name, records) in [("present", 0..RECORDS), ("absent", ABSENT)] {
            let cost = bench.get_warm(records, LOOKUPS, 1)?;
            let [lines, pages] =
                [Counter::PmemLinesLoaded, Counter::PmemHits].map(|it| cost.of(it));
            print!(" | {name} {lines:.2}, with {pages:.2} pages from PMem");
        }
        println!();
    }
    Ok(())
}

fn dram() -> Result {
    const RECORDS: u64 = 10_000_000;
    const COUNT: u64 = 1 << 18;
    type Work = fn(&Bench, u64) -> Result<Cost>;
    let works: [(&str, Work); 4] = [
        ("get", |bench, _| bench.get(0..RECORDS, COUNT, 1)),
        ("absent", |bench, _| bench.get(ABSENT, COUNT, 1)),
        ("get_many", |bench, _| bench.get(0..RECORDS, COUNT, 64)),
        ("insert", |bench, round| {
            bench.insert(RECORDS + round * COUNT..RECORDS + (round + 1) * COUNT)
        }),
    ];
    println!("Millions of operations a second on {RECORDS} records in DRAM, on one thread");
    let mut benches = Vec::new();
    for index in INDEXES {
        let bench = Bench::new(&unlogged(1024 * MIB), index)?;
        bench.load(RECORDS)?;
        bench.db.checkpoint()?;
        benches.push(bench);
    }
    for (name, work) in works {
        // The indexes take turns, so that a slow moment of the machine hits all alike.
        let mut rates = INDEXES.map(|_| Vec::new());
        for round in 0..7 {
            for (bench, rates) in benches.iter().zip(&mut rates) {
                rates.push(1000.0 / work(bench, round)?.nanos);
            }
        }
        let medians = rates.map(median);
        print!("  {name:9}");
        for (index, median) in INDEXES.iter().zip(medians) {
            print!("  {index} {median:5.2} ({:.2} x)", median / medians[0]);
        }
        println!();
    }
    Ok(())
}
