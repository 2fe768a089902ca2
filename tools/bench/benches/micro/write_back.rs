//! Writing a page back to a PMem slot that a checkpoint relies on: under the µlog, and by copying it.
//! Where the two cross is the buffer manager's `MICRO_LOG_LINES`.
//!
//! The dirty lines are scattered. A `whole` page has all its lines in DRAM; a `partial` one has only
//! the dirty ones, and a copy must fetch the others from PMem.

use std::cell::LazyCell;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode};
use fastrand::Rng;
use tercet_bufmgr::{Access, Counter, PAGE_SIZE, PageId, Techniques, bench};
use tercet_device::LINE_SIZE;

use crate::rig::{MIB, Rig};

/// Far more than the CPU's caches hold.
const PAGES: usize = 8192;

/// The write-backs between two checkpoints. Their lines fit in the µlog.
const ROUND: usize = 512;

const LINES: usize = PAGE_SIZE / LINE_SIZE;

pub fn by_dirty_lines(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("write_back");
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    group.measurement_time(Duration::from_millis(600));
    for (frames, is_whole) in [("whole", true), ("partial", false)] {
        let techniques = Techniques { mini_pages: false, ..Techniques::default() };
        let rig = LazyCell::new(|| Rig::new(192 * MIB, 384 * MIB, techniques, PAGES));
        let (mut rng, mut rounds) = (Rng::with_seed(1), (0..PAGES).step_by(ROUND).cycle());
        for lines in [1, 8, 16, 24, 32, 48, 64, 96, 128] {
            for (way, micro_log_lines, counter) in [
                ("micro_log", LINES, Counter::MicroLogWriteBacks),
                ("copy", 0, Counter::CopyOnWriteBacks),
            ] {
                let mut round = |count: u64| {
                    let pages = &rig.pages[rounds.next().unwrap()..][..count as usize];
                    pages.iter().for_each(|&id| dirty(&rig, id, is_whole, lines, &mut rng));
                    let time = rig.expecting(counter, count, || {
                        let start = Instant::now();
                        for &id in pages {
                            bench::write_back(&rig.manager, id, micro_log_lines).unwrap();
                        }
                        start.elapsed()
                    });
                    rig.manager.checkpoint(Vec::new).unwrap();
                    time
                };
                group.bench_function(format!("emulated_pmem/{frames}/{lines}/{way}"), |bencher| {
                    LazyCell::force(&rig);
                    bencher.iter_custom(|all| {
                        let counts =
                            (0..all).step_by(ROUND).map(|done| (all - done).min(ROUND as u64));
                        counts.map(&mut round).sum()
                    });
                });
            }
        }
    }
}

fn dirty(rig: &Rig, id: PageId, is_whole: bool, count: usize, rng: &mut Rng) {
    if is_whole {
        rig.manager.read_by_id(id, Access::Whole).unwrap();
    } else {
        bench::evict(&rig.manager, id);
    }
    let step = rig.manager.step().unwrap();
    let mut page = step.write(id).unwrap();
    for line in rng.choose_multiple(0..LINES, count) {
        page.set(line * LINE_SIZE, &rng.u64(..));
    }
}
