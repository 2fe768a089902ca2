//! What SPTree costs beside the B+-tree, on one thread and with scattered 8-byte keys.

use tercet::{Counter, Database, Index, PmemMode};

use crate::rig::{ABSENT, Bench, MIB, Result, Section, key, lookups_over_ssd, unlogged};

pub const SECTIONS: &[Section] = &[
    ("pmem", || over_pmem(8)),
    ("larger", || over_pmem(100).and_then(|()| over_pmem(1000))),
    ("ssd", || lookups_over_ssd(&INDEXES, 5 * DRAM / 16, DRAM)),
    ("dram", in_dram),
];

const DRAM: u64 = 16 * MIB;
const INDEXES: [Index; 2] = [Index::SpTree, Index::BTree];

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
            let [absent, present] =
                [ABSENT, 0..records].map(|records| bench.get_warm(records, 200_000, 1));
            let (absent, present) = (absent?, present?);
            println!(
                "    {index:6} {:3} MiB | insert {:5.2} blocks so far, {:5.2} lately, {:4.0} ns \
                 | absent {:4.0} ns, {:4.2} lines | present {:4.0} ns, {:4.2} lines",
                stats.page_bytes / MIB,
                stats.counters.get(Counter::PmemBlocksWritten) as f64 / records as f64,
                put.of(Counter::PmemBlocksWritten),
                put.nanos,
                absent.nanos,
                absent.of(Counter::PmemLinesLoaded),
                present.nanos,
                present.of(Counter::PmemLinesLoaded),
            );
        }
        loaded = records;
    }
    Ok(())
}

fn in_dram() -> Result {
    const RECORDS: u64 = 5_000_000;
    const SCANS: u64 = 100_000;
    println!("Nanoseconds with {RECORDS} records of 16 bytes in DRAM, and no log");
    for index in INDEXES {
        let bench = Bench::new(&unlogged(512 * MIB), index)?;
        let get = |records, batch| bench.get_warm(records, 1_280_000, batch);
        let scan = |start: u64, rows: usize| -> Result {
            let mut rows = bench.table.range(key(start)..).take(rows);
            Ok(rows.try_for_each(|row| row.map(drop))?)
        };
        let ascending = bench.db.table("ascending", index)?;
        let append = |record: u64| ascending.put(record.to_be_bytes(), [7; 8]);
        let costs = [
            ("insert", bench.put(0..RECORDS, 8)?),
            ("absent", get(ABSENT, 1)?),
            ("present", get(0..RECORDS, 1)?),
            ("in batches", get(0..RECORDS, 64)?),
            ("scan of 50", bench.measure(SCANS, || (0..SCANS).try_for_each(|at| scan(at, 50)))?),
            ("overwrite", bench.put(0..RECORDS / 2, 8)?),
            ("append", bench.measure(RECORDS, || Ok((0..RECORDS).try_for_each(append)?))?),
        ];
        let costs = costs.map(|(name, cost)| format!("{name} {:4.0}", cost.nanos));
        println!("  {index:6} {}", costs.join(" | "));
    }
    Ok(())
}
