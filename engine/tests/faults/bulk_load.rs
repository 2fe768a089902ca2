//! Bulk loads: dense, unlogged, and all or nothing.

use tercet::{Counter, Error, Index};
use tercet_device::sim::SimFileSystem;

use crate::rig::*;

#[test]
fn a_load_of_more_than_dram_is_dense_unlogged_and_seen_only_once_it_is_finished() {
    let mut rng = rng();
    let rows: Model = (0..30_000).map(|number| (key(number), bytes(&mut rng, 200))).collect();
    for index in indexes() {
        let fs = SimFileSystem::new(rng.u64(..));
        let db = open(&smallest(None).dram(4 * MIB), &fs).unwrap();
        let table = table(&db, index);
        let (logged, mut load) =
            (db.stats().unwrap().counters.get(Counter::LogBytes), table.bulk_load().unwrap());
        rows.iter().for_each(|(key, value)| load.push(key, value).unwrap());
        db.checkpoint().unwrap();
        let (before, unfinished) = (db.snapshot(), fs.crash());
        assert_eq!(table.iter().count(), 0);

        load.finish().unwrap();
        let finished = fs.crash();
        assert_eq!((before.iter(&table).count(), before.get(&table, key(0)).unwrap()), (0, None));
        assert_eq!(db.stats().unwrap().counters.get(Counter::LogBytes), logged);
        let size = table.inspect().unwrap().page_bytes as f64 / (rows.len() * 208) as f64;
        assert!(size < if index == Index::BTree { 1.15 } else { 1.5 }, "{size} times the rows");

        for (fs, rows) in [(unfinished, &Model::new()), (finished, &rows)] {
            let db = open(&smallest(None).dram(16 * MIB), &fs).unwrap();
            assert_holds(&db.open_table(table.name()).unwrap(), rows);
            assert_sound(&db);
            assert!(!rows.is_empty() || db.stats().unwrap().page_bytes < 256 * KIB);
        }
    }
}

#[test]
fn a_load_refuses_what_would_lose_rows_and_can_go_on() {
    let db = open(&smallest(None), &SimFileSystem::new(1)).unwrap();
    let table = table(&db, Index::BTree);
    let (mut load, rival) = (table.bulk_load().unwrap(), table.bulk_load().unwrap());
    load.push("", "first").and_then(|()| load.push("b", "second")).unwrap();
    for key in ["a", "b"] {
        assert!(load.push(key, "").unwrap_err().to_string().contains("row 3 of a bulk load"));
    }
    assert!(matches!(load.push([b'z'; 2049], ""), Err(Error::TooLarge { .. })));
    load.push("c", "third").unwrap();

    let saw_none = db.begin();
    saw_none.get(&table, "c").and_then(|_| saw_none.put(&table, "d", "")).unwrap();
    load.finish().unwrap();
    assert!(matches!(saw_none.commit(), Err(Error::Conflict)));
    for outcome in [rival.finish(), table.bulk_load().map(drop)] {
        assert!(outcome.unwrap_err().to_string().contains("needs an empty table"));
    }
    assert_eq!(table.iter().map(|row| row.unwrap().0).collect::<Vec<_>>(), [&b""[..], b"b", b"c"]);

    let mut orphan = db.table("dropped", Index::BTree).unwrap().bulk_load().unwrap();
    db.drop_table("dropped").unwrap();
    assert!(matches!(orphan.push("a", ""), Err(Error::NoSuchTable(_))));
    assert!(matches!(orphan.finish(), Err(Error::NoSuchTable(_))));
    assert_sound(&db);
    assert_eq!(db.check().unwrap().pages, 2);
}
