//! How dense the layers are after each pattern of writes, and that small records keep their values
//! on their way through buffers, sorts, splits and merges.

use std::ops::Bound::{Excluded, Included};

use tercet_access::conformance::{Checked, Setup, random_bytes, seeded};
use tercet_access::{Direction, Part, Scan, Shape};
use tercet_bufmgr::PAGE_SIZE;
use tercet_sptree::SpTree;

use crate::{figure, long_key, scattered, subject};

/// The root, the top layer's root, and one middle page.
const EMPTY_PAGES: u64 = 3;

fn tree() -> Checked<SpTree> {
    Checked::new(subject(), Setup { dram: 64 << 20, ..Setup::NO_PMEM }, 0)
}

/// The share of the leaves' bytes that records take with their buckets and order, in percent.
fn fill(shape: &Shape) -> u64 {
    100 * figure(shape, "leaf_bytes_used") / (figure(shape, "leaves") * PAGE_SIZE as u64)
}

#[test]
fn small_records_match_a_map_while_the_tree_grows_and_shrinks() {
    const KEYS: u64 = 30_000;
    let (rng, mut tree) = (&mut seeded(), tree());
    // Keys of several lengths whose first bytes are alike, so that heads do not tell them apart.
    let key = |number: u64| format!("{}:common:{}", number % 3, number / 3).into_bytes();
    for deletes in [1, 3, 9, 2] {
        for _ in 0..40_000 {
            let key = key(if rng.u8(..8) == 0 { rng.u64(..50) } else { rng.u64(..KEYS) });
            let len =
                if rng.u16(..3000) == 0 { 6000 } else { [8, rng.usize(..30)][rng.usize(..2)] };
            match rng.u8(..12) {
                choice if choice < deletes => tree.delete(&key),
                ..11 => tree.put(&key, &random_bytes(rng, len)),
                _ => tree.patch(&key, rng.usize(..8), &random_bytes(rng, 2)),
            }
            tree.get(&key, Part::ALL);
        }
        tree.verify();
        for _ in 0..20 {
            let first = rng.u64(3000..KEYS - 900);
            let (lower, upper) = (key(first), key(first + 900));
            let direction = if rng.bool() { Direction::Forward } else { Direction::Backward };
            let (lower, upper, limit) =
                (Included(&lower[..]), Excluded(&upper[..]), rng.usize(1..40));
            tree.scan(Scan { lower, upper, direction, limit, bulk: false });
        }
    }
}

#[test]
fn a_tiny_table_has_no_leaf() {
    let mut tree = tree();
    (0..10).for_each(|number| tree.put(&scattered(number), b"value"));
    let shape = tree.verify();
    assert_eq!((shape.pages, shape.records_per_level), (EMPTY_PAGES, vec![0, 10, 0]));
}

#[test]
fn ascending_inserts_leave_full_leaves_and_take_little_more_than_their_size() {
    for (count, value_len, percent) in [(200_000, 8, 165), (30_000, 100, 120), (3000, 1000, 110)] {
        let mut tree = tree();
        (0..count).for_each(|key: u64| tree.put(&key.to_be_bytes(), &vec![7; value_len]));
        let shape = tree.verify();
        assert!(fill(&shape) >= 97, "{}% with values of {value_len} bytes", fill(&shape));
        let size = 100 * shape.pages * PAGE_SIZE as u64 / (count * (8 + value_len as u64));
        assert!(size <= percent, "{size}% of the records' size with values of {value_len} bytes");
    }
}

#[test]
fn interleaved_ascending_streams_leave_full_leaves() {
    let (rng, mut tree) = (&mut seeded(), tree());
    let mut next: Vec<u64> = (0..10).map(|stream| stream << 32).collect();
    for _ in 0..60_000 {
        let key = &mut next[rng.usize(..10)];
        *key += 1;
        tree.put(&key.to_be_bytes(), &[7; 60]);
    }
    let fill = fill(&tree.verify());
    assert!(fill >= 88, "{fill}%");
}

