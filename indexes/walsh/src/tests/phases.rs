//! Reads and writes that fall between the phases of a rehash, and between the steps of a lookup.

use std::sync::Arc;

use fastrand::Rng;
use tercet_access::Part;
use tercet_access::conformance::{Checked, random_bytes, seeded};
use tercet_bufmgr::{Access, Interrupt};

use super::*;
use crate::area::{Generation, log_reference};
use crate::object::{Body, Object};
use crate::rehash::Urgency;
use crate::sort_buffer::SortBuffer;
use crate::write::Leeway;

const KEYS: u64 = 1500;

/// A table of one area, with objects in both generations and in its open log.
fn loaded(rng: &mut Rng) -> Checked<WalshTable> {
    let mut checked = Checked::new(plain(), ROOMY, rng.u64(..));
    for number in 0..KEYS {
        let len = if number % 100 == 0 { 10_000 } else { 100 };
        checked.put(&key(number), &random_bytes(rng, len));
    }
    let shape = checked.rig.inspect();
    assert!(figure(&shape, "areas") == 1 && !shape.records_per_level.contains(&0), "{shape:?}");
    checked
}

/// Writes of every kind, many to the keys that were in the open log.
fn write_some(checked: &mut Checked<WalshTable>, rng: &mut Rng, writes: usize) {
    for _ in 0..writes {
        let number = match rng.u8(..4) {
            0 => KEYS - rng.u64(..10),
            1 => rng.u64(..KEYS / 100) * 100,
            _ => rng.u64(..KEYS + 100),
        };
        match rng.u8(..10) {
            0 => checked.delete(&key(number)),
            1 => checked.put(&key(number), &random_bytes(rng, 10_000)),
            2..6 => checked.patch(&key(number), rng.usize(..90), &random_bytes(rng, 5)),
            _ => checked.put(&key(number), &random_bytes(rng, 100)),
        }
        checked.get(&key(number), Part::ALL);
    }
}

#[test]
fn writes_between_the_phases_of_a_rehash_are_kept() {
    let rng = &mut seeded();
    for writes in [0, 5, 20, 100, 500] {
        let mut checked = loaded(rng);
        let (manager, buffer) = (Arc::clone(&checked.rig.manager), &mut SortBuffer::default());
        let step = &manager.step().unwrap();
        // Another rehash of the area would wait for this one, or be put off.
        std::mem::forget(checked.rig.index.stripe(crate::span::Span::ALL.number).rehash.lock());

        let mut rehash = checked.rig.index.start_rehash(0).unwrap();
        write_some(&mut checked, rng, writes);
        checked.rig.index.rebuild(step, &mut rehash, buffer, Urgency::Due).unwrap();
        write_some(&mut checked, rng, writes);
        checked.rig.index.end_rehash(step, &rehash, buffer).unwrap();
        assert_eq!(figure(&checked.verify(), "areas"), 2);
    }
}

#[test]
fn writers_get_only_so_far_ahead_of_a_rehash() {
    let checked = loaded(&mut seeded());
    let (table, buffer) = (&checked.rig.index, &mut SortBuffer::default());
    let step = &checked.rig.manager.step().unwrap();
    let append = |number| {
        let (key, bytes) = (&key(number), &[1; 8000]);
        let object = Object { hash: table.hasher.hash(key), key, body: Body::Inline(8000), bytes };
        let (view, lock) = table.lock(object.hash).unwrap();
        let leeway = Leeway::of(*lock, &view.header);
        table.append(step, view, &object, leeway).unwrap().is_some()
    };
    let mut rehash = table.start_rehash(0).unwrap();
    let taken = (KEYS..KEYS + 100).take_while(|&number| append(number)).count() as u64;
    assert!((10..20).contains(&taken), "{taken} logs were written");

    table.rebuild(step, &mut rehash, buffer, Urgency::Due).unwrap();
    table.end_rehash(step, &rehash, buffer).unwrap();
    assert!(append(KEYS + taken));
    assert_eq!(figure(&checked.rig.inspect(), "live_records"), KEYS + taken + 1);
}

#[test]
fn a_reader_goes_on_past_writes_and_flushes_but_not_past_a_rehash() {
    let checked = loaded(&mut seeded());
    let (table, buffer) = (&checked.rig.index, &mut SortBuffer::default());
    let step = &checked.rig.manager.step().unwrap();
    let hash = table.hasher.hash(&key(1));
    let mut view = table.view(hash).unwrap();

    table.flush(step, view.head.id()).unwrap();
    assert!(view.head.validate().is_err());
    assert!(view.chain(Generation::Settled, hash).unwrap().head_for(hash).is_some());

    let mut rehash = table.start_rehash(hash).unwrap();
    table.rebuild(step, &mut rehash, buffer, Urgency::Due).unwrap();
    assert!(view.follow(log_reference(0), Access::Lines).is_ok());
    table.end_rehash(step, &rehash, buffer).unwrap();
    assert!(matches!(view.follow(log_reference(0), Access::Lines), Err(Interrupt::Restart)));
}
