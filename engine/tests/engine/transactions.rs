//! A transaction's own view, its limits, and its progress under contention.

use std::ops::RangeBounds;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use tempfile::TempDir;
use tercet::{Database, Durability, Error, Index, Table, Transaction};

use crate::model::{assert_range, bounds};
use crate::rig::{self, MIB, Model, problem};

fn number(tx: &Transaction, table: &Table, key: u64) -> tercet::Result<u64> {
    Ok(tx
        .get_with(table, key.to_be_bytes(), |value| u64::from_le_bytes(value.try_into().unwrap()))?
        .unwrap_or(0))
}

fn increment(tx: &Transaction, table: &Table, key: u64) -> tercet::Result<()> {
    tx.put(table, key.to_be_bytes(), (number(tx, table, key)? + 1).to_le_bytes())
}

#[test]
fn a_transaction_sees_its_own_writes_and_commits_or_forgets_them_all() {
    const KEYS: u64 = 3000;
    let ((db, _dir), mut rng) = (rig::database(), rig::rng());
    for &index in Index::ALL {
        let (table, mut committed) = (db.table(index.name(), index).unwrap(), Model::new());
        for round in 0..40 {
            let (tx, mut model) = (db.begin(), committed.clone());
            for _ in 0..if round % 10 == 0 { 4000 } else { rng.usize(..60) } {
                let (key, value) =
                    (rig::key(index, rng.u64(..KEYS)), vec![rng.u8(..); rng.usize(..40)]);
                match rng.u32(..100) {
                    0..50 => tx
                        .put(&table, &key, &value)
                        .map(|()| drop(model.insert(key, value)))
                        .unwrap(),
                    50..60 => tx.delete(&table, &key).map(|()| drop(model.remove(&key))).unwrap(),
                    60..80 => {
                        let (offset, byte) = (rng.usize(..20), rng.u8(..));
                        let target = model
                            .get_mut(&key)
                            .map(|value| value.get_mut(offset).map(|old| *old = byte));
                        let outcome = tx.patch(&table, &key, offset, [byte]);
                        assert_eq!(
                            outcome.ok(),
                            target.map_or(Some(false), |fits| fits.map(|()| true))
                        );
                    }
                    80..90 if index.is_ordered() => {
                        let range = bounds(index, &mut rng, KEYS);
                        assert_range(tx.range(&table, range.clone()), &model, &range, &mut rng);
                        if rng.u8(..8) == 0 {
                            tx.delete_range(&table, range.clone()).unwrap();
                            model.retain(|key, _| !range.contains(key));
                        }
                    }
                    _ => assert_eq!(tx.get(&table, &key).unwrap().as_ref(), model.get(&key)),
                }
            }
            assert!(rig::rows(tx.iter(&table)) == model);
            if rng.u8(..4) > 0 {
                tx.commit().unwrap();
                committed = model;
            }
            assert!(rig::rows(table.iter()) == committed);
        }
    }
}

#[test]
fn an_iterator_follows_its_transactions_writes() {
    let (db, _dir) = rig::database();
    let table = db.table("table", Index::BTree).unwrap();
    table.put_many(["a", "c", "e"].map(|key| (key, ""))).unwrap();
    let tx = db.begin();
    let mut keys = tx.iter(&table).map(|row| String::from_utf8(row.unwrap().0).unwrap());
    assert_eq!(keys.next().unwrap(), "a");
    tx.put(&table, "b", "").unwrap();
    tx.delete(&table, "c").unwrap();
    assert_eq!(keys.collect::<Vec<_>>(), ["b", "e"]);
}

#[test]
fn eight_threads_on_one_key_all_finish() {
    for (&index, durability) in
        Index::ALL.iter().zip([Durability::Sync, Durability::Buffered].into_iter().cycle())
    {
        let dir = TempDir::new().unwrap();
        let db = Database::builder().durability(durability).open(&dir).unwrap();
        let (table, rounds) = (
            db.table("table", index).unwrap(),
            if durability == Durability::Sync { 100 } else { 5000 },
        );
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    (0..rounds).for_each(|_| db.transact(|tx| increment(tx, &table, 0)).unwrap())
                });
            }
        });
        assert_eq!(number(&db.begin(), &table, 0).unwrap(), 8 * rounds);
    }
}

