//! How dense and how tall the tree is after each pattern of writes.

#![allow(clippy::unwrap_used)]

use tercet_access::conformance::{Checked, Setup, Subject, random_bytes, seeded};
use tercet_access::{AccessMethod, Shape};
use tercet_btree::BTree;
use tercet_bufmgr::{Access, PAGE_SIZE};
use tercet_nodes::{CHILDREN, MAX_INLINE_LEN, Node};

fn tree() -> Checked<BTree> {
    let setup = Setup { dram: 64 << 20, ..Setup::NO_PMEM };
    Checked::new(Subject::new(BTree::create, BTree::open), setup, 0)
}

fn figure(shape: &Shape, name: &str) -> u64 {
    shape.figures.iter().find(|figure| figure.0 == name).unwrap().1
}

/// The share of the leaves' bytes that records and their slots take, in percent.
fn fill(shape: &Shape) -> u64 {
    100 * figure(shape, "leaf_bytes_used") / (figure(shape, "leaves") * PAGE_SIZE as u64)
}

fn fill_after(keys: impl IntoIterator<Item = u64>, value_len: usize) -> u64 {
    let mut tree = tree();
    keys.into_iter().for_each(|key| tree.put(&key.to_be_bytes(), &vec![7; value_len]));
    fill(&tree.verify())
}

/// Keys in order of which an inner node holds only a few, as neighbours differ only at the end.
fn long_key(number: u64) -> Vec<u8> {
    [&(number / 8).to_be_bytes()[..], &[b'-'; 2000], &number.to_be_bytes()].concat()
}

#[test]
fn ascending_inserts_leave_full_leaves() {
    for (count, value_len) in [(200_000, 8), (3000, 1000), (500, MAX_INLINE_LEN - 8)] {
        let fill = fill_after(0..count, value_len);
        assert!(fill >= 92, "{fill}% with values of {value_len} bytes");
    }
}

#[test]
fn ascending_inserts_that_overtake_each_other_leave_full_leaves() {
    let rng = &mut seeded();
    let mut keys: Vec<u64> = (0..200_000).collect();
    keys.chunks_mut(2).for_each(|pair| rng.shuffle(pair));
    let fill = fill_after(keys, 8);
    assert!(fill >= 90, "{fill}%");
}

#[test]
fn interleaved_ascending_streams_leave_full_leaves() {
    let rng = &mut seeded();
    let mut next: Vec<u64> = (0..10).map(|stream| stream << 32).collect();
    let keys = (0..80_000).map(|_| {
        let key = &mut next[rng.usize(..10)];
        *key += 1;
        *key
    });
    let fill = fill_after(keys, 60);
    assert!(fill >= 88, "{fill}%");
}

#[test]
fn random_inserts_are_not_taken_for_ascending_ones() {
    let rng = &mut seeded();
    let fill = fill_after((0..10_000).map(|_| rng.u64(..)), 1000);
    // Splits in the middle leave 71% of the 15 records that fit, which is 66% of the bytes.
    assert!((62..=70).contains(&fill), "{fill}%");
}

#[test]
fn ascending_inserts_leave_full_inner_nodes() {
    let mut tree = tree();
    (0..3 * 1500_u64).for_each(|key| tree.put(&key.to_be_bytes(), &[0; MAX_INLINE_LEN - 8]));
    let shape = tree.verify();
    assert_eq!((figure(&shape, "leaves"), figure(&shape, "inner_nodes")), (1500, 3 + 1));
}

#[test]
fn a_shared_prefix_takes_no_room_in_records() {
    let mut tree = tree();
    for number in 0..20_000_u32 {
        tree.put(&[&[b'p'; 1000][..], &number.to_be_bytes()].concat(), b"");
    }
    // Whole keys would take 1,250 pages. The last leaf has no upper fence, and so no prefix.
    let pages = tree.verify().pages;
    assert!(pages <= 100, "{pages} pages");
}

#[test]
fn separators_are_only_as_long_as_they_must_be() {
    let rng = &mut seeded();
    let mut tree = tree();
    (0..1500).for_each(|_| tree.put(&random_bytes(rng, 2000), b""));
    assert_eq!(tree.verify().records_per_level.len(), 2);
}

#[test]
fn only_records_past_the_inline_limit_take_overflow_pages() {
    let mut tree = tree();
    for (len, pages) in [(MAX_INLINE_LEN, 1), (MAX_INLINE_LEN + 1, 2), (MAX_INLINE_LEN, 1)] {
        tree.put(b"key", &vec![1; len - 3]);
        assert_eq!(tree.verify().pages, pages);
    }
}

