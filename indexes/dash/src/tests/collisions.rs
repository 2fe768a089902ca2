//! Keys that share much or all of their hash.

use tercet_access::conformance::{Checked, random_bytes, seeded};
use tercet_access::{AccessMethod, Part};

use super::*;

/// Makes random calls on `keys` keys, checks them against the model, and deallocates the table. Gives
/// the shapes that it had before and after those calls.
fn churn(subject: Subject<DashTable>, keys: u64) -> (Shape, Shape) {
    let rng = &mut seeded();
    let mut checked =
        Checked::new(subject, Setup { dram: 8 << 20, ..Setup::VOLATILE }, rng.u64(..));
    (0..keys).for_each(|number| checked.put(&mixed_key(number), &number.to_le_bytes()));
    let loaded = checked.verify();
    for _ in 0..2 * keys {
        let (key, len) = (mixed_key(rng.u64(..keys + 20)), [0, 8, 9, 500][rng.usize(..4)]);
        match rng.u8(..5) {
            0 => checked.delete(&key),
            1 => checked.patch(&key, 2, b"patch"),
            _ => checked.put(&key, &random_bytes(rng, len)),
        }
        checked.get(&key, Part::ALL);
    }
    checked.reopen();
    checked.scan(Scan { limit: 97, ..EVERYTHING });
    let (shape, mut rig) = (checked.verify(), checked.rig);
    while rig.write(|step| rig.index.deallocate(step)) {
        rig = rig.reopen();
    }
    assert_eq!(rig.manager.pages_in_use(), 0);
    (loaded, shape)
}

#[test]
fn keys_of_one_hash_share_a_chain() {
    for subject in both::<0>() {
        let (_, shape) = churn(subject, 400);
        assert!(figure(&shape, "overflow_pages") >= 4, "{shape:?}");
    }
}

#[test]
fn keys_of_few_homes_fill_the_stash() {
    for subject in both::<FEW_HOMES>() {
        let (loaded, shape) = churn(subject, 3000);
        // Deletes merge such sparse segments again, how many by chance.
        assert!(figure(&loaded, "segments") > 10, "{loaded:?}");
        assert!(figure(&shape, "stashed_records") > 0, "{shape:?}");
    }
}

#[test]
fn keys_of_few_places_deepen_the_directory_and_not_all_of_it_doubles() {
    let (_, shape) = churn(extendible::<NARROW>(), 12_000);
    assert!(figure(&shape, "global_depth") > 20, "{shape:?}");
    assert!((3..30).contains(&figure(&shape, "directory_pages")), "{shape:?}");
    assert_eq!(figure(&shape, "overflow_pages"), 0);
}
