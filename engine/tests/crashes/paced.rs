//! A process is killed when a paced commit is in the log, but not yet durable. The next one replays it
//! with checkpoints in between, and loses power. Random lives seldom get there.

use tercet::{Builder, Database, Durability, Index, PmemMode, Table};
use tercet_device::sim::SimFileSystem;

fn open(options: &Builder, fs: &SimFileSystem) -> (Database, Table) {
    let db = options.clone().simulated(fs, false).open("/db").unwrap();
    let table = db.table("table", Index::BTree).unwrap();
    (db, table)
}

/// Runs the story with the log on SSD and on PMem, on copies of the empty file system `blank`.
pub fn survive(blank: &SimFileSystem) {
    let plain =
        Database::builder().dram(2 << 20).log_size(1 << 20).durability(Durability::Buffered);
    for options in [plain.clone(), plain.pmem_size(2 << 20).pmem_mode(PmemMode::Dax)] {
        let full = blank.kill();
        full.set_dax(true);
        let (db, table) = open(&options, &full);
        full.set_capacity(Some(full.used() + (5 << 20)));
        let rows =
            (0_u32..).take_while(|row| table.put(row.to_be_bytes(), [7; 2000]).is_ok()).count();
        db.close().unwrap();
        full.set_capacity(Some(full.used()));

        let doomed = || (0..rows as u32).step_by(4);
        let kill_at = |event: u64| {
            let fs = full.kill();
            let (db, table) = open(&options, &fs);
            fs.kill_at(fs.events() + event);
            db.transact(|tx| doomed().try_for_each(|row| tx.delete(&table, row.to_be_bytes())))
                .unwrap();
            fs.take_crash().unwrap_or_else(|| fs.kill())
        };
        let count = |fs: &SimFileSystem| open(&options, fs).1.iter().map(Result::unwrap).count();
        let events: Vec<_> = (0..1024).collect();
        let killed =
            kill_at(events.partition_point(|&event| count(&kill_at(event)) == rows) as u64);

        for cut in (0..12).map(|cut| 10 + 20 * cut) {
            let fs = killed.kill();
            fs.crash_at(cut);
            let _recovered = open(&options, &fs);
            let left = count(&fs.take_crash().unwrap_or_else(|| fs.crash()));
            assert!(left == rows || left == rows - doomed().count(), "a paced commit is torn");
        }
    }
}
