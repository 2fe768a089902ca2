//! Snapshots and iterators keep their moment, within the limit on old versions.

use std::ops::RangeBounds;

use tempfile::TempDir;
use tercet::{Database, Durability, Error, Index};
use tercet_device::sim::SimFileSystem;

use crate::model::{assert_range, bounds};
use crate::rig::{self, MIB, Model, problem};

fn with_history_limit(limit: u64) -> (Database, TempDir) {
    let dir = TempDir::new().unwrap();
    (
        Database::builder()
            .durability(Durability::Buffered)
            .history_limit(limit)
            .open(&dir)
            .unwrap(),
        dir,
    )
}

#[test]
fn snapshots_of_many_ages_each_keep_their_moment() {
    const KEYS: u64 = 4000;
    let ((db, _dir), mut rng) = (rig::database(), rig::rng());
    for &index in Index::ALL {
        let (table, mut model, mut snapshots) =
            (db.table(index.name(), index).unwrap(), Model::new(), Vec::new());
        for _ in 0..40 {
            snapshots.push((db.snapshot(), model.clone(), table.iter()));
            for _ in 0..rng.usize(..2500) {
                let (key, value) =
                    (rig::key(index, rng.u64(..KEYS)), vec![rng.u8(..); rng.usize(..300)]);
                match rng.u32(..500) {
                    0 if index.is_ordered() => {
                        let range = bounds(index, &mut rng, KEYS);
                        table.delete_range(range.clone()).unwrap();
                        model.retain(|key, _| !range.contains(key));
                    }
                    0..100 => table.delete(&key).map(|()| drop(model.remove(&key))).unwrap(),
                    _ => table.put(&key, &value).map(|()| drop(model.insert(key, value))).unwrap(),
                }
            }
            for (snapshot, model, _) in &snapshots {
                let keys: Vec<_> = (0..20).map(|_| rig::key(index, rng.u64(..KEYS))).collect();
                let values = snapshot.get_many(&table, &keys).unwrap();
                assert!(
                    values.iter().map(Option::as_ref).eq(keys.iter().map(|key| model.get(key)))
                );
                if index.is_ordered() {
                    let range = bounds(index, &mut rng, KEYS);
                    assert_range(snapshot.range(&table, range.clone()), model, &range, &mut rng);
                }
            }
            if snapshots.len() > 5 {
                let (snapshot, model, iter) = snapshots.swap_remove(rng.usize(..5));
                assert!(rig::rows(snapshot.iter(&table)) == model && rig::rows(iter) == model);
            }
        }
        assert!(db.stats().unwrap().history.used > 0);
        drop(snapshots);
        assert_eq!(db.stats().unwrap().history.used, 0);
    }
}

#[test]
fn past_the_limit_the_oldest_snapshot_expires_and_writers_go_on() {
    let (db, _dir) = with_history_limit(MIB);
    let table = db.table("table", Index::BTree).unwrap();
    let write = |keys: std::ops::Range<u64>| {
        for key in keys {
            table.put(key.to_be_bytes(), [1; 1000]).unwrap();
            assert!(db.stats().unwrap().history.used <= MIB);
        }
    };
    write(0..2000);
    let (old, tx) = (db.snapshot(), db.begin());
    (0..100).for_each(|_| write(0..50));
    assert_eq!(old.iter(&table).count(), 2000, "a hot key costs one version");
    tx.get(&table, "read").unwrap();
    tx.put(&table, "written", "").unwrap();

    write(0..600);
    let young = db.snapshot();
    write(600..1100);
    assert!(problem(old.get(&table, "key")).contains("limit of 1048576 bytes of old versions"));
    assert!(matches!(old.iter(&table).next(), Some(Err(Error::SnapshotTooOld { .. }))));
    assert!(matches!(tx.commit(), Err(Error::SnapshotTooOld { .. })));
    assert_eq!(young.iter(&table).count(), 2000);

    table.delete_range(..).unwrap();
    assert!(matches!(young.get(&table, "key"), Err(Error::SnapshotTooOld { .. })));
    assert_eq!((table.iter().count(), db.stats().unwrap().history.used), (0, 0));
}

