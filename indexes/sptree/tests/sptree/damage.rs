//! Pages whose checksums are right and whose contents are wrong.
//!
//! Any call may then give a wrong answer or an error, but none may panic, hang or allocate hugely.

use std::ops::Bound::{Excluded, Included, Unbounded};

use fastrand::Rng;
use tercet_access::conformance::{Change, Rig, Setup, random_bytes, seeded};
use tercet_access::{AccessMethod, Answers, Direction, Part, Rows, Scan};
use tercet_bufmgr::{Error, PAGE_SIZE, PageId, Result};
use tercet_sptree::SpTree;

use crate::{long_key, subject};

const SHORT_KEYS: u64 = 3000;
const KEYS: u64 = SHORT_KEYS + 240;

// Of a middle page.
const PLACES_AT: usize = 8;
const LEAVES_AT: usize = 384;
const OFFSETS_AT: usize = 760;
const BOUNDS_AT: usize = 858;

// Of a leaf, and of a node in the top layer.
const BUCKETS_AT: usize = 64;
const CHILDREN_AT: usize = PAGE_SIZE - 4096;

/// Short keys for leaves with tails and buffers, then long ones for a tall tree.
fn key(number: u64) -> Vec<u8> {
    if number < SHORT_KEYS {
        (number as u16).to_be_bytes().to_vec()
    } else {
        [b"z", &long_key(number)[..]].concat()
    }
}

fn value(number: u64) -> Vec<u8> {
    let len = if number < SHORT_KEYS { 8 } else { 2500 };
    vec![number as u8; if number % 800 == 799 { 70_000 } else { len }]
}

/// A tree in a checkpoint, and its pages.
struct Sound {
    rig: Rig<SpTree>,
    top: Vec<PageId>,
    middles: Vec<PageId>,
    leaves: Vec<PageId>,
}

fn sound_tree() -> Sound {
    let rig = Rig::new(subject(), Setup { dram: 4 << 20, ..Setup::NO_PMEM }, 0);
    let put = |number, value: &[u8]| rig.write(|step| rig.index.put(step, &key(number), value));
    let is_large = |number: &u64| number % 800 == 799;
    (0..KEYS).map(|n| n * 1009 % KEYS).filter(|n| !is_large(n)).for_each(|n| put(n, &value(n)));
    let mut pages = Vec::new();
    assert!(rig.index.inspect(&mut |id| pages.push(id)).unwrap().records_per_level.len() >= 4);
    (0..KEYS).filter(is_large).for_each(|number| put(number, &value(number)));
    (0..SHORT_KEYS).step_by(97).for_each(|number| put(number, b"buffered again"));

    let rig = rig.reopen();
    let with_magic = |magic: Option<&[u8]>| -> Vec<_> {
        let known = |id| [&b"mnod"[..], b"leaf"].into_iter().find(|it| *it == read(&rig, id, 0, 4));
        pages[1..].iter().copied().filter(|&id| known(id) == magic).collect()
    };
    let (top, middles, leaves) =
        (with_magic(None), with_magic(Some(b"mnod")), with_magic(Some(b"leaf")));
    Sound { rig, top, middles, leaves }
}

fn read(rig: &Rig<SpTree>, id: PageId, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rig.write(|step| step.write(id).map(|page| page.read(offset, &mut bytes)));
    bytes
}

fn number_at(rig: &Rig<SpTree>, id: PageId, offset: usize) -> usize {
    u16::from_le_bytes(read(rig, id, offset, 2).try_into().unwrap()).into()
}

fn overwrite(rig: &Rig<SpTree>, id: PageId, offset: usize, bytes: &[u8]) {
    rig.write(|step| step.write(id).map(|mut page| page.write(offset, bytes)));
}

fn scribble(rig: &Rig<SpTree>, sound: &Sound, rng: &mut Rng) {
    // The first pages are those with the short keys.
    let among = |rng: &mut Rng, pages: &[PageId]| {
        let reach = if rng.bool() { 1 + pages.len() / 20 } else { pages.len() };
        pages[rng.usize(..reach)]
    };
    let any = |rng: &mut Rng| {
        let pages = [&sound.top, &sound.middles, &sound.leaves][rng.usize(..3)];
        among(rng, pages)
    };
    let (middle, leaf, other) = (among(rng, &sound.middles), among(rng, &sound.leaves), any(rng));
    let area = number_at(&sound.rig, middle, PLACES_AT + 8 * rng.usize(..2) + 4);
    let byte = vec![[rng.u8(..), rng.u8(..4), 0xff][rng.usize(..3)]];
    let reference = other.get().to_le_bytes().to_vec();
    let (id, offset, bytes) = match rng.u8(..14) {
        0 | 1 => (middle, rng.usize(4..PLACES_AT + 32), byte),
        2 => (middle, LEAVES_AT + 8 * rng.usize(..3), reference),
        3 => (middle, rng.usize(OFFSETS_AT..OFFSETS_AT + 10), byte),
        4 => (middle, rng.usize(BOUNDS_AT..BOUNDS_AT + 10), byte),
        5 | 6 => (middle, area + rng.usize(21..32), byte),
        7 => (middle, area + 32, random_bytes(rng, 1000)),
        8 => (leaf, rng.usize(4..16), byte),
        9 => (leaf, [BUCKETS_AT, PAGE_SIZE - 500, 2400][rng.usize(..3)], random_bytes(rng, 500)),
        10 => (among(rng, &sound.top), CHILDREN_AT + 8 * rng.usize(..4), reference),
        11 => (among(rng, &sound.top), rng.usize(128..170), byte),
        12 => (any(rng), rng.usize(..PAGE_SIZE - 3000), byte.repeat(3000)),
        _ => (any(rng), 0, read(&sound.rig, other, 0, PAGE_SIZE)),
    };
    overwrite(rig, id, offset, &bytes);
}

