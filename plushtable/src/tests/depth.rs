//! Keys whose versions lie on several levels.

use tercet_access::conformance::{Checked, Rig, Setup, random_bytes, seeded};
use tercet_access::{AccessMethod, Part};
use tercet_bufmgr::Counter;

use super::*;

/// Puts so many new short records, which pushes everything else down.
fn bury(checked: &mut Checked<PlushTable>, next: &mut u64, records: u64) {
    for _ in 0..records {
        *next += 1;
        checked.put(&short_key(*next), b"filler");
    }
}

#[test]
fn keys_are_deleted_and_reinserted_above_versions_three_levels_down() {
    let rng = &mut seeded();
    let mut checked = Checked::new(hashed::<ONE_SHARD>(), Setup::EMULATED, rng.u64(..));
    let keys: Vec<_> = (0..400).map(mixed_key).collect();
    let next = &mut 1000;
    keys.iter().for_each(|key| checked.put(key, b"the deepest version"));
    bury(&mut checked, next, 17 * TOP_ENTRY);
    let shape = checked.rig.inspect();
    assert!(levels(&shape) == 4 && shape.records_per_level[3] > 14 * TOP_ENTRY, "{shape:?}");

    // Each round's records get to another level before the next round's follow.
    for depth in [TOP_ENTRY, TOP_ENTRY, 1000, 0, 16 * TOP_ENTRY] {
        for key in &keys {
            match rng.u8(..3) {
                0 => checked.delete(key),
                1 => checked.put(key, &rng.u64(..).to_le_bytes()),
                _ => {}
            }
        }
        for _ in 0..4 {
            bury(&mut checked, next, depth / 4);
            keys.iter().for_each(|key| checked.get(key, Part::ALL));
        }
    }
    checked.reopen();
    checked.verify();
}

#[test]
fn a_key_moves_between_short_and_long_values_above_its_old_ones() {
    let lens = [None, Some(0), Some(8), Some(9), Some(1000), Some(40_000)];
    let rng = &mut seeded();
    let mut checked = Checked::new(hashed::<ONE_SHARD>(), Setup::VOLATILE, rng.u64(..));
    let next = &mut 10_000;
    // Each of the 216 orders of three lengths is given to a short key and to a long one.
    let keys = |order| [short_key(order), long_key(order)];
    for (digit, depth) in [(1, TOP_ENTRY), (6, 1000), (36, 2 * TOP_ENTRY)] {
        for (order, key) in (0..216).flat_map(|order| keys(order).map(|key| (order, key))) {
            match lens[(order / digit % 6) as usize] {
                Some(len) => checked.put(&key, &random_bytes(rng, len)),
                None => checked.delete(&key),
            }
            checked.get(&key, Part::ALL);
        }
        bury(&mut checked, next, depth);
        for key in (0..216).flat_map(keys) {
            checked.patch(&key, 5, b"abc");
            checked.get(&key, Part::ALL);
        }
        checked.verify();
    }
}

#[test]
fn a_lookup_reads_one_bucket_page_and_counts_its_filter_probes() {
    const LOOKUPS: u64 = 2000;
    let rng = &mut seeded();
    let keys = 9 * TOP_ENTRY;
    let rig = Rig::new(hashed::<ONE_SHARD>(), Setup::NO_PMEM, rng.u64(..));
    (0..keys)
        .for_each(|number| rig.write(|step| rig.index.put(step, &short_key(number), b"value")));
    let rig = rig.reopen();
    let mut reads_for = |numbers: std::ops::Range<u64>, len| {
        let before = rig.count(Counter::SsdPagesRead);
        for _ in 0..LOOKUPS {
            let key = short_key(rng.u64(numbers.clone()));
            assert_eq!(rig.index.get(&key, Part::ALL, &mut Vec::new()).unwrap(), len);
        }
        rig.count(Counter::SsdPagesRead) - before
    };
    assert!(reads_for(keys..u64::MAX, None) < LOOKUPS / 10);
    assert!(reads_for(0..keys, Some(5)) < LOOKUPS);

    let shape = rig.inspect();
    let (probes, false_positives) =
        (figure(&shape, "filter_probes"), figure(&shape, "filter_false_positives"));
    assert!(probes >= 2 * LOOKUPS * 8, "{shape:?}");
    assert!((probes / 2000..probes / 150).contains(&false_positives), "{shape:?}");
}

#[test]
fn a_deep_table_is_deallocated_across_reopens() {
    let rng = &mut seeded();
    let mut rig = Rig::new(ranged(), Setup::NO_PMEM, rng.u64(..));
    (0..100_000).for_each(|number| {
        rig.write(|step| {
            rig.index.put(step, &short_key(number), &[7; 200][..number as usize % 2 * 200])
        })
    });
    assert!(levels(&rig.inspect()) >= 4);
    while rig.write(|step| rig.index.deallocate(step)) {
        rig = rig.reopen();
    }
    assert_eq!(rig.manager.pages_in_use(), 0);
}
