//! The scenarios for one thread.

use std::ops::Bound;

use fastrand::Rng;
use tercet_bufmgr::{Counter, PAGE_SIZE};

use super::draw::{self, random_bytes, scatter, seeded};
use super::rig::EVERYTHING;
use super::{Checked, Setup, Subject};
use crate::{AccessMethod, Direction, MAX_KEY_LEN, Part, Scan};

/// Any mix of calls gives what a map gives, whichever tiers and techniques there are.
pub fn random_calls_match_a_map<I: AccessMethod>(subject: Subject<I>) {
    const KEYS: u64 = 3000;
    let rng = &mut seeded();
    for setup in Setup::all() {
        let mut checked = Checked::new(subject, setup, rng.u64(..));
        checked.verify();
        for number in 0..KEYS {
            checked.apply(draw::put(rng, subject.mixed_key(number)));
        }
        for _ in 0..2 * KEYS {
            // Half of the calls go to a few keys, so that pages are also used again while near.
            let reach = if rng.bool() { KEYS / 20 } else { KEYS + 100 };
            let key = subject.mixed_key(rng.u64(..reach));
            match rng.u16(..2000) {
                0 => checked.rig.checkpoint(),
                1..1000 => checked.apply(draw::change(rng, key)),
                _ => {
                    checked.get(&key, draw::part(rng, checked.model.get(&key).map_or(0, Vec::len)))
                }
            }
        }
        checked.verify();
        checked.rig.assert_pages_moved();
    }
}

/// No key is special: not the empty one, the longest, those of all zeros or all ones, or those that
/// are prefixes of each other.
pub fn keys_of_every_length_and_shape_stay_apart<I: AccessMethod>(subject: Subject<I>) {
    let rng = &mut seeded();
    let mut checked = Checked::new(subject, Setup::EMULATED, rng.u64(..));
    let mut keys = Vec::new();
    for len in (0..=40).chain(around_powers_of_two(MAX_KEY_LEN)).chain([MAX_KEY_LEN - 2]) {
        for fill in [0, 1, b'k', 0xff] {
            keys.push(vec![fill; len]);
            keys.extend([0, 0x80, 0xff].map(|last| [vec![fill; len], vec![last]].concat()));
        }
    }
    keys.retain(|key| key.len() <= MAX_KEY_LEN);
    keys.retain(|key| !subject.eight_byte_keys || key.len() == 8);

    for _ in 0..4 {
        rng.shuffle(&mut keys);
        for key in &keys {
            match rng.u8(..6) {
                0 | 1 => checked.delete(key),
                2 => checked.put(key, &[[0; 8], [0xff; 8]][rng.usize(..2)]),
                _ => checked.apply(draw::put(rng, key.clone())),
            }
        }
        keys.iter().for_each(|key| checked.get(key, Part::ALL));
        checked.verify();
        checked.reopen();
    }
}

/// Values can be read and patched up to their last byte and no further, at any length.
pub fn values_of_lengths_around_every_boundary_work<I: AccessMethod>(subject: Subject<I>) {
    let rng = &mut seeded();
    let mut checked = Checked::new(subject, Setup::EMULATED, rng.u64(..));
    let of_pages = (3..=5).flat_map(|pages| pages * PAGE_SIZE - 1..=pages * PAGE_SIZE + 1);
    let lens = (0..=70).chain(around_powers_of_two(8 * PAGE_SIZE)).chain(of_pages);
    for (number, len) in (0..).zip(lens) {
        let key = subject.mixed_key(number);
        checked.put(&key, &random_bytes(rng, len));
        probe_the_ends(&mut checked, rng, &key, len);
    }
    checked.reopen();
    checked.verify();

    // Where an index changes how it stores a value is its own affair, so try every length.
    let bytes = random_bytes(rng, PAGE_SIZE + 100);
    let keys = [subject.mixed_key(1), subject.mixed_key(7), subject.ordered_key(1 << 40)];
    for len in 0..bytes.len() {
        let key = &keys[len / 1000 % keys.len()];
        checked.put(key, &bytes[bytes.len() - len..]);
        checked.get(key, Part::ALL);
    }

    // A length may be stored in 16 bits, with a flag among them.
    let long = random_bytes(rng, 70_000);
    for len in (0..40).flat_map(|more| [(1 << 15) + more, (1 << 16) + more]) {
        checked.put(&keys[0], &long);
        checked.put(&keys[0], &long[long.len() - len..]);
        checked.get(&keys[0], Part::ALL);
    }
    checked.verify();
}

