//! Range partitioning under keys that are anything but uniform.

use fastrand::Rng;
use tercet_access::conformance::{Checked, Rig, seeded};
use tercet_access::{AccessMethod, Part, Patched};
use tercet_bufmgr::PAGE_SIZE;

use super::*;

const RECORDS: u64 = 80_000;

/// Loads keys that `draw` makes of their numbers, changes some, and compares with the model.
fn check_keys(most_levels: usize, draw: impl Fn(&mut Rng, u64) -> u64) {
    let rng = &mut seeded();
    let mut checked = Checked::new(ranged(), ROOMY, rng.u64(..));
    let mut keys = Vec::new();
    for number in 0..RECORDS {
        keys.push(draw(rng, number));
        checked.put(&short_key(keys[number as usize]), &number.to_le_bytes());
        let earlier = short_key(keys[rng.usize(..keys.len())]);
        match rng.u8(..20) {
            0 => checked.delete(&earlier),
            1 => checked.put(&earlier, b"a value for the payload log"),
            _ => {}
        }
    }
    let shape = checked.verify();
    assert!((3..=most_levels).contains(&levels(&shape)), "{shape:?}");
    assert!(shape.pages * PAGE_SIZE as u64 <= 4 * RECORDS * 16, "{shape:?}");

    keys.sort_unstable();
    for _ in 0..30 {
        let first = rng.usize(..keys.len());
        let last = (first + rng.usize(..300)).min(keys.len() - 1);
        let [low, high] =
            [first, last].map(|at| short_key(keys[at].wrapping_add_signed(rng.i64(-1..=1))));
        checked.scan(Scan {
            lower: Bound::Included(&low),
            upper: Bound::Excluded(&high),
            direction: if rng.bool() { Direction::Forward } else { Direction::Backward },
            limit: rng.usize(1..100),
            bulk: false,
        });
    }
}

#[test]
fn ascending_keys_stay_shallow_and_in_order() {
    check_keys(4, |_, number| number);
}

#[test]
fn descending_keys_stay_shallow_and_in_order() {
    check_keys(4, |_, number| u64::MAX - 3 * number);
}

#[test]
fn keys_of_every_magnitude_stay_in_order() {
    check_keys(8, |rng, _| rng.u64(..) >> rng.u32(6..48));
}

#[test]
fn clusters_that_appear_far_apart_stay_in_order() {
    // Each of the five needs a wider group than the one before, below the shard's two levels.
    check_keys(2 + 5, |rng, number| (1 << (20 + number / 16_000 * 9)) + rng.u64(..100_000));
}

#[test]
fn keys_of_other_lengths_are_refused_and_absent() {
    let rig = Rig::new(ranged(), ROOMY, 0);
    let step = &rig.manager.step().unwrap();
    rig.index.put(step, &[0; 8], b"value").unwrap();
    for key in [&[][..], &[0; 7], &[0; 9]] {
        assert!(
            rig.index.put(step, key, b"other").unwrap_err().to_string().contains("keys of 8 bytes")
        );
        assert_eq!(rig.index.get(key, Part::ALL, &mut Vec::new()).unwrap(), None);
        assert_eq!(rig.index.patch(step, key, 0, b"o").unwrap(), Patched::Absent);
        rig.index.delete(step, key).unwrap();
    }
    assert_eq!(rig.inspect().records_per_level, [1]);
}
