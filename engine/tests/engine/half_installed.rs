//! Reads after a commit that an I/O error stopped half way through changing the pages.

use tercet::{Database, Error, Index, Result};
use tercet_device::sim::SimFileSystem;

use crate::rig::{self, MIB};

const KEYS: u64 = 3000;

/// The failing commit writes the keys that are multiples of this.
const STRIDE: usize = 10;

#[test]
fn a_half_installed_commit_is_never_seen_and_other_keys_stay_readable() {
    let (old, new) = (vec![1; 2000], vec![2; 2000]);
    let key = |number: u64| number.to_be_bytes();
    let options = |fs: &SimFileSystem| rig::tiny(None).dram(2 * MIB).simulated(fs, false);

    for &index in Index::ALL {
        let loaded = SimFileSystem::new(0);
        let db = options(&loaded).open("/db").unwrap();
        let table = db.table("table", index).unwrap();
        (0..KEYS).for_each(|number| table.put(key(number), &old).unwrap());
        db.close().unwrap();

        // The fault moves on through the commit, until it has fallen into its install a few times.
        let half_installed = (1..200).step_by(7).filter(|&reads| {
            let fs = loaded.kill();
            let db: Database = options(&fs).open("/db").unwrap();
            let table = db.open_table("table").unwrap();
            let tx = db.begin();
            (0..KEYS)
                .step_by(STRIDE)
                .for_each(|number| _ = tx.patch(&table, key(number), 0, &new).unwrap());
            fs.fail_read_after(reads);
            let has_stopped = tx.commit().is_err() && table.put(key(KEYS), "").is_err();
            if !has_stopped {
                return false;
            }

            let snapshot = db.snapshot();
            let is_old_or_refused = |read: Result<Option<Vec<u8>>>| match read {
                Ok(value) => value.as_ref() == Some(&old),
                Err(error) => matches!(error, Error::Stopped(_)),
            };
            for number in (0..KEYS).step_by(STRIDE) {
                assert!(is_old_or_refused(table.get(key(number))), "{index}: key {number}");
                assert!(
                    is_old_or_refused(snapshot.get(&table, key(number))),
                    "{index}: key {number}"
                );
                let several = table.get_many([key(number + 1), key(number)]);
                assert!(is_old_or_refused(several.map(|mut values| values.remove(1))));
                assert_eq!(table.get(key(number + 1)).unwrap().as_ref(), Some(&old));
            }
            assert!(table.iter().all(|row| is_old_or_refused(row.map(|(_, value)| Some(value)))));

            let reopened = options(&fs.kill()).open("/db").unwrap();
            let rows = rig::rows(reopened.open_table("table").unwrap().iter());
            let changed = rows.values().filter(|value| **value == new).count();
            assert!(rows.len() == KEYS as usize && [0, rows.len() / STRIDE].contains(&changed));
            true
        });
        assert_eq!(half_installed.take(3).count(), 3, "{index}");
    }
}
