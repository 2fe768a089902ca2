//! A process is killed while it copies a page to PMem. The next one finds the copy whole, though
//! not durable, changes it in place, and makes it the page's home. Random lives seldom get there.

use tercet::{Builder, Counter, Database, Durability, Index, PmemMode, Table};
use tercet_device::sim::SimFileSystem;

/// Rows of which a page holds three or four, and DRAM not all.
const ROWS: u16 = 500;

fn open(options: &Builder, fs: &SimFileSystem) -> (Database, Table) {
    let db = options.clone().simulated(fs, false).open("/db").unwrap();
    let table = db.table("table", Index::BTree).unwrap();
    (db, table)
}

/// Runs the story for kills at a few events, on copies of the empty file system `blank`.
pub fn survive(blank: &SimFileSystem) {
    let (closed, value) = (blank.kill(), [7; 4000]);
    closed.set_dax(true);
    let plain = Database::builder().dram(2 << 20).durability(Durability::Unlogged);
    let with_pmem = plain.clone().pmem_size(8 << 20).pmem_mode(PmemMode::Dax);
    let (db, table) = open(&plain, &closed);
    (0..ROWS).for_each(|row| table.put(row.to_be_bytes(), value).unwrap());
    db.close().unwrap();

    for later in 0..3 {
        let fs = closed.kill();
        let (db, table) = open(&with_pmem, &fs);
        fs.kill_at(fs.events() + later);
        (0..ROWS).for_each(|row| assert!(table.contains_key(row.to_be_bytes()).unwrap()));
        assert!(db.stats().unwrap().counters.get(Counter::PmemAdmissions) > later);

        let fs = fs.take_crash().unwrap();
        let (db, table) = open(&with_pmem, &fs);
        (0..ROWS).for_each(|row| assert!(table.patch(row.to_be_bytes(), 0, [8]).unwrap()));
        db.checkpoint().unwrap();

        let (_db, table) = open(&with_pmem, &fs.crash());
        for row in 0..ROWS {
            let found = table.get(row.to_be_bytes()).unwrap().unwrap();
            assert!(found[0] == 8 && found[1..] == value[1..], "row {row} is wrong");
        }
    }
}