/// A value need not fit in DRAM and PMem together, and its pages come back when it goes.
pub fn values_larger_than_the_pools_work<I: AccessMethod>(subject: Subject<I>) {
    const LEN: usize = (7 << 20) + 123;
    let rng = &mut seeded();
    for setup in [Setup::NO_PMEM, Setup::VOLATILE, Setup::EMULATED] {
        let mut checked = Checked::new(subject, setup, rng.u64(..));
        let keys = [1, 2, 3].map(|number| subject.mixed_key(number));
        checked.put(&keys[0], b"small");
        checked.put(&keys[1], &random_bytes(rng, LEN));
        checked.put(&keys[2], &random_bytes(rng, LEN / 8));
        probe_the_ends(&mut checked, rng, &keys[1], LEN);
        checked.patch(&keys[1], LEN / 7, &random_bytes(rng, LEN / 2));
        checked.reopen();
        for _ in 0..20 {
            checked.get(&keys[1], Part { offset: rng.usize(..LEN), len: rng.usize(..100_000) });
        }
        checked.verify();
        checked.put(&keys[1], b"small again");
        checked.delete(&keys[2]);
        checked.verify();
    }
}

/// The newest value counts, whichever way it and the older ones are stored.
pub fn a_key_moves_between_short_and_long_values<I: AccessMethod>(subject: Subject<I>) {
    let lens = [None, Some(0), Some(8), Some(9), Some(1000), Some(12_000), Some(70_000)];
    let rng = &mut seeded();
    let mut checked = Checked::new(subject, Setup::VOLATILE, rng.u64(..));
    let keys = [2, 4, 7].map(|number| subject.mixed_key(number));
    for len in lens.into_iter().flat_map(|from| lens.into_iter().flat_map(move |to| [from, to])) {
        for key in &keys {
            match len {
                Some(len) => checked.put(key, &random_bytes(rng, len)),
                None => checked.delete(key),
            }
            probe_the_ends(&mut checked, rng, key, len.unwrap_or(0));
        }
        // Other keys push the older versions down, in an index that keeps them.
        for _ in 0..100 {
            checked.put(&subject.mixed_key(rng.u64(100..20_000)), &rng.u64(..).to_le_bytes());
        }
        keys.iter().for_each(|key| checked.get(key, Part::ALL));
    }
    checked.verify();
}

/// Records of 8 + 8 bytes reach the depth that the subject names, and can all still be changed.
pub fn small_records_fill_a_deep_index<I: AccessMethod>(subject: Subject<I>) {
    let rng = &mut seeded();
    let mut checked = Checked::new(subject, Setup::EMULATED, rng.u64(..));
    let mut keys: Vec<_> = (0..subject.deep_records).map(|n| scatter(n).to_be_bytes()).collect();
    if checked.rig.index.is_ordered() {
        // Shuffled only within stretches, since a page fault for every put would take minutes.
        keys.sort_unstable();
        keys.chunks_mut(20_000).for_each(|stretch| rng.shuffle(stretch));
    }
    keys.iter().for_each(|key| checked.put(key, &rng.u64(..).to_le_bytes()));
    let levels = checked.rig.inspect().records_per_level.len();
    assert!(levels >= subject.deep_levels, "the index has only {levels} levels");

    for _ in 0..3000 {
        let key = &keys[rng.usize(..keys.len())];
        match rng.u8(..4) {
            0 => checked.put(key, &rng.u64(..).to_le_bytes()),
            1 => checked.patch(key, rng.usize(..8), &[1, 2, 3]),
            2 => checked.delete(key),
            _ => checked.get(&rng.u64(..).to_be_bytes(), Part::ALL),
        }
        checked.get(key, Part::ALL);
    }
    checked.reopen();
    checked.verify();
}

