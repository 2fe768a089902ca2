//! Threads change pages beside checkpoints and eviction, and the power is cut at a random event.
//! What comes back must be exactly the pages at the cut of a checkpoint, and no older one than the
//! last that completed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use tercet_bufmgr::{
    Access, BufferManager, Counter, Counters, PAGE_SIZE, PageId, Techniques, retry,
};
use tercet_device::PmemMode;
use tercet_device::sim::SimFileSystem;

use crate::rig;

const THREADS: usize = 3;
const PAGES_PER_THREAD: usize = 130;

/// The pages of one thread.
type Model = BTreeMap<PageId, Arc<Vec<u8>>>;

fn act(manager: &BufferManager, model: &Mutex<Model>, rng: &mut Rng) {
    let step = manager.step().unwrap();
    let mut model = model.lock().unwrap();
    if model.len() < PAGES_PER_THREAD {
        let id = step.allocate().unwrap().id();
        assert!(model.insert(id, Arc::new(vec![0; PAGE_SIZE])).is_none());
        return;
    }
    // Skewed, so that some pages are changed again while a checkpoint still has to write them.
    let among = rng.usize(1..=model.len());
    let (&id, expected) = model.iter_mut().nth(rng.usize(..among)).unwrap();
    let len = if rng.u8(..8) == 0 { rng.usize(..=PAGE_SIZE) } else { rng.usize(..200) };
    let offset = rng.usize(..=PAGE_SIZE - len);
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    match rng.u8(..40) {
        0 => step.free(id).map(|()| drop(model.remove(&id))).unwrap(),
        1 => step.write(id).unwrap().free().map(|()| drop(model.remove(&id))).unwrap(),
        2 => {
            step.write(id).unwrap().reset();
            Arc::make_mut(expected).fill(0);
        }
        3..6 => {
            let to = rng.usize(..=PAGE_SIZE - len);
            step.write(id).unwrap().copy_within(offset, to, len);
            Arc::make_mut(expected).copy_within(offset..offset + len, to);
        }
        6..22 => {
            retry(|| manager.read_by_id(id, Access::Lines)?.overwrite(&step, offset, &bytes))
                .unwrap();
            Arc::make_mut(expected)[offset..][..len].copy_from_slice(&bytes);
        }
        22 => manager
            .load_many(&model.keys().copied().skip(among).take(8).collect::<Vec<_>>(), Access::Scan)
            .unwrap(),
        kind => {
            let access = if kind == 23 { Access::Whole } else { Access::Lines };
            assert!(
                rig::read(manager, id, access, offset, len).unwrap() == expected[offset..][..len],
                "{id}"
            );
        }
    }
}

fn assert_holds(manager: &BufferManager, models: &[Model]) {
    assert_eq!(manager.pages_in_use(), models.iter().map(|model| model.len() as u64).sum());
    for (&id, expected) in models.iter().flatten() {
        assert!(rig::read(manager, id, Access::Scan, 0, PAGE_SIZE).unwrap() == **expected, "{id}");
    }
}

