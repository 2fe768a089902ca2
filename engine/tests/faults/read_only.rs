//! Read-only opens: many at once, after a crash too, and with no file changed.

use tempfile::TempDir;
use tercet::{Builder, Counter, Database, Error, Index, PmemMode};
use tercet_device::FileSystem;
use tercet_device::sim::SimFileSystem;

use crate::child;
use crate::rig::*;

fn reader() -> Builder {
    Database::builder().dram(2 * MIB).read_only(true)
}

#[test]
fn readers_recover_a_killed_database_each_for_itself_and_change_no_file() {
    let mut rng = rng();
    for tier in TIERS {
        let (fs, rows) = (SimFileSystem::new(rng.u64(..)), draw(&mut rng, 0..900));
        // The log's changes are more than the readers' DRAM holds.
        let db = open(&smallest(tier).dram(32 * MIB).log_size(64 * MIB), &fs).unwrap();
        store_in_all(&db, &draw(&mut rng, 0..900));
        db.checkpoint().unwrap();
        store_in_all(&db, &rows);
        let fs = fs.kill();
        let before = read_files(&fs, DIR);

        let readers = [(); 2].map(|()| open(&reader(), &fs).unwrap());
        for db in &readers {
            assert_all_hold(db, &rows);
            assert_sound(db);
            let stats = db.stats().unwrap();
            assert_eq!(
                (stats.pmem_mode, stats.counters.get(Counter::PmemBlocksWritten)),
                (tier, 0)
            );
            assert!(
                tier == Some(PmemMode::Emulated)
                    || stats.counters.get(Counter::SsdPagesWritten) > 64
            );
        }
        readers[0].backup("/backup").unwrap();
        assert_all_hold(&smallest(None).simulated(&fs, false).open("/backup").unwrap(), &rows);
        assert!(matches!(open(&smallest(tier), &fs), Err(Error::Locked(_))));
        readers.into_iter().for_each(|db| db.close().unwrap());
        assert!(read_files(&fs, DIR) == before, "a reader has changed a file");
        assert_all_hold(&open(&smallest(tier), &fs).unwrap(), &rows);
    }
}

#[test]
fn a_reader_refuses_every_change_and_creates_nothing() {
    let fs = SimFileSystem::new(1);
    assert!(matches!(open(&reader(), &fs), Err(Error::NoDatabase(_))));
    assert!(fs.list(DIR.as_ref()).is_err());

    let writer = open(&smallest(None), &fs).unwrap();
    table(&writer, Index::BTree).put("key", "value").unwrap();
    writer.table("empty", Index::BTree).unwrap();
    assert!(matches!(open(&reader(), &fs), Err(Error::Locked(_))));
    writer.close().unwrap();
    assert!(matches!(open(&reader().pmem_size(2 * MIB), &fs), Err(Error::Invalid(_))));

    let db = open(&reader(), &fs).unwrap();
    let table = table(&db, Index::BTree);
    for outcome in [
        table.put("key", "other"),
        table.delete("key"),
        table.delete_range(..),
        table.put_if_absent("new", "").map(drop),
        db.transact(|tx| tx.put(&table, "key", "other")),
        db.table("new", Index::BTree).map(drop),
        db.drop_table(table.name()).map(drop),
        db.open_table("empty").unwrap().bulk_load().map(drop),
        db.checkpoint(),
        db.compact(),
    ] {
        assert!(matches!(outcome, Err(Error::ReadOnly)), "{outcome:?}");
    }
    assert_eq!(db.transact(|tx| tx.get(&table, "key")).unwrap().unwrap(), b"value");
    db.flush().unwrap();
}

#[test]
fn a_copy_of_the_root_that_a_power_cut_has_torn_is_no_damage_to_a_reader() {
    let fs = SimFileSystem::new(1);
    open(&smallest(None), &fs).unwrap().close().unwrap();
    let mut files = read_files(&fs, DIR);
    files.get_mut("root").unwrap()[100] ^= 1;
    write_files(&fs, DIR, &files);
    assert_sound(&open(&reader(), &fs).unwrap());
}

#[test]
fn several_processes_read_at_once() {
    let rows = || draw(&mut fastrand::Rng::with_seed(1), 0..500);
    child::serve(|orders| match *orders {
        ["write", dir] => {
            let db = smallest(Some(PmemMode::Emulated)).open(dir).unwrap();
            store_in_all(&db, &rows());
            db
        }
        ["read", dir] => reader().open(dir).inspect(|db| assert_all_hold(db, &rows())).unwrap(),
        _ => panic!("{orders:?}"),
    });
    let dir = TempDir::new().unwrap();
    child::run(&["write", dir.path().to_str().unwrap()]);
    let before = read_files(&tercet_device::OsFileSystem, &dir);
    let db = reader().open(&dir).unwrap();
    child::run(&["read", dir.path().to_str().unwrap()]);
    assert_all_hold(&db, &rows());
    drop(db);
    assert!(
        read_files(&tercet_device::OsFileSystem, &dir) == before,
        "a reader has changed a file"
    );
}