/// Bounds may be included, excluded or missing, stored keys or not, equal or inverted. An unordered
/// index resumes after any key, also one that has been deleted since.
pub fn scans_honour_every_kind_of_bound<I: AccessMethod>(subject: Subject<I>) {
    const KEYS: u64 = 1500;
    let rng = &mut seeded();
    let mut checked = Checked::new(subject, Setup::EMULATED, rng.u64(..));
    for number in 0..KEYS {
        let len = if number % 100 == 0 { 20_000 } else { rng.usize(..300) };
        checked.put(&subject.mixed_key(number), &random_bytes(rng, len));
    }
    checked.reopen();
    for limit in [1, 2, 50, usize::MAX] {
        checked.scan(Scan { limit, bulk: false, ..EVERYTHING });
    }
    if !checked.rig.index.is_ordered() {
        return resume_after_deleted_keys(&mut checked, rng);
    }

    let mut edges: Vec<_> = checked.model.keys().cloned().collect();
    for number in 0..KEYS {
        let key = subject.mixed_key(number);
        edges.extend([key[..rng.usize(..key.len())].to_vec(), [&key[..], &[0]].concat()]);
    }
    edges.extend([vec![], vec![0xff; 8], vec![0xff; MAX_KEY_LEN]]);
    edges.sort_unstable();
    edges.dedup();
    for round in 0..1500 {
        let from = [0, edges.len() - 1, rng.usize(..edges.len())][(round % 50).min(2)];
        let reach = [1, 10, 400][rng.usize(..3)];
        let to = from.saturating_add_signed(rng.isize(-reach / 4 - 1..=reach)).min(edges.len() - 1);
        let mut bound = |edge: usize| match rng.u8(..21) {
            0 => Bound::Unbounded,
            1..=10 => Bound::Included(&edges[edge][..]),
            _ => Bound::Excluded(&edges[edge][..]),
        };
        checked.scan(Scan {
            lower: bound(from),
            upper: bound(to),
            direction: if rng.bool() { Direction::Forward } else { Direction::Backward },
            limit: [1, 7, 100, usize::MAX][rng.usize(..4)],
            bulk: rng.bool(),
        });
    }
}

/// Scans cross long stretches of deleted keys, and an emptied index can be filled again.
pub fn long_runs_of_deletes_leave_the_rest<I: AccessMethod>(subject: Subject<I>) {
    const KEYS: u64 = 4000;
    let rng = &mut seeded();
    let mut checked = Checked::new(subject, Setup::VOLATILE, rng.u64(..));
    let mut shuffled: Vec<u64> = (0..KEYS).collect();
    rng.shuffle(&mut shuffled);
    for order in [(0..KEYS).collect(), (0..KEYS).rev().collect(), shuffled] {
        for &number in &order {
            checked.put(&subject.ordered_key(number), &random_bytes(rng, 400));
        }
        let (middle, ends): (Vec<u64>, _) = order.iter().partition(|&n| (3..KEYS - 3).contains(n));
        for numbers in [middle, ends] {
            numbers.iter().for_each(|&number| checked.delete(&subject.ordered_key(number)));
            checked.scan(Scan { limit: 1, bulk: false, ..EVERYTHING });
            (0..KEYS).step_by(7).for_each(|n| checked.get(&subject.ordered_key(n), Part::NONE));
            checked.verify();
        }
    }
}