#[test]
fn one_commit_can_replace_nearly_the_limit_under_a_snapshot() {
    let (db, _dir) = with_history_limit(4 * MIB);
    let table = db.table("table", Index::BTree).unwrap();
    let write = |byte| table.put_many((0..300_u32).map(|key| (key.to_be_bytes(), [byte; 10_000])));
    write(1).unwrap();
    let snapshot = db.snapshot();
    write(2).unwrap();
    assert!(snapshot.iter(&table).all(|row| row.unwrap().1 == [1; 10_000]));
}

#[test]
fn a_transaction_runs_again_a_few_times_if_others_make_its_view_expire() {
    let (db, _dir) = with_history_limit(MIB);
    let table = db.table("table", Index::BTree).unwrap();
    let flood = || table.put("long", vec![0; 2 * MIB as usize]).unwrap();
    let flood_from_afar = || std::thread::scope(|scope| drop(scope.spawn(flood)));
    flood();
    // The expiry is met by the last read, or else by the commit.
    for reads_last in [true, false] {
        let runs_with = |floods: usize, flood: &dyn Fn()| {
            let mut runs = 0;
            let outcome = db.transact(|tx| {
                runs += 1;
                tx.get(&table, "key").and_then(|_| tx.put(&table, "other", ""))?;
                (runs <= floods).then(flood);
                reads_last.then(|| tx.get(&table, "last")).transpose()
            });
            assert!(matches!(outcome, Ok(_) | Err(Error::SnapshotTooOld { .. })));
            (runs, outcome.is_ok())
        };
        assert_eq!(runs_with(3, &flood_from_afar), (4, true));
        assert_eq!(runs_with(9, &flood_from_afar), (4, false));
        assert_eq!(runs_with(1, &flood), (1, false));
    }
}

#[test]
fn a_table_far_larger_than_the_limit_can_be_emptied_while_iterating() {
    let (db, _dir) = with_history_limit(MIB);
    for &index in Index::ALL {
        let table = db.table(index.name(), index).unwrap();
        table.put_many((0..8000_u64).map(|key| (key.to_be_bytes(), [1; 1000]))).unwrap();
        assert_eq!(table.iter().map(|row| table.delete(row.unwrap().0).unwrap()).count(), 8000);
        assert_eq!(table.iter().count(), 0);
    }
}

#[test]
fn a_dropped_table_is_gone_at_once_but_for_older_snapshots_and_then_its_pages_are_free() {
    for &index in Index::ALL {
        let fs = SimFileSystem::new(1);
        let db =
            rig::tiny(None).durability(Durability::Sync).simulated(&fs, false).open("/db").unwrap();
        let empty = db.stats().unwrap().page_bytes;
        let table = db.table("table", index).unwrap();
        table.put_many((0..5000_u64).map(|key| (key.to_be_bytes(), [1; 1000]))).unwrap();
        let (snapshot, tx) = (db.snapshot(), db.begin());
        tx.put(&table, [0; 8], "late").unwrap();

        assert_eq!(
            [db.drop_table("table").unwrap(), db.drop_table("table").unwrap()],
            [true, false]
        );
        assert!(matches!(table.get([0; 8]), Err(Error::NoSuchTable(_))));
        assert!(matches!(tx.commit(), Err(Error::NoSuchTable(_))));
        assert_eq!(db.table("table", Index::BTree).unwrap().iter().count(), 0);
        assert_eq!(snapshot.iter(&table).count(), 5000);

        let recovered = rig::tiny(None).simulated(&fs.crash(), false).open("/db").unwrap();
        drop(snapshot);
        for db in [db, recovered] {
            assert_eq!(db.open_table("table").unwrap().iter().count(), 0);
            db.drop_table("table").unwrap();
            assert_eq!(db.stats().unwrap().page_bytes, empty);
        }
    }
}

#[test]
fn a_blind_transaction_commits_after_its_view_has_expired() {
    let (db, _dir) = with_history_limit(MIB);
    let table = db.table("table", Index::BTree).unwrap();
    table.put("large", vec![0; 2 * MIB as usize]).unwrap();
    let tx = db.begin();
    tx.put(&table, "key", "value").unwrap();
    table.delete("large").unwrap();
    let snapshot = db.snapshot();
    tx.commit().unwrap();
    assert_eq!(
        [table.get("key").unwrap().is_some(), snapshot.get(&table, "key").unwrap().is_some()],
        [true, false]
    );
}
