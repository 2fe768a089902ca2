//! Reading eight bytes of a page, by where the page is.
//!
//! The hits go round few enough pages for the CPU's caches, and so show the buffer manager's own work.
//! The misses go round far more pages than DRAM holds, and each includes its share of an eviction.

use std::cell::LazyCell;
use std::hint::black_box;
use std::time::Instant;

use criterion::Criterion;
use tercet_bufmgr::{Access, Anchor, Counter, PAGE_SIZE, Techniques};
use tercet_device::LINE_SIZE;

use crate::rig::{MIB, Rig};

const HOT_PAGES: usize = 64;
const COLD_PAGES: usize = 8192;
const LINES: usize = PAGE_SIZE / LINE_SIZE;

pub fn by_tier(criterion: &mut Criterion) {
    use Counter::*;
    let all = Techniques::default();
    let no_swizzling = Techniques { swizzling: false, ..all };
    let no_minis = Techniques { mini_pages: false, ..all };
    let no_lines = Techniques { cache_lines: false, ..all };
    let pmem = 192 * MIB;

    let mut group = criterion.benchmark_group("access");
    // The last column is what each read must count.
    for (name, pmem, techniques, pages, (counter, each)) in [
        ("dram/swizzled", 0, all, HOT_PAGES, (SwizzledHits, 1)),
        ("dram/page_table", 0, no_swizzling, HOT_PAGES, (TableHits, 1)),
        ("emulated_pmem/mini_page", pmem, all, COLD_PAGES, (MiniPagesCreated, 1)),
        ("emulated_pmem/line_of_full_frame", pmem, no_minis, COLD_PAGES, (PmemLinesLoaded, 1)),
        ("emulated_pmem/whole_page", pmem, no_lines, COLD_PAGES, (PmemLinesLoaded, LINES as u64)),
        ("ssd", 0, all, COLD_PAGES, (SsdPagesRead, 1)),
    ] {
        let setup = LazyCell::new(|| {
            let rig = Rig::new(2 * MIB, pmem, techniques, pages);
            let anchors: Vec<_> = rig.pages.iter().copied().map(Anchor::new).collect();
            (0..3 * pages).for_each(|turn| _ = read(&rig, &anchors, turn));
            (rig, anchors)
        });
        let mut turn = 0;
        group.bench_function(name, |bencher| {
            let (rig, anchors) = &*setup;
            bencher.iter_custom(|reads| {
                rig.expecting(counter, reads * each, || {
                    let start = Instant::now();
                    for _ in 0..reads {
                        black_box(read(rig, anchors, turn));
                        turn += 1;
                    }
                    start.elapsed()
                })
            });
        });
    }
}

/// The number of anchors is a power of two.
#[inline]
fn read(rig: &Rig, anchors: &[Anchor], turn: usize) -> u64 {
    let index = turn & (anchors.len() - 1);
    let page = rig.manager.read(&anchors[index], Access::Lines).unwrap();
    let word = page.get(index % LINES * LINE_SIZE);
    assert!(page.validate().is_ok());
    word
}