#[test]
fn random_inserts_are_not_taken_for_ascending_ones() {
    let (rng, mut tree) = (&mut seeded(), tree());
    (0..10_000).for_each(|_| tree.put(&rng.u64(..).to_be_bytes(), &[7; 1000]));
    let fill = fill(&tree.verify());
    assert!((64..=74).contains(&fill), "{fill}%");
}

#[test]
fn the_middle_layer_stays_dense_through_the_waves_of_splits() {
    let mut tree = tree();
    for number in 0..400_000 {
        tree.put(&scattered(number), &[7; 8]);
        if number >= 150_000 && number % 25_000 == 0 {
            let bytes = figure(&tree.rig.inspect(), "middle_pages") * PAGE_SIZE as u64;
            assert!(bytes * 10 <= number * 23, "{bytes} bytes for {number} records");
        }
    }
}

#[test]
fn deleting_in_any_order_takes_a_tall_tree_back_to_three_pages() {
    let rng = &mut seeded();
    let short_key: fn(u64) -> Vec<u8> = |number| number.to_be_bytes().to_vec();
    for (key, keys, value_len, levels) in [(short_key, 40_000, 8, 3), (long_key, 2000, 3000, 4)] {
        let mut shuffled: Vec<u64> = (0..keys).collect();
        rng.shuffle(&mut shuffled);
        for order in [(0..keys).collect(), (0..keys).rev().collect(), shuffled.clone()] {
            let mut tree = tree();
            shuffled.iter().for_each(|&number| tree.put(&key(number), &vec![0; value_len]));
            let full = tree.rig.inspect();
            assert!(full.records_per_level.len() >= levels && figure(&full, "middle_pages") > 1);

            let (most, rest) = order.split_at(order.len() * 19 / 20);
            most.iter().for_each(|&number| tree.delete(&key(number)));
            let pages = tree.verify().pages;
            assert!(pages <= full.pages / 4, "{pages} of {} pages are left", full.pages);
            rest.iter().for_each(|&number| tree.delete(&key(number)));
            let empty = tree.verify();
            assert_eq!((empty.pages, empty.records_per_level), (EMPTY_PAGES, vec![0; 3]));
        }
    }
}

#[test]
fn values_that_shrink_give_their_pages_back() {
    let mut tree = tree();
    let pages = [1000, 0].map(|len| {
        (0..3000_u64).for_each(|key| tree.put(&key.to_be_bytes(), &vec![0; len]));
        tree.verify().pages
    });
    assert!(pages[1] <= pages[0] / 8, "{pages:?}");
}

#[test]
fn a_large_value_is_freed_by_the_write_that_replaces_it() {
    let mut tree = tree();
    (0..2000).for_each(|number| tree.put(&scattered(number), &[7; 8]));
    for number in 0..40 {
        tree.put(&scattered(number), &[1; 40_000]);
        assert_eq!(figure(&tree.rig.inspect(), "overflow_pages"), 3);
        match number % 2 {
            0 => tree.delete(&scattered(number)),
            _ => tree.put(&scattered(number), b"small"),
        }
        assert_eq!(figure(&tree.rig.inspect(), "overflow_pages"), 0);
    }
}

#[test]
fn a_queue_keeps_its_size() {
    let mut tree = tree();
    for key in 0..60_000_u64 {
        tree.put(&key.to_be_bytes(), &[0; 100]);
        key.checked_sub(1000).inspect(|oldest| tree.delete(&oldest.to_be_bytes()));
    }
    let pages = tree.verify().pages;
    assert!(pages <= EMPTY_PAGES + 10, "{pages} pages");
}

#[test]
fn overwrites_of_changing_length_reuse_their_room() {
    let (rng, mut tree) = (&mut seeded(), tree());
    for _ in 0..50_000 {
        tree.put(&rng.u64(..1000).to_be_bytes(), &vec![0; rng.usize(..400)]);
    }
    let fill = fill(&tree.verify());
    assert!(fill >= 40, "{fill}%");
}
