//! 128 MiB of rows over 8 MiB of DRAM and a middle tier of 32 MiB, and which tier serves the reads.
//!
//! `cargo run --release -p tercet --example larger_than_pmem`
//!
//! The middle tier is a file in the database's directory. On a DAX file system it is persistent memory,
//! and anywhere else a cache.

use tercet::{Counter, Database, Index};

const ROWS: u64 = 128 << 10;
const READS: u64 = 20_000;

fn value_of(row: u64) -> [u8; 1024] {
    [row as u8; _]
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Database::builder()
        .dram(8 << 20)
        .pmem(dir.path().join("pmem"), 32 << 20)
        .open(dir.path())?;
    let table = db.table("rows", Index::BTree)?;

    let mut load = table.bulk_load()?;
    (0..ROWS).try_for_each(|row| load.push(row.to_be_bytes(), value_of(row)))?;
    load.finish()?;
    let stats = db.stats()?;
    let mode = stats.pmem_mode.ok_or("there is no middle tier")?;
    println!("{} MiB of pages; the middle tier is {mode}", stats.page_bytes >> 20);

    for (rows, name) in [(ROWS / 32, "4 MiB"), (ROWS / 6, "21 MiB"), (ROWS, "128 MiB")] {
        let before = db.stats()?.counters;
        for _ in 0..READS / 50 {
            // Rows that are asked for together are read from SSD together.
            let wanted = [(); 50].map(|()| fastrand::u64(..rows));
            table.get_many_with(wanted.map(u64::to_be_bytes), |index, value| {
                assert_eq!(value, Some(&value_of(wanted[index])[..]));
            })?;
        }
        let counted = db.stats()?.counters.since(&before);
        let [pmem, ssd] =
            [Counter::PmemHits, Counter::SsdPagesRead].map(|counter| counted.get(counter));
        println!("{READS} reads within {name:>7}: {pmem:>5} pages from PMem, {ssd:>5} from SSD");
    }
    Ok(())
}
