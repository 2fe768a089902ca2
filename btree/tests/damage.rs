//! Pages whose checksums are right and whose contents are wrong.
//!
//! Any call may then give a wrong answer or an error, but none may panic, hang or allocate hugely.

#![allow(clippy::unwrap_used)]

use std::ops::Bound::{Excluded, Included, Unbounded};

use fastrand::Rng;
use tercet_access::conformance::{Change, Rig, Setup, Subject, random_bytes, seeded};
use tercet_access::{AccessMethod, Direction, Part, Rows, Scan};
use tercet_btree::BTree;
use tercet_bufmgr::{Error, PAGE_SIZE, PageId, Result};

const KEYS: u64 = 1500;
const HINTS_AT: usize = 0;
const HEADER_AT: usize = 128;
const SLOTS_AT: usize = HEADER_AT + 16;
const CHILDREN_AT: usize = PAGE_SIZE - 4096;

/// Short keys for leaves with hints, then long ones for a tall tree.
fn key(number: u64) -> Vec<u8> {
    let padding = if number < 1200 { 0 } else { 2000 };
    [&(number / 16).to_be_bytes()[..], &vec![b'-'; padding], &number.to_be_bytes()].concat()
}

fn value(number: u64) -> Vec<u8> {
    vec![
        number as u8;
        if number % 100 == 99 {
            70_000
        } else if number < 1200 {
            8
        } else {
            2500
        }
    ]
}

/// A tree in a checkpoint, and its nodes by level.
fn sound_tree() -> (Rig<BTree>, Vec<Vec<PageId>>) {
    let setup = Setup { dram: 4 << 20, ..Setup::NO_PMEM };
    let rig = Rig::new(Subject::new(BTree::create, BTree::open), setup, 0);
    let put = |number, value: &[u8]| rig.write(|step| rig.index.put(step, &key(number), value));
    let is_large = |number: &u64| number % 100 == 99;
    (0..KEYS).for_each(|n| put(n, &if is_large(&n) { vec![0; 20] } else { value(n) }));

    let mut pages = Vec::new();
    let height = rig.index.inspect(&mut |id| pages.push(id)).unwrap().records_per_level.len();
    assert!(height >= 3);
    let mut levels = vec![Vec::new(); height];
    for id in pages {
        levels[usize::from(rig.write(|step| Ok(step.write(id)?.get::<u8>(HEADER_AT))))].push(id);
    }
    (0..KEYS).filter(is_large).for_each(|number| put(number, &value(number)));
    rig.checkpoint();
    (rig, levels)
}

fn overwrite(rig: &Rig<BTree>, id: PageId, offset: usize, bytes: &[u8]) {
    rig.write(|step| step.write(id).map(|mut page| page.write(offset, bytes)));
}

fn scribble(rig: &Rig<BTree>, levels: &[Vec<PageId>], rng: &mut Rng) {
    let any_node = |rng: &mut Rng| {
        let level = &levels[rng.usize(..levels.len())];
        level[rng.usize(..level.len())]
    };
    let (id, other) = (any_node(rng), any_node(rng));
    let (offset, bytes) = match rng.u8(..9) {
        0 => (rng.usize(HEADER_AT..SLOTS_AT), vec![rng.u8(..)]),
        1 => (rng.usize(HEADER_AT..SLOTS_AT), vec![rng.u8(..4)]),
        2 => (SLOTS_AT + rng.usize(..64), random_bytes(rng, 2)),
        3 => (SLOTS_AT, random_bytes(rng, 4000)),
        4 => (rng.usize(..PAGE_SIZE - 3000), vec![[0, 0xff, 1][rng.usize(..3)]; 3000]),
        5 => {
            ([HINTS_AT, PAGE_SIZE - 128, CHILDREN_AT - 128][rng.usize(..3)], random_bytes(rng, 128))
        }
        6 => (CHILDREN_AT + 8 * rng.usize(..4), other.get().to_le_bytes().to_vec()),
        7 => (0, random_bytes(rng, PAGE_SIZE)),
        _ => {
            let mut page = vec![0; PAGE_SIZE];
            rig.write(|step| step.write(other).map(|other| other.read(0, &mut page)));
            (0, page)
        }
    };
    overwrite(rig, id, offset, &bytes);
}

fn scan_to_the_end(tree: &BTree, direction: Direction, start: &[u8], bulk: bool) -> Result<()> {
    let (mut from, mut rows) = (Included(start.to_vec()), Rows::default());
    for _ in 0..10 * KEYS {
        let near = from.as_ref().map(Vec::as_slice);
        let (lower, upper) =
            if direction == Direction::Forward { (near, Unbounded) } else { (Unbounded, near) };
        let more = tree.scan(&Scan { lower, upper, direction, limit: 300, bulk }, &mut rows)?;
        let sizes =
            (0..rows.len()).filter_map(|row| rows.get(row)).map(|row| row.0.len() + row.1.len());
        assert!(sizes.sum::<usize>() < 2 << 20);
        if !more {
            return Ok(());
        }
        from = Excluded(rows.get(rows.len() - 1).unwrap().0.to_vec());
    }
    panic!("a scan does not end");
}