fn scan_to_the_end(tree: &SpTree, direction: Direction, start: &[u8], bulk: bool) -> Result<()> {
    let (mut from, mut rows) = (Included(start.to_vec()), Rows::default());
    for _ in 0..10 * KEYS {
        let near = from.as_ref().map(Vec::as_slice);
        let (lower, upper) =
            if direction == Direction::Forward { (near, Unbounded) } else { (Unbounded, near) };
        if !tree.scan(&Scan { lower, upper, direction, limit: 300, bulk }, &mut rows)? {
            return Ok(());
        }
        assert!(rows.capacity() < 4 << 20);
        from = Excluded(rows.get(rows.len() - 1).unwrap().0.to_vec());
    }
    panic!("a scan does not end");
}

/// Makes every kind of call, and gives the number that met damage.
fn exercise(rig: &Rig<SpTree>, rng: &mut Rng) -> usize {
    let tree = &rig.index;
    let keys: Vec<_> = (0..KEYS).step_by(53).map(key).collect();
    let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
    let mut outcomes = vec![
        tree.inspect(&mut |_| {}).map(drop),
        tree.prefetch(&keys, rng.bool()),
        tree.get_many(&keys, &mut Answers::new(&mut Vec::new())),
        scan_to_the_end(tree, Direction::Forward, b"", rng.bool()),
        scan_to_the_end(tree, Direction::Backward, &[0xff], rng.bool()),
    ];
    outcomes.extend(keys.iter().map(|key| tree.get(key, Part::ALL, &mut Vec::new()).map(drop)));

    // Stretches of like changes, which flush, sort, split and merge.
    let step = rig.manager.step().unwrap();
    for _ in 0..6 {
        let (first, len) =
            if rng.bool() { (rng.u64(..1000), 500) } else { (rng.u64(SHORT_KEYS..KEYS), 50) };
        let (kind, value_len) = (rng.u8(..5), if len > 100 { 60 } else { 6000 });
        for key in (first..first + len).map(key) {
            let change = match kind {
                0 => Change::Put { key: [&key[..], b"+"].concat(), value: vec![0; value_len / 3] },
                1 => Change::Put { key, value: vec![0; rng.usize(..value_len)] },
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
fn scribbled_pages_never_cause_a_panic_or_a_hang() {
    const ROUNDS: usize = 200;
    let (rng, sound) = (&mut seeded(), sound_tree());
    assert_eq!(exercise(&sound.rig.crash(), rng), 0);
    let noticed = (0..ROUNDS).filter(|_| {
        let rig = sound.rig.crash();
        (0..rng.usize(1..4)).for_each(|_| scribble(&rig, &sound, rng));
        exercise(&rig, rng) > 0
    });
    let noticed = noticed.count();
    assert!(noticed > ROUNDS / 2, "only {noticed} rounds met damage");
}

#[test]
fn inspecting_names_the_page_and_its_flaw() {
    let Sound { rig: sound, middles, leaves, .. } = sound_tree();
    let (middle, leaf) = (middles[0], leaves[0]);
    let area = number_at(&sound, middle, PLACES_AT + 4);
    let last_two = read(&sound, leaf, PAGE_SIZE - 4, 4);
    for (id, offset, bytes, flaw) in [
        (middle, 0, vec![0; PAGE_SIZE], "the header"),
        (middle, PLACES_AT + 8, vec![0xff], "head"),
        (middle, LEAVES_AT, vec![0; 4], "leaf is missing"),
        (middle, OFFSETS_AT + 2, vec![0; 2], "a bound"),
        (middle, area, vec![0; 21], "fingerprints"),
        (middle, area + 28, vec![1, 0], "counts"),
        (middle, area + 32, vec![0; 64], "a filter lacks"),
        (leaf, 4, vec![1], "the header"),
        (leaf, BUCKETS_AT, vec![0; 64], "the buckets lack"),
        (leaf, PAGE_SIZE - 4, [&last_two[2..], &last_two[..2]].concat(), "out of order"),
        (leaf, PAGE_SIZE - 2, vec![1, 0], "names no record"),
    ] {
        let rig = sound.crash();
        overwrite(&rig, id, offset, &bytes);
        let error = rig.index.inspect(&mut |_| {}).unwrap_err().to_string();
        assert!(error.contains(&format!("in {id},")) && error.contains(flaw), "{flaw}: {error}");
    }
    let opened = SpTree::open(sound.manager.clone(), middle).map(drop);
    assert!(opened.unwrap_err().to_string().contains("not the root of an SPTree"));
}