#[test]
fn a_long_transaction_finishes_beside_short_ones() {
    const KEYS: u64 = 20_000;
    let (db, _dir) = rig::database();
    let table = db.table("table", Index::BTree).unwrap();
    let (done, short) = (AtomicBool::new(false), AtomicU64::new(0));
    let long = std::thread::scope(|scope| {
        for thread in 0..4 {
            let (db, table, done, short) = (&db, &table, &done, &short);
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    match thread {
                        0 => table.put(KEYS.to_be_bytes(), 0_u64.to_le_bytes()).unwrap(),
                        _ => db
                            .transact(|tx| increment(tx, table, 0))
                            .map(|()| _ = short.fetch_add(1, SeqCst))
                            .unwrap(),
                    }
                }
            });
        }
        while short.load(SeqCst) == 0 {
            std::thread::yield_now();
        }
        let long = (0..3).try_for_each(|_| {
            db.transact(|tx| (0..=KEYS).try_for_each(|key| increment(tx, &table, key)))
        });
        done.store(true, SeqCst);
        long
    });
    long.unwrap();
    assert_eq!(
        [0, 1].map(|key| number(&db.begin(), &table, key).unwrap()),
        [short.into_inner() + 3, 3]
    );
}

#[test]
fn one_thread_never_blocks_itself() {
    let (db, _dir) = rig::database();
    let table = db.table("table", Index::BTree).unwrap();
    let self_defeating = db.transact(|tx| {
        increment(tx, &table, 0)?;
        db.transact(|inner| increment(inner, &table, 0))?;
        table.get_with(0_u64.to_be_bytes(), |_| table.put("in a callback", ""))?.transpose()?;
        table.iter().try_for_each(|row| table.put(row?.0, 7_u64.to_le_bytes()))
    });
    assert!(matches!(self_defeating, Err(Error::Conflict)));

    let tx = db.begin();
    db.checkpoint().unwrap();
    drop(db);
    increment(&tx, &table, 0).unwrap();
    tx.commit().unwrap();
    assert_eq!(table.get(0_u64.to_be_bytes()).unwrap().unwrap(), 8_u64.to_le_bytes());
}

#[test]
fn work_that_fails_or_panics_leaves_nothing() {
    #[derive(Debug, PartialEq)]
    enum Own {
        Overdrawn,
        Engine,
    }
    impl From<Error> for Own {
        fn from(_: Error) -> Self {
            Self::Engine
        }
    }
    let (db, _dir) = rig::database();
    let table = db.table("table", Index::BTree).unwrap();
    let failed =
        db.try_transact::<(), _>(|tx| Err(increment(tx, &table, 0).map(|()| Own::Overdrawn)?));
    assert_eq!(failed, Err(Own::Overdrawn));
    let panicking = || {
        db.transact(|tx| {
            increment(tx, &table, 0)
                .and_then(|()| tx.get_with(&table, [0; 8], |_| panic!("on purpose")))
        })
    };
    assert!(catch_unwind(AssertUnwindSafe(panicking)).is_err());

    assert_eq!((table.iter().count(), db.stats().unwrap().open_views), (0, 0));
    table.put("key", "value").unwrap();
    assert!(
        problem(rig::database().0.begin().put(&table, "key", "")).contains("another open database")
    );
}

#[test]
fn the_call_that_crosses_the_size_limit_fails_and_the_rest_commits() {
    let dir = TempDir::new().unwrap();
    let db = Database::builder().transaction_limit(MIB).open(&dir).unwrap();
    let (table, tx) = (db.table("table", Index::BTree).unwrap(), db.begin());
    let fitting =
        (0_u64..).take_while(|key| tx.put(&table, key.to_be_bytes(), [0; 1000]).is_ok()).count();
    assert_eq!(fitting, 1024);
    assert!(
        problem(tx.put(&table, "more", "")).contains("limit of 1048576 bytes in a transaction")
    );
    tx.commit().unwrap();
    assert_eq!(table.iter().count(), fitting);
}