/// Makes every kind of call, and gives the number that met damage.
fn exercise(rig: &Rig<BTree>, rng: &mut Rng) -> usize {
    let tree = &rig.index;
    let keys: Vec<_> = (0..KEYS).step_by(13).map(key).collect();
    let mut outcomes = vec![
        tree.inspect(&mut |_| {}).map(drop),
        tree.prefetch(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>(), true),
        scan_to_the_end(tree, Direction::Forward, b"", rng.bool()),
        scan_to_the_end(tree, Direction::Backward, &[0xff], rng.bool()),
    ];
    outcomes.extend(keys.iter().map(|key| tree.get(key, Part::ALL, &mut Vec::new()).map(drop)));

    // Stretches of like changes, which split and merge nodes.
    let step = rig.manager.step().unwrap();
    for _ in 0..6 {
        let (first, kind) = (rng.u64(1000..KEYS) - rng.u64(..2) * rng.u64(..1000), rng.u8(..4));
        for key in (first..first + 60).map(key) {
            let change = match kind {
                0 => Change::Put { key: [&key[..], b"+"].concat(), value: vec![0; 2000] },
                1 => Change::Put { key, value: vec![0; rng.usize(..6000)] },
                2 if rng.bool() => Change::Patch { key, offset: rng.usize(..8), bytes: vec![0; 4] },
                _ => Change::Delete { key },
            };
            outcomes.push(change.apply(tree, &step).map(drop));
        }
    }
    let last = (0..KEYS).map(|_| tree.deallocate(&step)).find(|more| !matches!(more, Ok(true)));
    outcomes.push(last.unwrap().map(drop));

    let errors = outcomes.into_iter().filter_map(Result::err);
    errors.inspect(|error| assert!(matches!(error, Error::Damaged { .. }), "{error}")).count()
}

#[test]
fn scribbled_nodes_never_cause_a_panic_or_a_hang() {
    const ROUNDS: usize = 300;
    let rng = &mut seeded();
    let (sound, levels) = sound_tree();
    assert_eq!(exercise(&sound.crash(), rng), 0);
    let noticed = (0..ROUNDS).filter(|_| {
        let rig = sound.crash();
        (0..rng.usize(1..4)).for_each(|_| scribble(&rig, &levels, rng));
        exercise(&rig, rng) > 0
    });
    let noticed = noticed.count();
    assert!(noticed > ROUNDS / 2, "only {noticed} rounds met damage");
}

#[test]
fn inspecting_names_the_page_and_its_flaw() {
    let (sound, levels) = sound_tree();
    let (leaf, inner) = (levels[0][0], levels[1][0]);
    let slot = |index: usize| {
        sound.write(|step| Ok(step.write(leaf)?.get::<[u8; 8]>(SLOTS_AT + 8 * index)))
    };
    for (id, offset, bytes, named, flaw) in [
        (leaf, 0, vec![0; PAGE_SIZE], leaf, "the header"),
        (leaf, SLOTS_AT, [slot(1), slot(0)].concat(), leaf, "out of order"),
        (leaf, SLOTS_AT, vec![0xff], leaf, "head"),
        (leaf, SLOTS_AT + 4, vec![0, 0], leaf, "outside the node's heap"),
        (leaf, HINTS_AT, vec![0xff], leaf, "hints"),
        (inner, CHILDREN_AT, vec![0; 4], inner, "a child is missing"),
        (inner, CHILDREN_AT, inner.get().to_le_bytes().to_vec(), inner, "level"),
        (inner, CHILDREN_AT + 8, leaf.get().to_le_bytes().to_vec(), leaf, "fences"),
    ] {
        let rig = sound.crash();
        overwrite(&rig, id, offset, &bytes);
        let error = rig.index.inspect(&mut |_| {}).unwrap_err().to_string();
        assert!(error.contains(&format!("in {named},")) && error.contains(flaw), "{flaw}: {error}");
    }
}

/// The error that ascending puts meet, once `damage` has had the root, its count of separators, and the last leaf.
fn error_of_appending(damage: impl FnOnce(&Rig<BTree>, usize, PageId)) -> String {
    // The last leaf is then nearly full, so that no insert renews all its hints.
    const FIRST: u64 = 555;
    let rig = Rig::new(Subject::new(BTree::create, BTree::open), Setup::NO_PMEM, 0);
    let put = |number: u64| rig.index.put(&rig.manager.step()?, &number.to_be_bytes(), &[0; 100]);
    (0..FIRST).for_each(|number| put(number).unwrap());
    let mut pages = Vec::new();
    rig.index.inspect(&mut |id| pages.push(id)).unwrap();
    damage(&rig, pages.len() - 2, pages[pages.len() - 1]);
    (FIRST..2 * FIRST).try_for_each(put).unwrap_err().to_string()
}

/// A merge on another thread can make an outdated look at the parent show the same.
#[test]
fn a_leaf_that_is_its_own_sibling_does_not_wait_for_its_own_latch() {
    let error = error_of_appending(|rig, separators, last| {
        let sibling_at = CHILDREN_AT + 8 * (separators - 1);
        overwrite(rig, rig.index.root(), sibling_at, &last.get().to_le_bytes());
    });
    assert!(error.contains("two children are the same page"), "{error}");
}

/// The place of the new key, and so the cut, comes from the hints.
#[test]
fn a_leaf_with_wrong_hints_is_not_split() {
    let error = error_of_appending(|rig, _, last| overwrite(rig, last, HINTS_AT, &[1; 4]));
    assert!(error.contains("the hints do not match"), "{error}");
}
