//! Replay sorts the log's writes and shares them among threads. The outcome must be that of their order.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use tercet::{Counter, Database, Durability, Index};
use tercet_device::sim::SimFileSystem;

use crate::rig::{self, MIB, Model};

#[test]
fn a_long_log_is_replayed_as_it_was_written() {
    const COMMITS: u64 = 40_000;
    let (mut rng, fs) = (rig::rng(), SimFileSystem::new(0));
    let options = Database::builder().dram(32 * MIB).durability(Durability::Buffered);
    let db = options.clone().simulated(&fs, false).open("/db").unwrap();
    let mut models = BTreeMap::<&str, Model>::new();
    let checkpoints = db.stats().unwrap().counters.get(Counter::Checkpoints);

    for commit in 0..COMMITS {
        let index = Index::ALL[rng.usize(..Index::ALL.len())];
        let (table, model) =
            (db.table(index.name(), index).unwrap(), models.entry(index.name()).or_default());
        // Few keys, so that each is written several times in a batch.
        let (number, stamp) = (rng.u64(..300), commit.to_le_bytes());
        let key = rig::key(index, number);
        match rng.u32(..5000) {
            0 => {
                db.drop_table(index.name()).unwrap();
                model.clear();
            }
            1..4 if index.is_ordered() => {
                let range = key..rig::key(index, number + 50);
                model.retain(|key, _| !range.contains(key));
                table.delete_range(range).unwrap();
            }
            4..500 => {
                model.remove(&key);
                table.delete(key).unwrap();
            }
            500..2500 => {
                let offset = rng.usize(..16);
                model
                    .entry(key.clone())
                    .and_modify(|value| value[offset..][..8].copy_from_slice(&stamp));
                table.patch(key, offset, stamp).unwrap();
            }
            _ => {
                table.put(&key, stamp.repeat(3)).unwrap();
                model.insert(key, stamp.repeat(3));
            }
        }
    }
    assert_eq!(db.stats().unwrap().counters.get(Counter::Checkpoints), checkpoints);

    for on_threads in [false, true] {
        let reports = Arc::new(Mutex::new(Vec::new()));
        let listener = Arc::clone(&reports);
        let options = options
            .clone()
            .on_recovery(move |done, total| listener.lock().unwrap().push((done, total)));
        let db = options.simulated(&fs.kill(), on_threads).open("/db").unwrap();
        for &index in Index::ALL {
            assert!(
                rig::rows(db.table(index.name(), index).unwrap().iter()) == models[index.name()],
                "{index}"
            );
        }
        assert!(db.check().unwrap().is_ok());
        let reports = reports.lock().unwrap();
        assert!(reports.len() > 2 && reports.is_sorted(), "{reports:?}");
        assert!(reports.last().is_some_and(|&(done, total)| done == total && total > COMMITS));
    }
}
