//! The searches inside a page, on bytes that are in the CPU's caches.

use std::cell::LazyCell;
use std::hint::black_box;
use std::sync::Arc;

use criterion::Criterion;
use fastrand::Rng;
use tercet_access::{AccessMethod, Part};
use tercet_btree::BTree;
use tercet_bufmgr::Techniques;
use tercet_records::{Block, Simd, Words};

use crate::rig::{MIB, Rig};

/// Each benchmark goes round this many inputs: too many for the branch predictor to learn.
const INPUTS: usize = 1 << 14;

/// A key against a bucket's 16 key words, and against the filters of an entry's 16 pages.
pub fn plush(criterion: &mut Criterion) {
    let mut rng = Rng::with_seed(1);
    let bucket: Words = std::array::from_fn(|_| rng.u64(..));
    let words: Vec<_> = (0..INPUTS).map(|_| bucket[rng.usize(..bucket.len())]).collect();
    let row: [Block; 16] = std::array::from_fn(|_| std::array::from_fn(|_| rng.u32(..)));
    let bits: Vec<Block> =
        (0..INPUTS).map(|_| std::array::from_fn(|_| 1 << rng.u32(..32))).collect();

    let mut group = criterion.benchmark_group("probe");
    for simd in Simd::available() {
        let name = simd.name();
        group.bench_function(format!("plush_bucket/{name}"), |bencher| {
            let mut words = words.iter().cycle();
            bencher.iter(|| simd.equal_words(black_box(&bucket), *words.next().unwrap()));
        });
        group.bench_function(format!("plush_filter/{name}"), |bencher| {
            let mut bits = bits.iter().cycle();
            bencher.iter(|| simd.covering_blocks(black_box(&row[..]), bits.next().unwrap()));
        });
    }
}

/// A lookup in a tree of one node: without hints, with them, and with keys that their heads do not
/// tell apart.
pub fn btree(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("probe");
    for (kind, prefix, count) in [("u64", "", 24), ("u64", "", 512), ("equal_heads", "user", 512)] {
        let mut rng = Rng::with_seed(1);
        let keys: Vec<_> =
            (0..count).map(|_| [prefix.as_bytes(), &rng.u64(..).to_be_bytes()].concat()).collect();
        let wanted: Vec<_> = (0..INPUTS).map(|_| &keys[rng.usize(..count)][..]).collect();
        let setup = LazyCell::new(|| one_node(&keys));
        group.bench_function(format!("btree_node/{kind}/{count}"), |bencher| {
            let (tree, mut wanted, mut out) = (&setup.0, wanted.iter().cycle(), Vec::new());
            bencher
                .iter(|| tree.get(wanted.next().unwrap(), Part::NONE, &mut out).unwrap().unwrap());
        });
    }
}

fn one_node(keys: &[Vec<u8>]) -> (BTree, Rig) {
    let rig = Rig::new(2 * MIB, 0, Techniques::default(), 0);
    let step = rig.manager.step().unwrap();
    let tree = BTree::create(Arc::clone(&rig.manager), &step).unwrap();
    keys.iter().for_each(|key| tree.put(&step, key, &[0; 8]).unwrap());
    drop(step);
    assert_eq!(rig.manager.pages_in_use(), 1);
    (tree, rig)
}
