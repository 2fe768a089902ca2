//! How tables grow and shrink, and what they cost in space and cache lines.

use tercet_access::conformance::{Checked, Rig, seeded};
use tercet_access::{AccessMethod, Part};
use tercet_bufmgr::{Counter, PAGE_SIZE};
use tercet_device::PmemMode;

use super::*;
use crate::directory::Directory;

fn put(rig: &Rig<DashTable>, number: u64, value: &[u8]) {
    rig.write(|step| rig.index.put(step, &short_key(number), value));
}

fn bytes(rig: &Rig<DashTable>) -> u64 {
    rig.manager.pages_in_use() * PAGE_SIZE as u64
}

#[test]
fn segments_split_full_and_at_no_size_is_the_table_half_empty() {
    for subject in both::<STRONG>() {
        let rig = Rig::new(subject, ROOMY, 0);
        assert_eq!(rig.inspect().pages, 3);
        for number in 1..=200_000 {
            put(&rig, number, &[0; 8]);
            assert!(number < 80_000 || bytes(&rig) < 2 * 16 * number, "{:?}", rig.inspect());
        }
        let shape = rig.inspect();
        assert!(figure(&shape, "mean_split_fill_percent") >= 90, "{shape:?}");
        assert!(figure(&shape, "least_split_fill_percent") >= 80, "{shape:?}");
    }
}

#[test]
fn puts_in_the_order_of_the_hash_leave_a_table_as_dense() {
    const RECORDS: u64 = 100_000;
    for subject in both::<STRONG>() {
        let rig = Rig::new(subject, ROOMY, 0);
        let mut numbers: Vec<_> = (0..RECORDS).collect();
        numbers.sort_by_cached_key(|&number| rig.index.rank(&short_key(number)));
        numbers.into_iter().for_each(|number| put(&rig, number, &[0; 8]));
        let shape = rig.inspect();
        assert_eq!(shape.records_per_level, [RECORDS]);
        assert!(bytes(&rig) < 5 * 8 * RECORDS, "{shape:?}");
    }
}

#[test]
fn a_cold_lookup_loads_few_lines_from_pmem() {
    const RECORDS: u64 = 150_000;
    const LOOKUPS: u64 = 20;
    let pmem = Some((PmemMode::Emulated, 16 << 20));
    for subject in both::<STRONG>() {
        let rig = Rig::new(subject, Setup { pmem, ..ROOMY }, 0);
        (0..RECORDS).for_each(|number| put(&rig, number, &[0; 8]));
        let rig = rig.reopen();
        let lines = |first: u64| {
            let before = rig.count(Counter::PmemLinesLoaded);
            for number in first..first + LOOKUPS {
                let found = rig.index.get(&short_key(number), Part::ALL, &mut Vec::new());
                assert_eq!(found.unwrap().is_some(), number < RECORDS);
            }
            (rig.count(Counter::PmemLinesLoaded) - before) as f64 / LOOKUPS as f64
        };
        // The first lookups load the directory.
        lines(0);
        let (present, absent) = (lines(LOOKUPS), lines(RECORDS));
        assert!((1.0..=4.0).contains(&present), "{present} lines for a present key");
        assert!((1.0..=2.5).contains(&absent), "{absent} lines for an absent key");
    }
}

#[test]
fn deleting_everything_returns_the_segments() {
    for subject in both::<STRONG>() {
        let mut checked = Checked::new(subject, ROOMY, 0);
        for _ in 0..2 {
            (0..20_000).for_each(|number| checked.put(&mixed_key(number), &[1; 8]));
            (0..19_000).for_each(|number| checked.delete(&mixed_key(number)));
            let shape = checked.verify();
            assert!(figure(&shape, "segments") <= 8, "{shape:?}");
            (19_000..20_000).for_each(|number| checked.delete(&mixed_key(number)));
            assert_eq!(figure(&checked.verify(), "segments"), 1);
        }
    }
}

#[test]
fn endless_inserts_deletes_and_overwrites_level_off() {
    const LIVE: u64 = 5000;
    let rng = &mut seeded();
    for subject in both::<STRONG>() {
        let mut checked = Checked::new(subject, ROOMY, 0);
        let mut value = || &[7; 300][rng.usize(..100)..];
        for number in 0..10 * LIVE {
            checked.put(&mixed_key(number), value());
            // A few keys are never deleted, and keep their chunks from emptying.
            match number.checked_sub(LIVE) {
                Some(old) if old % 100 != 0 => checked.delete(&mixed_key(old)),
                _ => checked.put(&mixed_key(number / 2 + number / 2 % 2), value()),
            }
            assert!(bytes(&checked.rig) < 3 * LIVE * 300, "{:?}", checked.rig.inspect());
        }
        checked.verify();
    }
}

#[test]
fn patches_and_overwrites_of_one_length_leave_no_garbage() {
    let mut checked = Checked::new(extendible::<STRONG>(), ROOMY, 0);
    (0..2000).for_each(|number| checked.put(&mixed_key(number), &[0; 1000]));
    let before = checked.rig.inspect();
    for number in 0..2000 {
        checked.patch(&mixed_key(number), 100, &[1; 100]);
        checked.put(&mixed_key(1999 - number), &[number as u8; 1000]);
    }
    assert_eq!(checked.verify(), before);
}

#[test]
fn a_linear_table_grows_into_longer_arrays_and_back() {
    // The fifth array is the first of two pages.
    const SEGMENTS: u64 = 5 * 2048 + 3;
    let mut checked = Checked::new(linear::<STRONG>(), Setup { dram: 256 << 20, ..ROOMY }, 0);
    (0..400).for_each(|number| checked.put(&mixed_key(number), b"value"));
    let table = &checked.rig.index;
    let Directory::Linear(directory) = &table.directory else { unreachable!() };
    let step = table.manager.step().unwrap();
    (1..SEGMENTS).for_each(|_| table.split_next(&step, directory).unwrap());
    let shape = checked.verify();
    assert_eq!((figure(&shape, "segments"), figure(&shape, "directory_pages")), (SEGMENTS, 7));

    (0..SEGMENTS).for_each(|_| table.shrink(&step, crate::place::Place::FIRST).unwrap());
    drop(step);
    checked.reopen();
    assert_eq!(figure(&checked.verify(), "segments"), 1);
    while checked.rig.write(|step| checked.rig.index.deallocate(step)) {}
    assert_eq!(checked.rig.manager.pages_in_use(), 0);
}