#[test]
fn deleting_in_any_order_takes_a_tall_tree_back_to_one_page() {
    const KEYS: u64 = 3000;
    let rng = &mut seeded();
    let mut shuffled: Vec<u64> = (0..KEYS).collect();
    rng.shuffle(&mut shuffled);
    for order in [(0..KEYS).collect(), (0..KEYS).rev().collect(), shuffled.clone()] {
        let mut tree = tree();
        shuffled.iter().for_each(|&number| tree.put(&long_key(number), &[0; 3000]));
        let full = tree.verify();
        assert!(full.records_per_level.len() >= 4, "{full:?}");

        let (most, rest) = order.split_at(order.len() * 19 / 20);
        most.iter().for_each(|&number| tree.delete(&long_key(number)));
        let pages = tree.verify().pages;
        assert!(pages <= full.pages / 5, "{pages} of {} pages are left", full.pages);
        rest.iter().for_each(|&number| tree.delete(&long_key(number)));
        let empty = tree.verify();
        assert_eq!((empty.pages, empty.records_per_level), (1, vec![0]));
    }
}

#[test]
fn values_that_shrink_give_their_pages_back() {
    let mut tree = tree();
    let pages = [1000, 0].map(|len| {
        (0..3000_u64).for_each(|key| tree.put(&key.to_be_bytes(), &vec![0; len]));
        tree.verify().pages
    });
    assert!(pages[1] <= pages[0] / 10, "{pages:?}");
}

#[test]
fn a_queue_keeps_its_size() {
    let mut tree = tree();
    for key in 0..60_000_u64 {
        tree.put(&key.to_be_bytes(), &[0; 100]);
        key.checked_sub(1000).inspect(|oldest| tree.delete(&oldest.to_be_bytes()));
    }
    let pages = tree.verify().pages;
    assert!(pages <= 12, "{pages} pages");
}

#[test]
fn overwrites_of_changing_length_reuse_their_room() {
    let rng = &mut seeded();
    let mut tree = tree();
    for _ in 0..50_000 {
        tree.put(&rng.u64(..1000).to_be_bytes(), &vec![0; rng.usize(..400)]);
    }
    let fill = fill(&tree.verify());
    assert!(fill >= 40, "{fill}%");
}

#[test]
fn a_bulk_load_leaves_leaves_at_least_95_percent_full() {
    let kinds: [fn(u64) -> Vec<u8>; 5] = [
        |number| number.to_be_bytes().to_vec(),
        |number| (number * 0x0000_3779_b97f_4a7c).to_be_bytes().to_vec(),
        |number| format!("user{number:012}").into_bytes(),
        |number| format!("user{:019}", number * 7_046_029_254_386).into_bytes(),
        |number| format!("{:06}/some/path/{:03}", number / 50, number % 50).into_bytes(),
    ];
    for key in kinds {
        for (count, value_len) in [(120_000, 0), (80_000, 8), (20_000, 100), (4000, 500)] {
            let mut tree = tree();
            (0..count).for_each(|number| tree.put(&key(number), &vec![7; value_len]));
            let fill = fill(&tree.rig.inspect());
            println!("{fill}% with keys like {} and values of {value_len}", key(1).escape_ascii());
            assert!(fill >= 95);
        }
    }
}

#[test]
fn a_bulk_load_leaves_inner_nodes_at_least_95_percent_full() {
    // An inner node holds about a hundred of these separators, and fewer while it has no prefix.
    let key = |number: u64| format!("{:-<30}{:05}{:-<100}{number:06}", "", number / 20, "");
    let mut tree = tree();
    (0..9000).for_each(|number| tree.put(key(number).as_bytes(), &[0; 5000]));
    tree.verify();

    let mut pages = Vec::new();
    tree.rig.index.inspect(&mut |id| pages.push(id)).unwrap();
    let header = |id| {
        let page = tree.rig.manager.read_by_id(id, Access::Whole).unwrap();
        Node::new(page).unwrap().header
    };
    let inner: Vec<_> = pages.into_iter().map(header).filter(|node| !node.is_leaf()).collect();
    // The root comes first, and the last few nodes are still being filled.
    let behind = &inner[1..inner.len() - 3];
    let room = behind.len() * CHILDREN.offset_of(0);
    let fill = 100 * behind.iter().map(|node| node.used()).sum::<usize>() / room;
    assert!(behind.len() > 15 && fill >= 95, "{fill}% in {} nodes", behind.len());
}
