//! The classic anomalies, each ruled out on every index.

use tercet::{Database, Error, Index, Table, Transaction};

use crate::rig;

const X: &[u8] = b"key-000x";
const Y: &[u8] = b"key-000y";
const ABSENT: [&[u8]; 2] = [b"new-0001", b"new-0002"];

/// Runs `test` on each index, with a table in which `X` and `Y` are "0".
fn on_each_index(test: impl Fn(&Database, &Table)) {
    let (db, _dir) = rig::database();
    for &index in Index::ALL {
        println!("{index}");
        let table = db.table(index.name(), index).unwrap();
        table.put_many([(X, "0"), (Y, "0")]).unwrap();
        test(&db, &table);
    }
}

fn text(value: tercet::Result<Option<Vec<u8>>>) -> String {
    value.unwrap().map_or("absent".into(), |value| String::from_utf8(value).unwrap())
}

fn assert_second_conflicts(first: Transaction, second: Transaction) {
    first.commit().unwrap();
    assert!(matches!(second.commit(), Err(Error::Conflict)));
}

#[test]
fn no_dirty_reads() {
    on_each_index(|db, table| {
        let writer = db.begin();
        writer.put(table, X, "1").unwrap();
        writer.delete(table, Y).unwrap();
        for value in
            [table.get(X), table.get(Y), db.begin().get(table, X), db.snapshot().get(table, Y)]
        {
            assert_eq!(text(value), "0");
        }
        drop(writer);
        assert_eq!([text(table.get(X)), text(table.get(Y))], ["0", "0"]);
    });
}

#[test]
fn no_lost_updates() {
    on_each_index(|db, table| {
        let [first, second, third] = ["1", "2", "3"].map(|value| {
            let tx = db.begin();
            tx.patch(table, X, 0, value).unwrap();
            tx
        });
        assert_second_conflicts(first, second);
        assert!(matches!(third.commit(), Err(Error::Conflict)));

        let tx = db.begin();
        assert_eq!(text(tx.get(table, X)), "1");
        table.put(X, "single").unwrap();
        tx.put(table, X, "2").unwrap();
        assert!(matches!(tx.commit(), Err(Error::Conflict)));
        assert_eq!(text(table.get(X)), "single");
    });
}

#[test]
fn no_read_skew() {
    on_each_index(|db, table| {
        let reader = db.begin();
        assert_eq!(text(reader.get(table, X)), "0");
        table.put_many([(X, "1"), (Y, "1"), (ABSENT[0], "1")]).unwrap();
        assert_eq!(text(reader.get(table, Y)), "0");
        assert!(
            rig::rows(reader.iter(table))
                .into_iter()
                .eq([X, Y].map(|key| (key.to_vec(), b"0".to_vec())))
        );
        reader.commit().unwrap();
    });
}

#[test]
fn no_write_skew_on_present_or_absent_keys() {
    on_each_index(|db, table| {
        for [a, b] in [[X, Y], ABSENT] {
            let [first, second] = [(a, b), (b, a)].map(|(read, written)| {
                let tx = db.begin();
                tx.get(table, read).unwrap();
                tx.put(table, written, "1").unwrap();
                tx
            });
            assert_second_conflicts(first, second);
        }
    });
}

#[test]
fn no_write_skew_across_indexes() {
    on_each_index(|db, table| {
        let other = &db.table("other", Index::BTree).unwrap();
        let [first, second] = [(table, other), (other, table)].map(|(read, written)| {
            let tx = db.begin();
            tx.get(read, X).unwrap();
            tx.put(written, X, "1").unwrap();
            tx
        });
        assert_second_conflicts(first, second);
    });
}

#[test]
fn no_phantoms_in_a_whole_table_or_an_empty_range() {
    on_each_index(|db, table| {
        let [first, second] = ABSENT.map(|key| {
            let tx = db.begin();
            assert_eq!(tx.iter(table).count(), 2);
            tx.put(table, key, "1").unwrap();
            tx
        });
        assert_second_conflicts(first, second);
        if table.index().is_ordered() {
            let [first, second] = ["p-000001", "p-000002"].map(|key| {
                let tx = db.begin();
                assert!(tx.prefix(table, "p-").next_back().is_none());
                tx.put(table, key, "1").unwrap();
                tx
            });
            assert_second_conflicts(first, second);
        }
    });
}

#[test]
fn a_deleted_row_range_or_table_is_a_conflict() {
    let changes: [fn(&Database, &Table); 3] = [
        |_, table| table.delete(X).unwrap(),
        |_, table| table.delete_range(X..Y).unwrap(),
        |db, _| assert!(db.drop_table("read").unwrap()),
    ];
    let (db, _dir) = rig::database();
    let written = db.table("written", Index::Plush).unwrap();
    for change in changes {
        let table = db.table("read", Index::BTree).unwrap();
        table.put(X, "0").unwrap();
        let (by_key, by_scan) = (db.begin(), db.begin());
        by_key.get(&table, X).unwrap();
        assert_eq!(by_scan.iter(&table).count(), 1);
        change(&db, &table);
        for tx in [by_key, by_scan] {
            tx.put(&written, X, "1").unwrap();
            assert!(matches!(tx.commit(), Err(Error::Conflict)));
        }
    }
}

#[test]
fn what_was_not_read_is_no_conflict() {
    on_each_index(|db, table| {
        let tx = db.begin();
        tx.get(table, X).unwrap();
        if table.index().is_ordered() {
            assert_eq!(tx.iter(table).next().unwrap().unwrap().0, X);
        }
        tx.put(table, Y, "blind").unwrap();
        // Enough keys to touch every lock stripe.
        table
            .put_many(
                (0..100_000_u64).map(|number| (((u64::MAX << 32) + number).to_be_bytes(), "")),
            )
            .unwrap();
        table.put(Y, "1").unwrap();
        tx.commit().unwrap();
        assert_eq!(text(table.get(Y)), "blind");
    });
}

#[test]
fn a_get_never_sees_the_inside_of_a_commit() {
    on_each_index(|db, table| {
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for _ in 0..300 {
                    let detour = std::iter::repeat_n((X, "inside"), 100);
                    table.put_many(detour.chain([(X, "0")])).unwrap();
                    if table.index().is_ordered() {
                        db.transact(|tx| {
                            tx.delete_range(table, ..).and_then(|()| tx.put(table, X, "0"))
                        })
                        .unwrap();
                    }
                }
            });
            while !writer.is_finished() {
                assert_eq!(text(table.get(X)), "0");
            }
        });
    });
}
