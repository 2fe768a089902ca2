//! Space and depth under writes that never end.

use std::thread;

use fastrand::Rng;
use tercet_access::conformance::{Checked, Rig, seeded};
use tercet_access::{AccessMethod, Part};
use tercet_bufmgr::PAGE_SIZE;

use super::*;

const THREADS: u64 = 4;
const ROUNDS: u64 = 8;

/// The pages that a table of one shard may have whatever it holds: its DRAM page, directory, ledger
/// and open chunks, and tolerated garbage.
const FIXED_PAGES: u64 = 40;

/// What a thread does in its write number `n`: a put of a value of this length, or a delete.
type Write = (Vec<u8>, Option<usize>);

/// Asserts after each of several rounds of `writes` from each thread that the table is within four
/// times `live_bytes` and within `most_levels`, and at the end that it holds the last writes.
fn assert_levels_off(
    subject: Subject<PlushTable>,
    (writes, live_bytes, most_levels): (u64, u64, usize),
    write: impl Fn(&mut Rng, u64, u64) -> Write + Sync,
) {
    let rng = &mut seeded();
    let rig = Rig::new(subject, ROOMY, rng.u64(..));
    let mut last_writes = std::collections::HashMap::new();
    for round in 0..ROUNDS {
        let run = |thread: u64, mut rng: Rng| {
            let numbers = round * writes..(round + 1) * writes;
            let done = numbers.map(|number| (number as u8, write(&mut rng, thread, number)));
            let apply = |(fill, (key, len)): &(u8, Write)| {
                rig.write(|step| match len {
                    Some(len) => rig.index.put(step, key, &[*fill; 1100][..*len]),
                    None => rig.index.delete(step, key),
                });
            };
            done.inspect(apply)
                .map(|(fill, (key, len))| (key, len.map(|len| (fill, len))))
                .collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let threads: Vec<_> = (0..THREADS)
                .map(|thread| (thread, rng.fork()))
                .map(|(thread, rng)| scope.spawn(move || run(thread, rng)))
                .collect();
            threads.into_iter().for_each(|thread| last_writes.extend(thread.join().unwrap()));
        });
        let shape = rig.inspect();
        assert!(
            shape.pages <= FIXED_PAGES + 4 * live_bytes / PAGE_SIZE as u64,
            "round {round}: {shape:?}"
        );
        assert!(levels(&shape) <= most_levels, "round {round}: {shape:?}");
    }
    let mut value = Vec::new();
    for (key, last) in last_writes {
        let found = rig.index.get(&key, Part::ALL, &mut value).unwrap().map(|_| &value);
        assert!(found == last.map(|(fill, len)| vec![fill; len]).as_ref());
    }
}

fn about_1000(rng: &mut Rng) -> Option<usize> {
    Some(rng.usize(950..1050))
}

/// One of `keys` numbers that no other thread draws.
fn own(rng: &mut Rng, thread: u64, keys: u64) -> u64 {
    rng.u64(..keys / THREADS) * THREADS + thread
}

/// Inserts and deletes in turn, so that `live` ascending numbers are there at a time.
fn queue(thread: u64, write: u64, live: u64) -> (u64, bool) {
    let inserts = write.is_multiple_of(2);
    ((write / 2 + if inserts { live / THREADS } else { 0 }) * THREADS + thread, inserts)
}

#[test]
fn overwrites_of_one_key_a_thread_level_off() {
    assert_levels_off(hashed::<{ u64::MAX }>(), (1000, 0, 1), |_, thread, _| {
        (short_key(thread), Some(8))
    });
    assert_levels_off(hashed::<{ u64::MAX }>(), (1000, 0, 1), |rng, thread, _| {
        (long_key(thread), about_1000(rng))
    });
}

#[test]
fn overwrites_of_a_few_thousand_short_values_level_off() {
    assert_levels_off(hashed::<ONE_SHARD>(), (5000, 4000 * 16, 2), |rng, thread, _| {
        (short_key(own(rng, thread, 4000)), Some(8))
    });
}

#[test]
fn overwrites_of_a_few_thousand_long_values_level_off() {
    assert_levels_off(hashed::<ONE_SHARD>(), (2000, 3000 * 1040, 2), |rng, thread, _| {
        (mixed_key(own(rng, thread, 3000)), about_1000(rng))
    });
}

#[test]
fn overwrites_below_the_top_entry_level_off() {
    assert_levels_off(hashed::<ONE_SHARD>(), (15_000, 30_000 * 16, 3), |rng, thread, _| {
        (short_key(own(rng, thread, 30_000)), Some(8))
    });
}

#[test]
fn churn_of_short_values_levels_off() {
    for (subject, most_levels) in [(hashed::<ONE_SHARD>(), 3), (ranged(), 5)] {
        assert_levels_off(subject, (12_000, 30_000 * 16, most_levels), |_, thread, write| {
            let (number, inserts) = queue(thread, write, 30_000);
            (short_key(number), inserts.then_some(8))
        });
    }
}

#[test]
fn churn_of_long_values_levels_off() {
    for (subject, key) in [(hashed::<ONE_SHARD>(), mixed_key as fn(_) -> _), (ranged(), short_key)]
    {
        assert_levels_off(subject, (2500, 3000 * 1040, 2), |rng, thread, write| {
            let (number, inserts) = queue(thread, write, 3000);
            (key(number), about_1000(rng).filter(|_| inserts))
        });
    }
}

#[test]
fn deleting_everything_returns_the_lower_levels() {
    for subject in [hashed::<ONE_SHARD>(), ranged()] {
        let mut checked = Checked::new(subject, ROOMY, 0);
        (0..60_000).for_each(|number| checked.put(&short_key(number), &[1; 100]));
        let full = checked.rig.inspect();
        (0..60_000).for_each(|number| checked.delete(&short_key(number)));
        let emptied = checked.verify();
        assert!(emptied.pages < full.pages / 8, "{emptied:?} after {full:?}");
    }
}

#[test]
fn patches_and_hot_overwrites_of_one_length_leave_no_garbage() {
    let mut checked = Checked::new(hashed::<ONE_SHARD>(), ROOMY, 0);
    (0..3000).for_each(|number| checked.put(&mixed_key(number), &[0; 1000]));
    let before = checked.rig.inspect();
    for number in 0..3000 {
        checked.patch(&mixed_key(number), 100, &[1; 100]);
        checked.put(&mixed_key(2999), &[number as u8; 1000]);
    }
    let after = checked.verify();
    assert_eq!((after.pages, &after.records_per_level), (before.pages, &before.records_per_level));
    assert_eq!(figure(&after, "payload_garbage_bytes"), figure(&before, "payload_garbage_bytes"));
}

#[test]
fn a_large_value_frees_the_one_that_it_hides_at_once() {
    let mut checked = Checked::new(hashed::<ONE_SHARD>(), ROOMY, 0);
    for round in 0..20 {
        checked.put(&long_key(0), &[round as u8; 100_000]);
        (0..1000).for_each(|number| checked.put(&short_key(round * 1000 + number), b"filler"));
        assert_eq!(figure(&checked.rig.inspect(), "large_values"), 1);
    }
    checked.verify();
}
