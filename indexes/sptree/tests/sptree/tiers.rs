//! What the middle layer spares PMem and SSD, by the buffer manager's counters.

use std::ops::Bound::Unbounded;

use tercet_access::conformance::{Checked, Setup};
use tercet_access::{AccessMethod, Direction, Part, Scan};
use tercet_bufmgr::Counter;
use tercet_device::PmemMode;
use tercet_sptree::SpTree;

use crate::{figure, scattered, subject};

const RECORDS: u64 = 200_000;

/// A tree of small records, with more leaves than fit in DRAM.
fn loaded(setup: Setup) -> Checked<SpTree> {
    let mut tree = Checked::new(subject(), setup, 0);
    (0..RECORDS).for_each(|number| tree.put(&scattered(number), &[7; 8]));
    tree
}

fn counted(
    tree: &mut Checked<SpTree>,
    counter: Counter,
    work: impl FnOnce(&mut Checked<SpTree>),
) -> u64 {
    let before = tree.rig.count(counter);
    work(tree);
    tree.rig.count(counter) - before
}

fn reads_of_absent_keys(tree: &mut Checked<SpTree>) -> u64 {
    tree.reopen();
    counted(tree, Counter::SsdPagesRead, |tree| {
        (0..1000).for_each(|number| tree.get(&scattered(u64::MAX - number), Part::ALL));
    })
}

#[test]
fn inserts_reach_pmem_in_batches_and_a_get_loads_few_lines() {
    let tree = &mut loaded(Setup { pmem: Some((PmemMode::Emulated, 24 << 20)), ..Setup::NO_PMEM });
    let blocks = counted(tree, Counter::PmemBlocksWritten, |tree| {
        (RECORDS..RECORDS + 50_000).for_each(|number| tree.put(&scattered(number), &[7; 8]));
    });
    assert!((1..50_000 * 2).contains(&blocks), "{blocks} blocks");

    let lines = counted(tree, Counter::PmemLinesLoaded, |tree| {
        (0..5000).for_each(|number| tree.get(&scattered(number), Part::ALL));
    });
    assert!((1..5000 * 3).contains(&lines), "{lines} lines");
}

#[test]
fn only_the_leaves_that_are_needed_are_read_from_ssd() {
    let tree = &mut loaded(Setup::NO_PMEM);
    let shape = tree.rig.inspect();
    let upper_layers = shape.pages - figure(&shape, "leaves");
    let reads = reads_of_absent_keys(tree);
    assert!(reads < upper_layers + 100, "{reads} reads for absent keys");

    let writes = counted(tree, Counter::SsdPagesRead, |tree| {
        (RECORDS..RECORDS + 5000).for_each(|number| tree.put(&scattered(number), &[7; 8]));
    });
    assert!(writes < 5000 / 8, "{writes} reads for inserts");

    tree.reopen();
    let keys: Vec<_> = (0..48).map(|number| scattered(number * RECORDS / 16)).collect();
    let keys: Vec<&[u8]> = keys.iter().map(|key| &key[..]).collect();
    assert_eq!(tree.get_many(&keys), keys.len(), "keys that a cold batch has answered");

    let pages = tree.rig.inspect().pages;
    for direction in [Direction::Forward, Direction::Backward] {
        tree.reopen();
        let scan = Scan { lower: Unbounded, upper: Unbounded, direction, limit: 1000, bulk: true };
        let reads = counted(tree, Counter::SsdPagesRead, |tree| tree.scan(scan));
        assert!(reads <= pages + pages / 10, "{reads} reads to scan {pages} pages");
        assert!(!tree.rig.manager.has_changes(), "a scan has written");
    }

    tree.reopen();
    let reads = counted(tree, Counter::SsdPagesRead, |tree| {
        while tree.rig.write(|step| tree.rig.index.deallocate(step)) {}
    });
    assert!(reads <= upper_layers + 2, "{reads} reads to deallocate");
}

#[test]
fn keys_that_come_and_go_do_not_clog_the_filters() {
    let mut tree = Checked::new(subject(), Setup { dram: 16 << 20, ..Setup::NO_PMEM }, 0);
    (0..2000).for_each(|number| tree.put(&scattered(number), &[7; 1000]));
    for number in 2000..60_000 {
        tree.put(&scattered(number), b"");
        tree.delete(&scattered(number));
    }
    let reads = reads_of_absent_keys(&mut tree);
    assert!(reads < 40, "{reads} reads");
}
