//! Keys whose hashes collide.

use tercet_access::Part;
use tercet_access::conformance::{self, Checked, Setup, random_bytes, seeded};

use super::*;

#[test]
fn colliding_keys_stay_apart_through_migrations_and_collections() {
    const KEYS: u64 = 20_000;
    let rng = &mut seeded();
    // About ten keys share each position.
    let mut checked = Checked::new(
        hashed::<{ 0x7ff << 40 }>(),
        Setup { dram: 8 << 20, ..Setup::EMULATED },
        rng.u64(..),
    );
    for round in 0..70_000 {
        let key = mixed_key(rng.u64(..KEYS));
        let len = rng.usize(..60);
        match rng.u8(..10) {
            0 | 1 => checked.delete(&key),
            2 => checked.patch(&key, rng.usize(..20), &[round as u8; 3]),
            3 => checked.get(&key, Part::ALL),
            _ => checked.put(&key, &random_bytes(rng, len)),
        }
    }
    checked.reopen();
    checked.scan(Scan { limit: 7, ..EVERYTHING });
    assert!(levels(&checked.verify()) >= 3);
}

#[test]
fn more_keys_than_an_entry_holds_can_share_a_hash() {
    let rng = &mut seeded();
    let mut checked = Checked::new(hashed::<0>(), ROOMY, rng.u64(..));
    let key =
        |number: u64| if number.is_multiple_of(500) { long_key(number) } else { short_key(number) };
    let keys = 5 * TOP_ENTRY / 2;
    (0..keys).for_each(|number| checked.put(&key(number), &number.to_le_bytes()));
    for _ in 0..2000 {
        let key = key(rng.u64(..keys));
        if rng.bool() { checked.delete(&key) } else { checked.put(&key, b"new") }
    }
    (0..keys).step_by(20).for_each(|number| checked.get(&key(number), Part::ALL));
    checked.scan(Scan { limit: usize::MAX, ..EVERYTHING });
    assert!(levels(&checked.rig.inspect()) >= 5, "the keys did not go down a chain");
}

#[test]
fn scans_resume_among_colliding_keys() {
    conformance::scans_honour_every_kind_of_bound(hashed::<{ 0x1ff << 52 }>());
}

#[test]
fn colliding_keys_of_every_shape_stay_apart() {
    conformance::keys_of_every_length_and_shape_stay_apart(hashed::<0xf>());
}