/// Works until `fs` has crashed, and gives the number of the last checkpoint completed before that.
fn work(
    fs: &SimFileSystem,
    manager: &Arc<BufferManager>,
    cuts: &mut Vec<Vec<Model>>,
    seed: u64,
) -> usize {
    let _evictor = manager.spawn_evictor().unwrap();
    let models: Vec<_> = cuts.last().unwrap().iter().cloned().map(Mutex::new).collect();
    let (actions, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let mut completed = cuts.len() - 1;
    std::thread::scope(|scope| {
        let workers: Vec<_> = (models.iter().zip(seed * 8..))
            .map(|(model, seed)| {
                let (mut rng, actions, done) = (Rng::with_seed(seed), &actions, &done);
                scope.spawn(move || {
                    while !done.load(SeqCst) && !fs.crashed() {
                        act(manager, model, &mut rng);
                        actions.fetch_add(1, SeqCst);
                    }
                })
            })
            .collect();
        while !workers.iter().any(|worker| worker.is_finished()) {
            if actions.load(SeqCst) < 700 {
                std::thread::yield_now();
                continue;
            }
            actions.store(0, SeqCst);
            let at_cut = || {
                cuts.push(models.iter().map(|model| model.lock().unwrap().clone()).collect());
                (cuts.len() - 1).to_le_bytes().to_vec()
            };
            manager.checkpoint(at_cut).unwrap();
            completed = if fs.crashed() { completed } else { cuts.len() - 1 };
        }
        done.store(true, SeqCst);
    });
    assert_holds(
        manager,
        &models.into_iter().map(|model| model.into_inner().unwrap()).collect::<Vec<_>>(),
    );
    completed
}

fn survives_crashes(mode: Option<PmemMode>, techniques: Techniques, expected: &[Counter]) {
    let seed = rig::seed();
    let mut rng = Rng::with_seed(seed);
    let mut fs = SimFileSystem::new(seed);
    // Either way there are slots for about two thirds of the pages.
    let pmem = mode.map(|mode| rig::pmem(mode, if mode == PmemMode::Volatile { 4 } else { 6 }));
    let mut manager = rig::create(&fs, pmem.as_ref(), techniques);
    let mut cuts = vec![vec![Model::new(); THREADS]];
    let mut counted = Vec::<Counters>::new();

    let saw =
        |counted: &[Counters], counter| counted.iter().any(|counters| counters.get(counter) > 0);
    while counted.len() < 12 || !expected.iter().all(|&counter| saw(&counted, counter)) {
        assert!(counted.len() < 200, "some of {expected:?} never happened: {counted:?}");
        fs.crash_at(fs.events() + rng.u64(..4000));
        let completed = work(&fs, &manager, &mut cuts, rng.u64(..1 << 32));
        counted.push(manager.counters());
        fs = fs.take_crash().unwrap();

        // Once more, in the middle of recovery.
        fs.crash_at(fs.events() + rng.u64(..12));
        drop(rig::open(&fs, techniques));
        fs = fs.take_crash().unwrap_or_else(|| fs.crash());

        let state;
        (manager, state) = rig::open(&fs, techniques);
        let recovered = state.try_into().map_or(0, usize::from_le_bytes);
        assert!(recovered >= completed, "checkpoint {completed} was lost");
        cuts.truncate(recovered + 1);
        cuts[..recovered].fill(Vec::new());
        if rng.bool() {
            assert_holds(&manager, &cuts[recovered]);
        }
    }
}

#[test]
fn without_pmem() {
    let expected = [Counter::SsdPagesRead, Counter::ImagesSetAside, Counter::Checkpoints];
    survives_crashes(None, Techniques::default(), &expected);
}

#[test]
fn with_a_volatile_tier() {
    let expected = [Counter::SsdPagesRead, Counter::MiniPagesPromoted, Counter::PmemEvictions];
    survives_crashes(Some(PmemMode::Volatile), Techniques::default(), &expected);
}

#[test]
fn with_a_persistent_tier() {
    use Counter::*;
    let expected = [
        SsdPagesRead,
        MiniPagesPromoted,
        PmemEvictions,
        MicroLogWriteBacks,
        CopyOnWriteBacks,
        PmemPagesVerified,
    ];
    survives_crashes(Some(PmemMode::Emulated), Techniques::default(), &expected);
}

#[test]
fn without_mini_pages() {
    let techniques = Techniques { mini_pages: false, ..Techniques::default() };
    survives_crashes(Some(PmemMode::Emulated), techniques, &[Counter::MicroLogWriteBacks]);
}

#[test]
fn with_whole_pages_only() {
    let techniques = Techniques { cache_lines: false, ..Techniques::default() };
    survives_crashes(Some(PmemMode::Emulated), techniques, &[Counter::CopyOnWriteBacks]);
}
