//! How a table grows and shrinks, also when its hashes are skewed or collide.

use tercet_access::conformance::{Checked, Rig, random_bytes, seeded};
use tercet_access::{AccessMethod, Part};
use tercet_bufmgr::{Counter, Error, PAGE_SIZE};

use super::*;
use crate::area::MAX_LOGS;
use crate::span::MAX_DEPTH;

fn put(rig: &Rig<WalshTable>, key: &[u8], value: &[u8]) {
    rig.write(|step| rig.index.put(step, key, value));
}

fn bytes_in_use(rig: &Rig<WalshTable>) -> usize {
    rig.manager.pages_in_use() as usize * PAGE_SIZE
}

#[test]
fn a_tiny_table_takes_two_pages() {
    let mut checked = Checked::new(plain(), ROOMY, seeded().u64(..));
    assert_eq!(checked.verify().pages, 2);
    (0..10_000).for_each(|number| checked.put(&key(number % 500), &key(number)));
    assert_eq!(checked.verify().pages, 2);
}

#[test]
fn loads_leave_dense_pages_and_no_put_rehashes_more_than_one_area() {
    for (records, value_len, most_percent) in
        [(500_000, 8, 180), (100_000, 92, 140), (15_000, 1016, 135)]
    {
        let rig = Rig::new(plain(), ROOMY, seeded().u64(..));
        let mut rehashes = 0;
        for number in 0..records {
            put(&rig, &key(number), &vec![1; value_len]);
            let before = std::mem::replace(&mut rehashes, rig.count(Counter::Migrations));
            assert!(rehashes - before <= 1);
        }
        let shape = rig.inspect();
        assert!(figure(&shape, "areas") >= 10 && figure(&shape, "logs_in_largest_area") <= 80);
        assert_eq!(figure(&shape, "live_records"), records);
        let percent = 100 * bytes_in_use(&rig) / (records as usize * (8 + value_len));
        assert!(percent <= most_percent, "{percent}% for values of {value_len} bytes");
    }
}

#[test]
fn puts_in_the_order_of_their_hashes_work() {
    let mut checked = Checked::new(plain(), ROOMY, seeded().u64(..));
    let mut keys: Vec<_> = (0..60_000).map(key).collect();
    keys.sort_by_key(|key| checked.rig.index.rank(key));
    keys.iter().for_each(|key| checked.put(key, &[7; 92]));
    checked.verify();
    assert!(bytes_in_use(&checked.rig) < 150 * keys.len());
}

#[test]
fn overwrites_and_queues_level_off() {
    const LIVE: u64 = 5000;
    let rng = &mut seeded();
    for is_queue in [false, true] {
        let mut checked = Checked::new(plain(), ROOMY, rng.u64(..));
        for number in 0..20 * LIVE {
            let value = vec![number as u8; rng.usize(150..250)];
            checked.put(&key(if is_queue { number } else { number % LIVE }), &value);
            if is_queue && number >= LIVE {
                checked.delete(&key(number - LIVE));
            }
            assert!(bytes_in_use(&checked.rig) < 4 * 208 * LIVE as usize);
        }
        checked.verify();
    }
}

#[test]
fn deleting_everything_gives_the_logs_back() {
    let mut checked = Checked::new(plain(), ROOMY, seeded().u64(..));
    (0..10_000).for_each(|number| checked.put(&key(number), &[1; 1000]));
    let full = checked.rig.inspect().pages;
    (0..10_000).for_each(|number| checked.delete(&key(number)));
    let shape = checked.verify();
    assert!(shape.pages <= 1 + 4 * figure(&shape, "areas") && shape.pages < full / 5, "{shape:?}");
}

#[test]
fn a_large_value_is_freed_by_the_write_that_hides_it() {
    let mut checked = Checked::new(plain(), ROOMY, seeded().u64(..));
    for rest in [None, Some(b"short")] {
        checked.put(b"large", &vec![1; 100 * PAGE_SIZE]);
        (0..20_000).for_each(|number| checked.put(&key(number), b""));
        let before = checked.rig.manager.pages_in_use();
        match rest {
            Some(value) => checked.put(b"large", value),
            None => checked.delete(b"large"),
        }
        assert!(checked.verify().pages < before - 90);
    }
}

#[test]
fn keys_whose_hashes_collide_stay_apart() {
    let rng = &mut seeded();
    let mut checked = Checked::new(hashed::<{ 3 << 62 }>(), ROOMY, rng.u64(..));
    for _ in 0..6000 {
        let (key, len) = (key(rng.u64(..1000)), rng.usize(..600));
        match rng.u8(..8) {
            0 => checked.delete(&key),
            1 => checked.patch(&key, len, b"patch"),
            _ => checked.put(&key, &random_bytes(rng, len)),
        }
        checked.get(&key, Part::ALL);
    }
    checked.verify();
}

#[test]
fn hashes_that_share_many_bits_reach_every_level_of_the_area_table() {
    let subject = hashed::<{ u64::MAX >> (MAX_DEPTH - 4) }>();
    let mut checked = Checked::new(subject, ROOMY, seeded().u64(..));
    (0..3000).for_each(|number| checked.put(&key(number), &[1; 1000]));
    checked.reopen();
    assert!(figure(&checked.verify(), "areas") > u64::from(MAX_DEPTH) - 3);

    let rig = checked.rig;
    while rig.write(|step| rig.index.deallocate(step)) {}
    assert_eq!(rig.manager.pages_in_use(), 0);
}

#[test]
fn more_keys_with_one_hash_than_an_area_holds_are_refused_and_the_rest_stay() {
    let rig = Rig::new(hashed::<0>(), ROOMY, seeded().u64(..));
    let (step, value) = (&rig.manager.step().unwrap(), [1; 4000]);
    let refuse = |number| Some((number, rig.index.put(step, &key(number), &value).err()?));
    let (stored, error) = (0..4 * MAX_LOGS as u64).find_map(refuse).unwrap();
    assert!(matches!(error, Error::Exhausted(_)) && stored * 4000 > 3 << 19, "{stored}: {error}");
    for number in 0..stored {
        assert_eq!(rig.index.get(&key(number), Part::NONE, &mut Vec::new()).unwrap(), Some(4000));
    }
}
