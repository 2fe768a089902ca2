//! Lookups and scans beside splits, merges and collections.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use fastrand::Rng;
use tercet_access::conformance::{Checked, Rig, seeded};
use tercet_access::{AccessMethod, Answers, Part};
use tercet_bufmgr::retry;
use tercet_records::Owner;

use super::*;
use crate::collect::Collector;

/// The keys below this stay, while the writers add and remove many others.
const STABLE: u64 = 300;
const WRITERS: u64 = 3;

fn value_of(number: u64) -> Vec<u8> {
    number.to_le_bytes().repeat([1, 1, 20][number as usize % 3])
}

fn get(rig: &Rig<DashTable>, number: u64) -> Option<Vec<u8>> {
    let mut value = Vec::new();
    rig.index.get(&mixed_key(number), Part::ALL, &mut value).unwrap().map(|_| value)
}

fn get_stable(rig: &Rig<DashTable>, rng: &mut Rng) {
    let numbers: [_; 8] = std::array::from_fn(|_| rng.u64(..STABLE));
    let (keys, mut buffer) = (numbers.map(mixed_key), Vec::new());
    let mut answers = Answers::new(&mut buffer);
    rig.index.get_many(&keys.each_ref().map(Vec::as_slice), &mut answers).unwrap();
    for (index, number) in numbers.into_iter().enumerate() {
        let value = value_of(number);
        assert!(answers.get(index).is_none_or(|answer| answer == Some(&value)), "key {number}");
        assert_eq!(get(rig, number), Some(value), "key {number}");
    }
}

fn scan_stable(rig: &Rig<DashTable>, rng: &mut Rng) {
    let mut unseen: HashSet<_> = (0..STABLE).map(mixed_key).collect();
    let scan = Scan { limit: rng.usize(20..2000), bulk: rng.bool(), ..EVERYTHING };
    rig.scan(scan, |key, _| _ = unseen.remove(key));
    assert!(unseen.is_empty(), "{unseen:?}");
}

fn grow_and_shrink(rig: &Rig<DashTable>, writer: u64, keys: u64) {
    let own = || (0..keys).map(|number| STABLE + number * WRITERS + writer);
    for _ in 0..3 {
        for number in own() {
            rig.write(|step| rig.index.put(step, &mixed_key(number), &value_of(number)));
        }
        for number in own() {
            assert_eq!(get(rig, number), Some(value_of(number)), "key {number}");
            rig.write(|step| rig.index.delete(step, &mixed_key(number)));
            assert_eq!(get(rig, number), None, "key {number}");
        }
    }
}

/// Runs the race with so many `keys` for each writer, and gives the shape that it leaves.
fn race(subject: Subject<DashTable>, keys: u64) -> Shape {
    let rng = &mut seeded();
    let rig = &Rig::new(subject, Setup { dram: 4 << 20, ..Setup::EMULATED }, rng.u64(..));
    for number in 0..STABLE {
        rig.write(|step| rig.index.put(step, &mixed_key(number), &value_of(number)));
    }
    let done = &AtomicBool::new(false);
    thread::scope(|scope| {
        for task in [get_stable, scan_stable] {
            let mut rng = rng.fork();
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    task(rig, &mut rng);
                }
            });
        }
        let writers: Vec<_> =
            (0..WRITERS).map(|it| scope.spawn(move || grow_and_shrink(rig, it, keys))).collect();
        let outcomes: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        done.store(true, SeqCst);
        assert!(outcomes.iter().all(std::result::Result::is_ok), "a writer failed");
    });
    let shape = rig.inspect();
    assert_eq!(shape.records_per_level, [STABLE]);
    shape
}

#[test]
fn readers_find_every_key_while_segments_split_and_merge() {
    for subject in both::<FEW_HOMES>() {
        let shape = race(subject, 3000);
        assert!(figure(&shape, "splits") > 30 + figure(&shape, "segments"), "{shape:?}");
    }
}

#[test]
fn readers_find_every_key_while_directory_pages_split() {
    let shape = race(extendible::<{ NARROW & FEW_HOMES }>(), 3000);
    assert!(figure(&shape, "directory_pages") > 10, "{shape:?}");
}

#[test]
fn readers_find_every_key_while_chains_are_rebuilt() {
    let shape = race(linear::<{ (u64::MAX >> 4) & FEW_HOMES }>(), 1500);
    assert!(figure(&shape, "splits") > 100, "{shape:?}");
}

#[test]
fn a_collection_does_not_undo_a_write_that_overtakes_it() {
    let mut checked = Checked::new(extendible::<STRONG>(), ROOMY, 0);
    let key = mixed_key(0);
    checked.put(&key, b"the old value");
    let table = &checked.rig.index;
    let old = retry(|| table.version(&table.hasher.key(&key))).unwrap().unwrap().record;
    let address = old.address().unwrap();
    assert_eq!(retry(|| Collector(table).sight(&key, address)).unwrap(), Some(old));

    checked.put(&key, b"the value that overtakes");
    let collector = Collector(&checked.rig.index);
    assert!(!checked.rig.write(|step| collector.repoint(step, &key, old, address)));
    checked.verify();
}
