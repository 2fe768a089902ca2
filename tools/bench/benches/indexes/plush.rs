//! What Plush costs in writes, reads and space, as counts that do not depend on the machine's speed.

use tercet::{Builder, Counter, Database, Durability, Index, PmemMode};

use crate::rig::{ABSENT, Bench, MIB, Result, Section, key, unlogged};

pub const SECTIONS: &[Section] = &[
    ("pmem", pmem_writes),
    ("ssd", ssd_writes),
    ("reads", ssd_reads),
    ("space", space),
    ("churn", churn),
];

const PAGE: u64 = 16 << 10;
const RECORDS: u64 = 20_000_000;

/// The loads look at their counters after this many records.
const STRIDE: u64 = 100_000;

/// Loads Plush, and then a B+-tree until it has written ten times as much. All of that load would
/// take far longer, and write still more.
fn compare_loads(options: &Builder, counter: Counter, unit: (&str, u64)) -> Result<Bench> {
    let plush = Bench::new(options, Index::Plush)?;
    plush.insert(0..RECORDS)?;
    plush.db.checkpoint()?;
    let written = plush.count(counter)?;
    println!("  Plush: {:.2} {} per insert", (written * unit.1) as f64 / RECORDS as f64, unit.0);

    let (tree, mut loaded) = (Bench::new(options, Index::BTree)?, 0);
    while loaded < RECORDS && tree.count(counter)? < 10 * written {
        tree.insert(loaded..loaded + STRIDE)?;
        loaded += STRIDE;
    }
    println!(
        "  B+-tree: {:.1} times Plush's total, for the first {loaded} records",
        tree.count(counter)? as f64 / written as f64
    );
    Ok(plush)
}

fn pmem_writes() -> Result {
    println!(
        "Loading {RECORDS} records with 32 MiB of DRAM and 1 GiB of emulated PMem, log included"
    );
    let options =
        Database::builder().dram(32 * MIB).pmem_size(1024 * MIB).pmem_mode(PmemMode::Emulated);
    let plush = compare_loads(&options, Counter::PmemBlocksWritten, ("PMem blocks", 1))?;
    println!("  Plush wrote {} pages to SSD", plush.count(Counter::SsdPagesWritten)?);
    Ok(())
}

fn with_tiers(dram: u64, pmem: u64) -> Builder {
    Database::builder().dram(dram).pmem_size(pmem).pmem_mode(PmemMode::Volatile)
}

fn ssd_writes() -> Result {
    println!(
        "Loading {RECORDS} records with 8 MiB of DRAM and 24 MiB of volatile PMem, log excluded"
    );
    let options =
        with_tiers(8 * MIB, 24 * MIB).durability(Durability::Buffered).log_size(192 * MIB);
    compare_loads(&options, Counter::SsdPagesWritten, ("SSD bytes", PAGE)).map(drop)
}

fn ssd_reads() -> Result {
    const LOOKUPS: u64 = 25_000;
    let mut bench = Bench::new(&unlogged(256 * MIB), Index::Plush)?;
    bench.insert(0..RECORDS)?;
    let data = bench.page_bytes()?;
    println!("SSD reads for a lookup in {} MiB of pages, the page map's included", data / MIB);

    for (times, sixths_in_dram) in [(10, 6), (7, 6), (10, 1), (7, 1)] {
        let (dram, pmem) =
            (data / times / 6 * sixths_in_dram, data / times / 6 * (6 - sixths_in_dram));
        bench = bench.reopen(&with_tiers(dram, pmem))?;
        let reads_per_lookup = |records| -> Result<f64> {
            let cost = bench.get_warm(records, LOOKUPS, 1)?;
            Ok(cost.of(Counter::SsdPagesRead) + cost.of(Counter::MapBlocksRead))
        };
        let (present, absent) = (reads_per_lookup(0..RECORDS)?, reads_per_lookup(ABSENT)?);
        println!(
            "  {times} times {} MiB of DRAM and {} MiB of PMem: {present:.2} if present, {absent:.2} if absent",
            dram / MIB,
            pmem / MIB
        );
    }
    Ok(())
}

fn space() -> Result {
    println!("Pages in use against raw data, every {STRIDE} records");
    let bench = Bench::new(&unlogged(1024 * MIB), Index::Plush)?;
    let mut worst = (0.0, 0);
    for loaded in (STRIDE..=100_000_000).step_by(STRIDE as usize) {
        bench.insert(loaded - STRIDE..loaded)?;
        let ratio = bench.page_bytes()? as f64 / (16 * loaded) as f64;
        if loaded >= 10_000_000 && ratio > worst.0 {
            worst = (ratio, loaded);
        }
    }
    let levels = bench.table.inspect()?.records_per_level;
    println!(
        "  from 10 to 100 million: at most {:.2} times, at {} records; levels {levels:?}",
        worst.0, worst.1
    );
    Ok(())
}

fn churn() -> Result {
    const THREADS: u64 = 4;
    println!("KiB of pages and levels after each quarter of a run on {THREADS} threads");
    let patterns =
        [("one key", 1, false), ("4,000 keys", 4000, false), ("churn of 100,000", u64::MAX, true)];
    for ((name, keys, deletes), (value_len, writes)) in patterns
        .into_iter()
        .flat_map(|pattern| [(pattern, (8, 400_000)), (pattern, (1000, 100_000))])
    {
        let bench = Bench::new(&unlogged(256 * MIB), Index::Plush)?;
        // Lengths vary, as a value of the same length is overwritten in place.
        let (table, value) = (&bench.table, &vec![0; value_len]);
        let write = move |number: u64| {
            table.put(key(number % keys), &value[fastrand::usize(..8)..])?;
            number
                .checked_sub(100_000)
                .filter(|_| deletes)
                .map_or(Ok(()), |old| table.delete(key(old)))
        };
        print!("  {name}, values of {value_len} bytes:");
        for quarter in 0..4 {
            std::thread::scope(|scope| {
                let numbers = move |thread| {
                    (quarter * writes..(quarter + 1) * writes)
                        .map(move |number| number * THREADS + thread)
                };
                let threads: Vec<_> = (0..THREADS)
                    .map(|thread| scope.spawn(move || numbers(thread).try_for_each(write)))
                    .collect();
                threads.into_iter().try_for_each(|thread| {
                    thread.join().map_err(|_| "a thread panicked")?.map_err(Into::into)
                }) as Result
            })?;
            print!(" {} ({})", bench.page_bytes()? >> 10, table.inspect()?.records_per_level.len());
        }
        println!();
    }
    Ok(())
}
