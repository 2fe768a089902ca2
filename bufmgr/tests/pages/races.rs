//! The latch, swizzling, promotion and the cut, under schedules that `shuttle` chooses.
//!
//! A page holds one number in two lines, which writers count up. A reader must never validate two
//! different numbers, another page's mark, or a number older than one it has seen.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use tercet_bufmgr::{Access, Anchor, BufferManager, PageId, References, Techniques, retry};
use tercet_device::PmemMode;
use tercet_device::sim::{SimFileSystem, explore, maybe_switch};

use crate::rig;

const CHILD: References = References::new(0, 1);
const PLACES: [usize; 2] = [64, 8192];
const MARK: usize = 72;

struct Race {
    fs: SimFileSystem,
    manager: Arc<BufferManager>,
    parent: Anchor,
    /// Increments that have returned.
    done: AtomicU64,
}

/// The files of a parent and its child, which are on PMem if there is any.
fn stored(pmem: Option<PmemMode>) -> SimFileSystem {
    let fs = SimFileSystem::new(1);
    let manager =
        rig::create(&fs, pmem.map(|mode| rig::pmem(mode, 2)).as_ref(), Techniques::default());
    let step = manager.step().unwrap();
    let (mut parent, mut child) = (step.allocate().unwrap(), step.allocate().unwrap());
    parent.set_child(CHILD, 0, Some(child.id()));
    child.write(MARK, b"child");
    drop((parent, child));
    drop(step);
    manager.checkpoint(Vec::new).unwrap();
    fs.crash()
}

impl Race {
    fn on(fs: SimFileSystem) -> Self {
        let manager = rig::open(&fs, Techniques::default()).0;
        Self { fs, manager, parent: Anchor::new(PageId::new(1).unwrap()), done: AtomicU64::new(0) }
    }

    fn on_ssd() -> Self {
        static FILES: LazyLock<SimFileSystem> = LazyLock::new(|| stored(None));
        Self::on(FILES.kill())
    }

    fn on_pmem() -> Self {
        static FILES: LazyLock<SimFileSystem> = LazyLock::new(|| stored(Some(PmemMode::Emulated)));
        Self::on(FILES.kill())
    }

    /// With the child swizzled and dirty, and so placed that the next eviction takes it.
    fn crowded() -> Self {
        let race = Self::on_ssd();
        rig::fill(&race.manager, 1);
        race.increment();
        let before = race.manager.counters();
        let evicted =
            || race.manager.counters().since(&before).get(tercet_bufmgr::Counter::DramEvictions);
        while evicted() == 0 {
            race.manager.read(&race.parent, Access::Resident).unwrap();
            drop(race.manager.step().unwrap().allocate().unwrap());
        }
        race
    }

    fn child(&self) -> tercet_bufmgr::Attempt<tercet_bufmgr::ReadGuard<'_>> {
        self.manager.read(&self.parent, Access::Whole)?.follow(CHILD, 0, Access::Lines)
    }

    fn read(&self) -> u64 {
        let at_least = self.done.load(Relaxed);
        let (numbers, mark) = retry(|| {
            let child = self.child()?;
            let numbers = PLACES.map(|place| (child.get::<u64>(place), maybe_switch()).0);
            let mark: [u8; 5] = child.get(MARK);
            child.validate().map(|()| (numbers, mark))
        })
        .unwrap();
        assert!(
            numbers[0] == numbers[1] && numbers[0] >= at_least && &mark == b"child",
            "{numbers:?} {mark:?}"
        );
        numbers[0]
    }

    fn increment(&self) {
        let step = self.manager.step().unwrap();
        retry(|| {
            let child = self.child()?;
            let number = child.get::<u64>(PLACES[0]) + 1;
            let mut child = child.upgrade(&step)?;
            PLACES.iter().for_each(|&place| (child.set(place, &number), maybe_switch()).0);
            Ok(())
        })
        .unwrap();
        self.done.fetch_add(1, Relaxed);
    }

    fn checkpoint(&self) {
        self.manager.checkpoint(|| self.done.load(Relaxed).to_le_bytes().to_vec()).unwrap();
    }

    fn verify(&self) {
        assert_eq!(self.read(), self.done.load(Relaxed));
        let fs = self.fs.crash();
        let at_cut = rig::open_store(&fs).unwrap().state().try_into().map_or(0, u64::from_le_bytes);
        assert_eq!(Self::on(fs).read(), at_cut);
    }
}

const READ: fn(&Race) = |race| (0..2).for_each(|_| _ = race.read());
const INCREMENT: fn(&Race) = |race| (0..2).for_each(|_| race.increment());

fn run(setup: fn() -> Race, threads: &'static [fn(&Race)]) {
    let schedules = std::env::var("SCHEDULES").map_or(300, |count| count.parse().unwrap());
    explore(rig::seed(), schedules, setup, threads, Race::verify);
}

#[test]
fn the_latch_orders_writers_and_shields_readers() {
    run(Race::on_ssd, &[INCREMENT, INCREMENT, READ]);
}

#[test]
fn a_swizzled_child_can_be_evicted_and_its_frame_reused_under_a_reader() {
    run(Race::crowded, &[|race| drop(rig::fill(&race.manager, 8)), INCREMENT, READ]);
}

#[test]
fn a_mini_page_can_be_promoted_under_readers_writers_and_a_checkpoint() {
    const OVERFLOW: fn(&Race) = |race| {
        let step = race.manager.step().unwrap();
        retry(|| race.child()?.overwrite(&step, 4000, b"patch")).unwrap();
        drop(step);
        let bytes =
            rig::read(&race.manager, PageId::new(2).unwrap(), Access::Lines, 3000, 1005).unwrap();
        assert!(bytes.ends_with(b"\0patch"));
    };
    run(Race::on_pmem, &[OVERFLOW, INCREMENT, READ, Race::checkpoint]);
}

#[test]
fn a_checkpoint_holds_exactly_the_steps_before_its_cut() {
    run(Race::on_ssd, &[INCREMENT, INCREMENT, Race::checkpoint]);
}
