//! Compaction: it returns space, and nobody who reads or writes meanwhile can tell.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tempfile::TempDir;
use tercet::{Database, Error, Index};
use tercet_device::sim::SimFileSystem;

use crate::rig::*;

#[test]
fn after_deleting_nineteen_rows_in_twenty_the_files_take_at_most_twice_the_rest() {
    // The map and the page file's reserve take 2 MiB in any database.
    const LIVE: u64 = 4 * MIB;
    let mut rng = rng();
    let value = bytes(&mut rng, 1000);
    for index in indexes() {
        let fs = SimFileSystem::new(rng.u64(..));
        let db =
            open(&smallest(None).dram(128 * MIB).durability(tercet::Durability::Unlogged), &fs)
                .unwrap();
        let (table, numbers) = (table(&db, index), 0..20 * LIVE / 1008);
        numbers.clone().for_each(|number| table.put(key(number), &value).unwrap());
        db.checkpoint().unwrap();
        assert!(disk_usage(&fs) > 20 * LIVE);
        let (kept, deleted): (Vec<_>, Vec<_>) = numbers.partition(|number| number % 20 == 0);
        deleted.into_iter().for_each(|number| table.delete(key(number)).unwrap());

        db.compact().unwrap();
        let files = read_files(&fs, DIR).into_iter().filter(|(name, _)| !name.starts_with("log"));
        let size: u64 = files.map(|(_, contents)| contents.len() as u64).sum();
        assert!(size <= 2 * LIVE, "{size} bytes");
        assert_holds(
            &table,
            &kept.into_iter().map(|number| (key(number), value.clone())).collect(),
        );
        assert_sound(&db);
    }
}

#[test]
fn views_and_handles_from_before_and_after_a_compaction_work_together() {
    let mut rng = rng();
    let fs = SimFileSystem::new(rng.u64(..));
    let db = open(&smallest(None), &fs).unwrap();
    let (first, second) = (draw(&mut rng, 0..200), draw(&mut rng, 0..200));
    store_in_all(&db, &first);
    let (old_handles, snapshot) = (db.tables().unwrap(), db.snapshot());
    let mut iterators: Vec<_> = old_handles.iter().map(|table| table.iter()).collect();
    let halves: Vec<Model> =
        (iterators.iter_mut()).map(|rows| rows.take(100).map(Result::unwrap).collect()).collect();
    let (reading, blind) = (db.begin(), db.begin());
    reading
        .get(&old_handles[0], key(0))
        .and_then(|_| reading.put(&old_handles[0], key(0), "lost"))
        .unwrap();
    blind.put(&old_handles[0], key(0), &first[&key(0)]).unwrap();

    db.compact().unwrap();
    assert!(matches!(reading.commit(), Err(Error::Conflict)));
    blind.commit().unwrap();
    old_handles.iter().for_each(|table| store(table, &second));

    assert_all_hold(&db, &second);
    for table in old_handles.iter().chain(&db.tables().unwrap()) {
        assert!(snapshot.iter(table).map(Result::unwrap).collect::<Model>() == first, "{table:?}");
        assert_eq!(snapshot.get(table, key(7)).unwrap().as_ref(), first.get(&key(7)));
    }
    for (mut rows, rest) in halves.into_iter().zip(iterators) {
        rest.map(Result::unwrap)
            .for_each(|(key, value)| assert!(rows.insert(key, value).is_none()));
        assert!(rows == first);
    }
    drop(snapshot);
    assert_sound(&db);
    assert_all_hold(&open(&smallest(None), &fs.kill()).unwrap(), &second);
}

