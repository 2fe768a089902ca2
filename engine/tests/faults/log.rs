//! The log: what a refused commit leaves in it, a file that fails under its mapping, and what a
//! small commit costs the device.

use std::fs::OpenOptions;
use std::path::Path;

use tercet::{Database, Durability, Error, Index};
use tercet_device::sim::SimFileSystem;

use crate::child;
use crate::rig::{self, KIB, MIB, Model, assert_holds, key};

#[test]
fn a_refused_commit_of_any_size_harms_no_later_one() {
    let mut rng = rig::rng();
    for (len, tier) in [20_000, 33_000, 60_000, 100_000, 600_000]
        .into_iter()
        .flat_map(|len| rig::TIERS.map(|tier| (len, tier)))
    {
        for durability in [Durability::Sync, Durability::Buffered] {
            let options = rig::smallest(tier).log_size(4 * MIB).durability(durability);
            let fs = SimFileSystem::new(rng.u64(..));
            let db = rig::open(&options, &fs).unwrap();
            let (table, tx) = (rig::table(&db, Index::BTree), db.begin());
            tx.get(&table, key(0)).and_then(|_| tx.put(&table, "big", vec![1; len])).unwrap();
            table.put(key(0), "").unwrap();
            assert!(matches!(tx.commit(), Err(Error::Conflict)));

            let model: Model =
                (0..50).map(|number| (key(number), rig::bytes(&mut rng, 1000))).collect();
            rig::store(&table, &model);
            assert_holds(
                &rig::table(&rig::open(&options, &fs.kill()).unwrap(), Index::BTree),
                &model,
            );
        }
    }
}

fn cut_logs(dir: &str, len: u64) {
    for name in ["log.0", "log.1"] {
        let file = OpenOptions::new().write(true).open(Path::new(dir).join(name)).unwrap();
        file.set_len(len).unwrap();
    }
}

/// A store past the end of a file faults as one to a full or failed file system does.
#[test]
fn a_log_that_fails_under_its_mapping_is_an_error_and_no_signal() {
    child::alone(|dir| {
        for durability in [Durability::Sync, Durability::Buffered] {
            let dir = &format!("{dir}/{durability}");
            let db = Database::builder().durability(durability).open(dir).unwrap();
            let table = rig::table(&db, Index::BTree);
            table.put("before", "1").unwrap();
            cut_logs(dir, 4 * KIB);
            let error = table.put("after", "2").unwrap_err();
            assert!(
                matches!(error, Error::Stopped(_)) && error.to_string().contains("/log."),
                "{error}"
            );
            assert!(db.flush().is_err() && table.put("later", "3").is_err());
            assert_eq!(table.iter().map(Result::unwrap).count(), 1);
        }
    });
}

#[test]
fn a_log_that_cannot_be_read_in_replay_is_an_error_and_no_signal() {
    let options = Database::builder().dram(2 * MIB).durability(Durability::Buffered);
    child::serve(|orders| {
        let dir = orders[1].to_owned();
        if orders[0] == "recover" {
            let error =
                options.clone().on_recovery(move |_, _| cut_logs(&dir, 4 * KIB)).open(orders[1]);
            assert!(
                matches!(&error, Err(Error::Io(it)) if it.to_string().contains("/log.")),
                "{error:?}"
            );
            return None;
        }
        let db = options.open(dir).unwrap();
        rig::store(&rig::table(&db, Index::BTree), &rig::draw(&mut rig::rng(), 0..1000));
        Some(db)
    });
    let dir = tempfile::tempdir().unwrap();
    ["die", "recover"].iter().for_each(|phase| child::run(&[phase, dir.path().to_str().unwrap()]));
}

fn bytes_written() -> Option<u64> {
    let counts = std::fs::read_to_string("/proc/self/io").ok()?;
    counts.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok())
}

#[test]
fn a_small_synced_commit_writes_a_few_blocks_even_after_a_large_load() {
    child::alone(|dir| {
        const COMMITS: u64 = 300;
        let db = Database::builder().dram(256 * MIB).open(dir).unwrap();
        let table = rig::table(&db, Index::BTree);
        for load in [0, 12_000] {
            let buffered = table.with_durability(Durability::Buffered);
            (0..load).for_each(|number| buffered.put(key(number), [1; 1000]).unwrap());
            // The first two end the load's read-ahead.
            (0..2).for_each(|number| table.put(key(number), "").unwrap());
            let Some(before) = bytes_written() else {
                return println!("the kernel does not count");
            };
            (0..COMMITS).for_each(|number| table.put(key(number), [2; 1000]).unwrap());
            let each = (bytes_written().unwrap() - before) / COMMITS;
            assert!(each <= 12 * KIB, "{each} bytes for each commit, after {load} rows");
        }
    });
}