#[test]
fn a_batch_of_gets_shows_own_writes_and_its_keys_count_as_read() {
    let (db, _dir) = rig::database();
    let key = |number: u64| number.to_be_bytes();
    for &index in Index::ALL {
        let table = db.table(index.name(), index).unwrap();
        table.put_many((0..100).map(|number| (key(number), "stored"))).unwrap();
        let (tx, mut seen) = (db.begin(), Vec::new());
        tx.put(&table, key(1), "own").unwrap();
        tx.delete(&table, key(2)).unwrap();
        table.put(key(4), "later").unwrap();
        tx.get_many_with(&table, [0, 1, 2, 3, 4, 100].map(key), |position, value| {
            seen.push(value.map(|value| String::from_utf8(value.to_vec()).unwrap()));
            if position == 0 {
                tx.put(&table, key(3), "meanwhile").unwrap();
            }
        })
        .unwrap();
        let expected = [Some("stored"), Some("own"), None, Some("meanwhile"), Some("stored"), None];
        assert!(seen.iter().map(Option::as_deref).eq(expected), "{index}: {seen:?}");

        for (changed, conflicts) in [(70, true), (100, true), (5, false)] {
            let tx = db.begin();
            tx.get_many(&table, (6..=100).map(key)).unwrap();
            tx.put(&table, key(0), "own").unwrap();
            table.put(key(changed), "later").unwrap();
            assert_eq!(
                matches!(tx.commit(), Err(Error::Conflict)),
                conflicts,
                "{index}: {changed}"
            );
        }
    }
}

/// A transaction remembers some of the values that it reads, up to limits of length and number.
#[test]
fn what_was_read_whole_or_in_part_is_patched_and_kept_for_snapshots() {
    let ((db, _dir), mut rng) = (rig::database(), rig::rng());
    for &index in Index::ALL {
        let (table, mut model) = (db.table(index.name(), index).unwrap(), Model::new());
        for keys in [3, 40, 1000, 3, 1000] {
            let (snapshot, before, tx) = (db.snapshot(), model.clone(), db.begin());
            let keys: Vec<_> = (0..keys).map(|_| rig::key(index, rng.u64(..600))).collect();
            for key in &keys {
                let end = [0, 1, 1024, usize::MAX][rng.usize(..4)];
                let part = before.get(key).map(|value| value[..end.min(value.len())].to_vec());
                assert_eq!(tx.get_part(&table, key, ..end).unwrap(), part);
            }
            for key in keys {
                if let Some(last) = model.get_mut(&key).and_then(|value| value.last_mut()) {
                    *last = rng.u8(..);
                    let value = &model[&key];
                    assert!(
                        tx.patch(&table, &key, value.len() - 1, &value[value.len() - 1..]).unwrap()
                    );
                } else {
                    let value = vec![rng.u8(..); [0, 1, 2, 1024, 1025][rng.usize(..5)]];
                    tx.put(&table, &key, &value).unwrap();
                    model.insert(key.clone(), value);
                }
                assert_eq!(tx.get(&table, &key).unwrap().as_ref(), model.get(&key));
            }
            tx.commit().unwrap();
            assert!(rig::rows(snapshot.iter(&table)) == before && rig::rows(table.iter()) == model);
        }
    }
}

#[test]
fn a_transaction_is_as_durable_as_its_most_durable_handle() {
    use tercet::Durability::{Buffered, Sync, Unlogged};
    let fs = tercet_device::sim::SimFileSystem::new(1);
    let db = crate::rig::tiny(None).simulated(&fs, false).open("/db").unwrap();
    let table = db.table("table", Index::BTree).unwrap();
    for (handles, chosen, expected) in [
        ([Sync, Buffered], None, (true, 1)),
        ([Unlogged, Sync], None, (true, 1)),
        ([Buffered, Unlogged], None, (true, 0)),
        ([Sync, Sync], Some(Buffered), (true, 0)),
        ([Unlogged, Unlogged], None, (false, 0)),
    ] {
        let (before, tx) = (db.stats().unwrap().counters, db.begin());
        chosen.inspect(|&durability| tx.set_durability(durability));
        handles.iter().for_each(|&it| tx.put(&table.with_durability(it), "key", "").unwrap());
        assert!(tx.contains_key(&table, "key").unwrap() && !table.contains_key("other").unwrap());
        tx.commit().unwrap();
        let counted = db.stats().unwrap().counters.since(&before);
        let [bytes, syncs] =
            [tercet::Counter::LogBytes, tercet::Counter::LogSyncs].map(|it| counted.get(it));
        assert_eq!((bytes > 0, syncs), expected, "{handles:?}");
    }
}