#[test]
fn no_write_is_lost_while_its_table_is_compacted() {
    const KEYS: u64 = 3000;
    let (mut rng, dir) = (rng(), TempDir::new().unwrap());
    let db = smallest(None).dram(16 * MIB).open(&dir).unwrap();
    for index in indexes() {
        let (table, is_done) = (table(&db, index), AtomicBool::new(false));
        let write = |first: u64, mut rng: fastrand::Rng| {
            let mut model = draw(&mut rng, first..first + KEYS / 2);
            store(&table, &model);
            while !is_done.load(Relaxed) {
                let (key, value) = (key(first + rng.u64(..KEYS)), bytes(&mut rng, 100));
                let old = model.get(&key).cloned();
                assert_eq!(table.get(&key).unwrap(), old);
                match rng.u8(..5) {
                    0 => table.put(&key, &value).unwrap(),
                    1 => db
                        .transact(|tx| tx.get(&table, &key).and(tx.put(&table, &key, &value)))
                        .unwrap(),
                    2 => {
                        table.compare_and_swap(&key, old.as_deref(), Some(&value)).unwrap().unwrap()
                    }
                    3 if old.is_some_and(|old| old.len() == 100) => {
                        assert!(table.patch(&key, 0, &value).unwrap())
                    }
                    _ => {
                        table.delete(&key).unwrap();
                        model.remove(&key);
                        continue;
                    }
                }
                model.insert(key, value);
            }
            model
        };
        let model: Model = std::thread::scope(|scope| {
            let writers = [0, KEYS].map(|first| {
                let (rng, write) = (rng.fork(), &write);
                scope.spawn(move || write(first, rng))
            });
            let outcome = (0..6).try_for_each(|_| db.compact());
            is_done.store(true, Relaxed);
            outcome.unwrap();
            writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
        });
        assert_holds(&table, &model);
        assert_sound(&db);
        db.drop_table(table.name()).unwrap();
    }
}

#[test]
fn a_compaction_can_be_killed_or_lose_power_at_any_point() {
    let mut rng = rng();
    for tier in TIERS {
        let (fs, mut rows) = (SimFileSystem::new(rng.u64(..)), draw(&mut rng, 0..300));
        let db = open(&smallest(tier), &fs).unwrap();
        store_in_all(&db, &rows);
        for key in (0..300).filter(|number| number % 4 != 0).map(key) {
            db.tables().unwrap().iter().for_each(|table| table.delete(&key).unwrap());
            rows.remove(&key);
        }
        db.close().unwrap();
        let start = |fs: &SimFileSystem| (open(&smallest(tier), fs).unwrap(), fs.events());
        let events = {
            let fs = fs.kill();
            let (db, first) = start(&fs);
            db.compact().map(|()| fs.events() - first).unwrap()
        };
        for point in 0..12 {
            let fs = fs.kill();
            let (db, first) = start(&fs);
            let event = first + rng.u64(point * events / 12..(point + 1) * events / 12);
            if rng.bool() {
                fs.kill_at(event)
            } else {
                fs.crash_at(event)
            }
            db.compact().unwrap();
            let db = open(&smallest(tier), &fs.take_crash().unwrap_or_else(|| fs.crash())).unwrap();
            assert_all_hold(&db, &rows);
            assert_sound(&db);
        }
    }
}

#[test]
fn many_short_rows_need_no_more_room_than_their_copy() {
    let fs = SimFileSystem::new(1);
    let db = open(&smallest(None), &fs).unwrap();
    store(&table(&db, Index::BTree), &(0..2000).map(|number| (key(number), key(number))).collect());
    db.checkpoint().unwrap();
    fs.set_capacity(Some(disk_usage(&fs) + MIB));
    db.compact().unwrap();
}

#[test]
fn a_disk_too_full_for_a_copy_is_told_and_loses_nothing() {
    let mut rng = rng();
    let (fs, rows) = (SimFileSystem::new(rng.u64(..)), draw(&mut rng, 0..8000));
    let db: Database = open(&smallest(None), &fs).unwrap();
    let table = table(&db, Index::BTree);
    store(&table, &rows);
    db.compact().unwrap();
    fs.set_capacity(Some(disk_usage(&fs) + 3 * MIB));
    assert!(
        matches!(db.compact(), Err(Error::Io(error)) if error.kind() == ErrorKind::StorageFull)
    );
    assert_holds(&table, &rows);
    assert_sound(&db);
    table.delete_range(key(400)..).and_then(|()| db.compact()).unwrap();
    assert!(disk_usage(&fs) < 4 * MIB, "{} bytes", disk_usage(&fs));
}
