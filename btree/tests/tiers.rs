//! What the tree's calls cost in lines of PMem and in reads of the SSD.

#![allow(clippy::unwrap_used)]

use std::ops::Bound::Unbounded;

use fastrand::Rng;
use tercet_access::conformance::{Checked, Setup, Subject, random_bytes, seeded};
use tercet_access::{AccessMethod, Direction, Part, Rows, Scan};
use tercet_btree::BTree;
use tercet_bufmgr::Counter;

const RECORD_LEN: usize = 1000;
const FIELD_LEN: usize = 100;

/// A tree of YCSB's records with nothing in DRAM, and the keys in order.
fn cold_tree(setup: Setup, rng: &mut Rng) -> (Checked<BTree>, Vec<Vec<u8>>) {
    let mut tree = Checked::new(Subject::new(BTree::create, BTree::open), setup, rng.u64(..));
    let key = |_| format!("user{}", rng.u64(10_u64.pow(18)..1 << 63)).into_bytes();
    let mut keys: Vec<_> = (0..5000).map(key).collect();
    keys.iter().for_each(|key| tree.put(key, &random_bytes(rng, RECORD_LEN)));
    tree.reopen();
    keys.sort_unstable();
    (tree, keys)
}

/// A tree that is all on PMem, and keys that each have a leaf of their own.
fn tree_on_pmem(rng: &mut Rng) -> (Checked<BTree>, Vec<Vec<u8>>) {
    let pmem = Setup::EMULATED.pmem.map(|(mode, _)| (mode, 24 << 20));
    let (tree, keys) = cold_tree(Setup { pmem, ..Setup::EMULATED }, rng);
    tree.get(b"", Part::NONE);
    (tree, keys.into_iter().skip(17).step_by(17).collect())
}

#[test]
fn reading_one_field_loads_about_six_lines() {
    let rng = &mut seeded();
    let (tree, keys) = tree_on_pmem(rng);
    let before = tree.rig.manager.counters();
    for key in &keys {
        tree.get(key, Part { offset: rng.usize(..10) * FIELD_LEN, len: FIELD_LEN });
    }
    let counted = tree.rig.manager.counters().since(&before);
    assert_eq!(counted.get(Counter::MiniPagesCreated), keys.len() as u64);
    let lines = counted.get(Counter::PmemLinesLoaded) as f64 / keys.len() as f64;
    println!("{lines:.2} lines for each read");
    assert!(lines <= 6.0, "{lines} lines for each read");
}

#[test]
fn patches_and_puts_of_the_same_length_keep_mini_pages_small() {
    let rng = &mut seeded();
    let (mut tree, keys) = tree_on_pmem(rng);
    let (patched, replaced) = keys.split_at(keys.len() / 2);
    replaced.iter().for_each(|key| tree.put(key, &[1; FIELD_LEN]));
    tree.reopen();

    patched.iter().for_each(|key| tree.patch(key, 300, &[2; FIELD_LEN]));
    replaced.iter().for_each(|key| tree.put(key, &[3; FIELD_LEN]));
    assert_eq!(tree.rig.count(Counter::MiniPagesCreated), keys.len() as u64);
    assert_eq!(tree.rig.count(Counter::MiniPagesPromoted), 0);
    tree.reopen();
    tree.verify();
}

#[test]
fn only_a_bulk_scan_reads_ahead() {
    let (mut tree, _) = cold_tree(Setup::NO_PMEM, &mut seeded());
    for direction in [Direction::Forward, Direction::Backward] {
        let [plain, bulk] = [false, true].map(|bulk| {
            tree.reopen();
            let scan = Scan { lower: Unbounded, upper: Unbounded, direction, limit: 1, bulk };
            assert!(tree.rig.index.scan(&scan, &mut Rows::default()).unwrap());
            tree.rig.count(Counter::SsdPagesRead)
        });
        assert!(plain <= 3 && bulk >= plain + 8, "{plain} and {bulk} pages");
    }
}

#[test]
fn a_bulk_scan_reads_each_page_once() {
    let (mut tree, _) = cold_tree(Setup::NO_PMEM, &mut seeded());
    let pages = tree.rig.manager.pages_in_use();
    for direction in [Direction::Forward, Direction::Backward] {
        tree.reopen();
        tree.scan(Scan { lower: Unbounded, upper: Unbounded, direction, limit: 100, bulk: true });
        let read = tree.rig.count(Counter::SsdPagesRead);
        assert!(read <= pages + pages / 10, "{read} reads for {pages} pages");
    }
}
