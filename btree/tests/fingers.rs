//! A thread's finger must never lead it to a page that is not the leaf for its key.

#![allow(clippy::unwrap_used)]

use std::sync::{Arc, Barrier};

use tercet_access::conformance::{Rig, Setup, Subject};
use tercet_access::{AccessMethod, Part};
use tercet_btree::BTree;
use tercet_bufmgr::{Counter, PageId};

const KEYS: u8 = 20;

/// A tree of two leaves, of which the first is full.
fn two_leaves() -> (Rig<BTree>, Vec<PageId>) {
    let rig = Rig::new(Subject::new(BTree::create, BTree::open), Setup::NO_PMEM, 0);
    (0..KEYS).for_each(|key| rig.write(|step| rig.index.put(step, &[key], &[key; 1000])));
    let mut pages = Vec::new();
    rig.index.inspect(&mut |id| pages.push(id)).unwrap();
    assert_eq!(pages.len(), 3);
    (rig, pages)
}

fn has(rig: &Rig<BTree>, key: u8) -> bool {
    rig.index.get(&[key], Part::NONE, &mut Vec::new()).unwrap().is_some()
}

#[test]
fn a_leaf_that_is_used_again_and_again_is_reached_without_a_descent() {
    let (rig, _) = two_leaves();
    assert!(has(&rig, 0) && has(&rig, 1));
    let before = rig.count(Counter::SwizzledHits);
    assert!((2..8).all(|key| has(&rig, key)));
    assert_eq!(rig.count(Counter::SwizzledHits) - before, 6);
    assert!(has(&rig, KEYS - 1));
}

#[test]
fn a_leaf_that_a_merge_has_freed_is_not_followed_into_another_tree() {
    let ((rig, pages), turn) = (two_leaves(), Barrier::new(2));
    let mut others = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let found = (0..3).all(|_| has(&rig, KEYS - 1));
            turn.wait();
            turn.wait();
            assert!(found && has(&rig, KEYS - 1));
        });
        turn.wait();
        (0..KEYS - 1).for_each(|key| rig.write(|step| rig.index.delete(step, &[key])));
        rig.checkpoint();
        // An empty tree is one leaf, for all keys.
        others.extend(
            (0..2).map(|_| rig.write(|step| BTree::create(Arc::clone(&rig.manager), step)).root()),
        );
        turn.wait();
    });
    assert!(others.iter().all(|root| pages.contains(root)), "the pages were not used again");
}

#[test]
fn a_full_leaf_with_a_damaged_fence_does_not_hold_up_a_put_to_its_neighbour() {
    const UPPER_FENCE_LEN_AT: usize = 128 + 14;
    let (rig, pages) = two_leaves();
    for &id in pages.iter().filter(|&&id| id != rig.index.root()) {
        rig.write(|step| step.write(id).map(|mut leaf| leaf.set(UPPER_FENCE_LEN_AT, &0_u16)));
    }
    assert!((0..3).all(|key| has(&rig, key)));
    rig.write(|step| rig.index.put(step, &[KEYS], &[0; 4000]));
    assert!(has(&rig, KEYS));
}
