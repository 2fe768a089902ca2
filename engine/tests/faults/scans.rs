//! Scans across long runs of deleted keys, with bounds of every kind, against an ordered map.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use tercet::Result;
use tercet_device::sim::SimFileSystem;

use crate::rig::{self, Model, key};

#[test]
fn empty_inverted_and_extreme_bounds_around_deleted_runs_match_a_map() {
    const ROWS: u64 = 20_000;
    for index in rig::indexes() {
        let db = rig::open(&rig::smallest(None), &SimFileSystem::new(0)).unwrap();
        let table = rig::table(&db, index);
        let mut model: Model = (0..ROWS).chain([u64::MAX]).map(|n| (key(n), key(!n))).collect();
        rig::store(&table, &model);
        for key in (0..ROWS).filter(|number| !(9_990..10_010).contains(number)).map(key) {
            table.delete(&key).unwrap();
            model.remove(&key);
        }
        rig::assert_holds(&table, &model);
        if !index.is_ordered() {
            continue;
        }

        let keys = [vec![], key(5_000), key(10_000), key(u64::MAX), vec![0xff; 9]];
        let bounds = keys.iter().flat_map(|key| [Included(key), Excluded(key)]).chain([Unbounded]);
        for range in
            bounds.clone().flat_map(|lower| bounds.clone().map(move |upper| (lower, upper)))
        {
            let mut expected: Vec<_> =
                model.clone().into_iter().filter(|(key, _)| range.contains(key)).collect();
            let range = (range.0.cloned(), range.1.cloned());
            let forward = table.range(range.clone()).collect::<Result<Vec<_>>>().unwrap();
            assert_eq!(forward, expected, "{range:?}");
            expected.reverse();
            let backward = table.range(range.clone()).rev().collect::<Result<Vec<_>>>().unwrap();
            assert_eq!(backward, expected, "{range:?} backwards");
        }
    }
}
