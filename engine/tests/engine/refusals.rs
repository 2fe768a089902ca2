//! What is refused gets a clear error, and changes nothing.

use std::fs;
use std::time::Duration;

use tempfile::TempDir;
use tercet::{Database, Error, Index, Limit, PmemMode};

use crate::rig::{self, MIB, files, problem};

#[test]
fn bad_options_create_nothing_and_change_nothing() {
    let outer = TempDir::new().unwrap();
    let (old, new, foreign) =
        (outer.path().join("old"), outer.path().join("new"), outer.path().join("thesis.tex"));
    Database::open(&old)
        .unwrap()
        .table("table", Index::BTree)
        .unwrap()
        .put("key", "value")
        .unwrap();
    fs::write(&foreign, "years of work ".repeat(1000)).unwrap();
    let before = files(&old);

    let builder = Database::builder;
    for (options, cause) in [
        (builder().dram(MIB), "at least 2 MiB"),
        (builder().dram(u64::MAX), "past the limit"),
        (builder().dram(4 * MIB).pmem_size(64 << 30), "with that much PMem"),
        (builder().pmem_size(4096), "PMem size of 4096"),
        (builder().pmem_mode(PmemMode::Emulated), "without a PMem size"),
        (
            builder().pmem_size(8 * MIB).pmem_latency(Duration::from_nanos(300)),
            "only in the emulated",
        ),
        (builder().pmem_size(8 * MIB).pmem_mode(PmemMode::Dax), "DAX"),
        (builder().pmem(&foreign, 8 * MIB), "not a Tercet file"),
        (builder().pmem(outer.path().join("no/such/file"), 8 * MIB), "No such file"),
        (builder().log_size(1), "log size of 1"),
        (builder().flush_interval(Duration::ZERO), "flush interval"),
    ] {
        for dir in [&old, &new] {
            let problem = problem(options.open(dir));
            assert!(problem.contains(cause), "{problem}");
        }
        assert!(files(&old) == before && !new.exists(), "{cause}");
    }
    assert!(problem(builder().pmem(old.join("pages"), 8 * MIB).open(&old)).contains("own files"));
    assert!(
        problem(builder().create(false).open(&new)).contains("holds no Tercet database")
            && !new.exists()
    );
    assert_eq!(fs::read_to_string(&foreign).unwrap(), "years of work ".repeat(1000));
}

#[test]
fn a_second_open_is_refused_until_the_first_is_gone() {
    let (db, dir) = rig::database();
    let (table, elsewhere) = (db.table("table", Index::BTree).unwrap(), TempDir::new().unwrap());
    let link = elsewhere.path().join("link");
    std::os::unix::fs::symlink(&dir, &link).unwrap();
    drop(db);
    assert!(
        [dir.path(), &link]
            .iter()
            .all(|path| matches!(Database::open(path), Err(Error::Locked(_))))
    );
    table.put("key", "value").unwrap();
    drop(table);

    let db = Database::open(&link).unwrap();
    let (table, snapshot) = (db.open_table("table").unwrap(), db.snapshot());
    db.close().unwrap();
    assert!(matches!(table.get("key"), Err(Error::Closed)));
    assert!(matches!(snapshot.get(&table, "key"), Err(Error::Closed)));
    assert!(
        Database::open(&dir).unwrap().open_table("table").unwrap().get("key").unwrap().is_some()
    );
}

#[test]
fn a_directory_or_file_that_is_not_ours_is_left_alone() {
    for name in ["notes.txt", "root", "pages"] {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join(name), "x".repeat(10_000)).unwrap();
        let before = files(dir.path());
        assert!(matches!(Database::open(&dir), Err(Error::Foreign { .. })), "{name}");
        assert!(problem(Database::open(dir.path().join(name))).contains("Not a directory"));
        assert!(files(dir.path()) == before);
    }

    let (ours, theirs) = (rig::database().1, rig::database().1);
    for name in ["pages", "map", "log.0", "log.1"] {
        let (path, own) = (ours.path().join(name), fs::read(ours.path().join(name)).unwrap());
        fs::copy(theirs.path().join(name), &path).unwrap();
        let before = files(ours.path());
        assert!(
            problem(Database::open(&ours))
                .contains(&format!("{name}\" belongs to another database"))
        );
        assert!(files(ours.path()) == before);
        fs::write(path, own).unwrap();
    }
    Database::open(&ours).unwrap();
}

#[test]
fn a_call_past_a_limit_names_it_and_stores_nothing() {
    let dir = TempDir::new().unwrap();
    let db = Database::builder().transaction_limit(MIB).open(&dir).unwrap();
    let (long_key, long_value) =
        (vec![0; db.limit(Limit::Key) + 1], vec![0; db.limit(Limit::Value) + 1]);
    for &index in Index::ALL {
        let (table, key) = (db.table(index.name(), index).unwrap(), &b"12345678"[..]);
        for (outcome, limit) in [
            (table.put(&long_key, ""), "2048 bytes in a key"),
            (table.get(&long_key).map(drop), "2048 bytes in a key"),
            (table.delete(&long_key), "2048 bytes in a key"),
            (table.put_many([(key, "fine"), (&long_key, "")]), "2048 bytes in a key"),
            (table.put(key, &long_value), "bytes in a value"),
            (table.patch(key, usize::MAX, "x").map(drop), "bytes in a value"),
            (table.put_many(std::iter::repeat((key, "x"))), "1048576 bytes in a transaction"),
        ] {
            let problem = problem(outcome);
            assert!(problem.contains(limit), "{problem}");
        }
        assert_eq!(table.iter().count(), 0);
    }
    assert!(
        problem(db.table(&"n".repeat(256), Index::BTree)).contains("255 bytes in a table name")
    );
    assert!(problem(db.table("", Index::BTree)).contains("empty"));
    assert_eq!(db.tables().unwrap().len(), Index::ALL.len());
}

#[test]
fn what_an_index_cannot_do_is_an_error() {
    let (db, _dir) = rig::database();
    let table = db.table("table", Index::Plush).unwrap();
    table.put("key", "value").unwrap();
    for mut rows in [table.range("a".."z"), table.prefix("k")] {
        assert!(matches!(rows.next(), Some(Err(Error::Unsupported { .. }))));
        assert!(rows.next().is_none());
    }
    assert!(matches!(table.iter().next_back(), Some(Err(Error::Unsupported { .. }))));
    assert!(matches!(table.delete_range(..), Err(Error::Unsupported { .. })));
    assert_eq!(
        problem(db.table("table", Index::BTree)),
        "table \"table\" is a plush table, not a btree table"
    );
    assert!(matches!(db.open_table("other"), Err(Error::NoSuchTable(_))));
}