/// Prefetching takes any keys and changes nothing, and the reads that follow find their pages near.
pub fn prefetching_spares_later_reads_the_ssd<I: AccessMethod>(subject: Subject<I>) {
    const KEYS: u64 = 20_000;
    let rng = &mut seeded();
    let key = |number| scatter(number).to_be_bytes();
    let mut checked = Checked::new(subject, Setup::NO_PMEM, rng.u64(..));
    checked.rig.index.prefetch(&[&key(0)], false).unwrap();
    for number in 0..KEYS {
        let len = if number % 2 == 0 { 8 } else { 200 };
        checked.put(&key(number), &random_bytes(rng, len));
    }

    let few: Vec<_> = (0..12).map(|_| key(rng.u64(..KEYS))).collect();
    let few: Vec<&[u8]> = few.iter().map(|key| &key[..]).collect();
    let [cold, prefetched] = [&[][..], &few].map(|prefetched| {
        checked.reopen();
        checked.rig.index.prefetch(prefetched, false).unwrap();
        let before = checked.rig.count(Counter::SsdPagesRead);
        few.iter().for_each(|key| checked.get(key, Part::ALL));
        checked.rig.count(Counter::SsdPagesRead) - before
    });
    assert!(prefetched * 4 < cold, "{prefetched} reads after prefetching, and {cold} without");

    for (len, for_writing) in [(1, true), (64, false), (65, true), (700, false), (700, true)] {
        let mut keys: Vec<_> = (0..len).map(|_| key(rng.u64(..2 * KEYS)).to_vec()).collect();
        keys.extend((0..8).map(|number| subject.mixed_key(number)).chain([keys[0].clone()]));
        let slices: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        checked.rig.index.prefetch(&slices, for_writing).unwrap();
        keys.iter().for_each(|key| checked.get(key, Part::ALL));
        for few in slices.chunks(12) {
            checked.get_many(few);
        }
    }

    // With their pages in DRAM, short values and absent keys need no second lookup.
    let absent = key(KEYS);
    let batch = [&few[..], &[&absent]].concat();
    (0..2).for_each(|_| batch.iter().for_each(|key| checked.get(key, Part::ALL)));
    assert_eq!(checked.get_many(&batch), batch.len());
    checked.verify();
}

fn around_powers_of_two(up_to: usize) -> impl Iterator<Item = usize> {
    (6..=up_to.ilog2()).flat_map(|exponent| (1 << exponent) - 1..=(1 << exponent) + 1)
}

/// Patches and reads at both ends of a value of `len` bytes, and just past it.
fn probe_the_ends<I: AccessMethod>(
    checked: &mut Checked<I>,
    rng: &mut Rng,
    key: &[u8],
    len: usize,
) {
    let near_end = len.saturating_sub(3);
    for (offset, len) in
        [(0, 1), (near_end, 3), (near_end, 4), (len, 0), (len + 1, 0), (usize::MAX, 2)]
    {
        checked.patch(key, offset, &random_bytes(rng, len));
        checked.get(key, Part { offset, len });
    }
    checked.get(key, Part::NONE);
    checked.get(key, Part::ALL);
}

fn resume_after_deleted_keys<I: AccessMethod>(checked: &mut Checked<I>, rng: &mut Rng) {
    let keys_from = |checked: &Checked<I>, lower: Bound<&[u8]>| {
        let mut keys = Vec::new();
        checked.rig.scan(Scan { lower, ..EVERYTHING }, |key, _| keys.push(key.to_vec()));
        keys
    };
    let mut order = keys_from(checked, Bound::Unbounded);
    for _ in 0..20 {
        let place = rng.usize(..order.len());
        assert!(keys_from(checked, Bound::Included(&order[place])) == order[place..]);
        assert!(keys_from(checked, Bound::Excluded(&order[place])) == order[place + 1..]);
        let key = order.remove(place);
        checked.delete(&key);
        assert!(keys_from(checked, Bound::Included(&key)) == order[place..]);
        assert!(keys_from(checked, Bound::Excluded(&key)) == order[place..]);
    }
}
