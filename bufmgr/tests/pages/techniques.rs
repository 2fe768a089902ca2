//! What each technique and policy does, seen in the counters.

use std::sync::Arc;

use tercet_bufmgr::{
    Access, Anchor, BufferManager, Counter, Counters, Error, Interrupt, PAGE_SIZE, PageId,
    References, Techniques, retry,
};
use tercet_device::PmemMode;
use tercet_device::sim::SimFileSystem;

use crate::rig;

fn counting(manager: &BufferManager, work: impl FnOnce()) -> Counters {
    let before = manager.counters();
    work();
    manager.counters().since(&before)
}

/// A manager with `count` pages on PMem and none in DRAM.
fn pages_on_pmem(count: usize, techniques: Techniques) -> (Arc<BufferManager>, Vec<PageId>) {
    let fs = SimFileSystem::new(1);
    let manager = rig::create(&fs, Some(&rig::pmem(PmemMode::Emulated, 24)), techniques);
    let ids = rig::fill(&manager, count);
    manager.checkpoint(Vec::new).unwrap();
    (rig::open(&fs.crash(), techniques).0, ids)
}

#[test]
fn a_small_read_loads_its_lines_or_else_the_whole_page() {
    for (cache_lines, mini_pages, lines, minis) in
        [(true, true, 2, 1), (true, false, 2, 0), (false, true, 256, 0)]
    {
        let (manager, ids) =
            pages_on_pmem(1, Techniques { cache_lines, mini_pages, swizzling: true });
        let counted = counting(&manager, || {
            for _ in 0..2 {
                assert_eq!(rig::read(&manager, ids[0], Access::Lines, 1000, 50).unwrap(), [1; 50]);
            }
        });
        assert_eq!(counted.get(Counter::PmemLinesLoaded), lines);
        assert_eq!(counted.get(Counter::MiniPagesCreated), minis);
        assert_eq!(counted.get(Counter::SsdPagesRead), 0);
    }
}

#[test]
fn a_mini_page_is_promoted_by_its_seventeenth_line_and_keeps_its_changes() {
    let (manager, ids) = pages_on_pmem(1, Techniques::default());
    let step = manager.step().unwrap();
    retry(|| manager.read_by_id(ids[0], Access::Lines)?.overwrite(&step, 60, b"tercet")).unwrap();
    rig::read(&manager, ids[0], Access::Lines, 1024, 14 * 64).unwrap();
    assert_eq!(manager.counters().get(Counter::MiniPagesPromoted), 0);
    rig::read(&manager, ids[0], Access::Lines, 4096, 1).unwrap();
    assert_eq!(manager.counters().get(Counter::MiniPagesPromoted), 1);
    assert_eq!(rig::read(&manager, ids[0], Access::Lines, 59, 8).unwrap(), b"\x01tercet\x01");
    assert_eq!(manager.counters().get(Counter::PmemLinesLoaded), 17);
}

#[test]
fn dram_moves_between_mini_and_full_frames() {
    let (manager, ids) = pages_on_pmem(800, Techniques::default());
    let misses = |ids: &[PageId], access| {
        let pass =
            || ids.iter().for_each(|&id| drop(rig::read(&manager, id, access, 0, 8).unwrap()));
        (0..6).for_each(|_| pass());
        counting(&manager, pass).get(Counter::PmemHits)
    };
    assert_eq!(misses(&ids, Access::Lines), 0);
    assert_eq!(misses(&ids[..80], Access::Whole), 0);
    assert_eq!(misses(&ids[80..], Access::Lines), 0);
}

#[test]
fn references_are_swizzled_move_with_it_and_are_stored_plain() {
    const CHILDREN: References = References::new(64, 4);
    for swizzling in [true, false] {
        let (fs, techniques) =
            (SimFileSystem::new(1), Techniques { swizzling, ..Techniques::default() });
        let manager = rig::create(&fs, None, techniques);
        let [parent, child] = rig::fill(&manager, 2)[..] else { unreachable!() };
        let anchor = Anchor::new(parent);
        let follow = |index| {
            let found = || {
                retry(|| {
                    Ok(manager
                        .read(&anchor, Access::Whole)?
                        .follow(CHILDREN, index, Access::Lines)?
                        .id())
                })
            };
            counting(&manager, || assert_eq!(found().unwrap(), child)).get(Counter::SwizzledHits)
        };
        manager.step().unwrap().write(parent).unwrap().set_child(CHILDREN, 0, Some(child));
        assert_eq!(follow(0), 0);
        manager.step().unwrap().write(parent).unwrap().move_children(CHILDREN, 0..1, 3);
        assert_eq!(follow(3), if swizzling { 2 } else { 0 });

        manager.checkpoint(Vec::new).unwrap();
        let stored = rig::read(
            &rig::open(&fs.crash(), techniques).0,
            parent,
            Access::Whole,
            CHILDREN.offset_of(3),
            8,
        );
        assert_eq!(stored.unwrap(), u64::from(child.get()).to_le_bytes());

        // The child's frame goes to other pages, while the reference still claims it.
        follow(3);
        for _ in 0..400 {
            rig::fill(&manager, 1);
            manager.read(&anchor, Access::Whole).unwrap();
        }
        assert_eq!(counting(&manager, || _ = follow(3)).get(Counter::SsdPagesRead), 1);
    }
}

#[test]
fn a_scan_leaves_the_hot_set_in_dram() {
    let manager = rig::create(&SimFileSystem::new(1), None, Techniques::default());
    let ids = rig::fill(&manager, 900);
    let (hot, cold) = ids.split_at(50);
    let pass = |ids: &[PageId], access| {
        ids.iter().for_each(|&id| drop(rig::read(&manager, id, access, 0, 8).unwrap()))
    };
    (0..3).for_each(|_| pass(hot, Access::Whole));
    pass(cold, Access::Scan);
    assert_eq!(counting(&manager, || pass(hot, Access::Whole)).get(Counter::SsdPagesRead), 0);
}

#[test]
fn a_page_that_is_loaded_ahead_and_used_once_does_not_become_hot() {
    let manager = rig::create(&SimFileSystem::new(1), None, Techniques::default());
    let ids = rig::fill(&manager, 2000);
    let (hot, cold) = ids.split_at(60);
    let pass = |ids: &[PageId]| {
        ids.iter().for_each(|&id| drop(rig::read(&manager, id, Access::Lines, 0, 8).unwrap()))
    };
    let round = |cold: &[PageId]| {
        for batch in cold.chunks(4) {
            manager.load_many(batch, Access::Lines).unwrap();
            (0..2).for_each(|_| pass(batch));
        }
        counting(&manager, || pass(hot)).get(Counter::SsdPagesRead)
    };
    let hot_misses: Vec<_> = cold.chunks(24).map(round).collect();
    assert_eq!(hot_misses[40..].iter().sum::<u64>(), 0, "{hot_misses:?}");
    let cooled = counting(&manager, || pass(&cold[cold.len() - 60..cold.len() - 50]));
    assert_eq!(cooled.get(Counter::SsdPagesRead), 10);
}

#[test]
fn a_full_pmem_admits_only_pages_that_come_back() {
    let manager = rig::create(
        &SimFileSystem::new(1),
        Some(&rig::pmem(PmemMode::Volatile, 8)),
        Techniques::default(),
    );
    rig::fill(&manager, 700);
    let mut once = Vec::new();
    assert_eq!(
        counting(&manager, || once = rig::fill(&manager, 1000)).get(Counter::PmemAdmissions),
        0
    );
    let warm = &once[..200];
    (0..12).for_each(|_| rig::assert_filled(&manager, warm));
    assert!(
        counting(&manager, || rig::assert_filled(&manager, warm)).get(Counter::SsdPagesRead) < 20
    );
}

#[test]
fn a_read_outside_the_page_is_damage() {
    let (manager, ids) = pages_on_pmem(1, Techniques::default());
    for access in [Access::Lines, Access::Whole] {
        for (offset, len) in [(PAGE_SIZE, 1), (1, PAGE_SIZE), (usize::MAX, 2), (2, usize::MAX)] {
            assert!(matches!(
                rig::read(&manager, ids[0], access, offset, len),
                Err(Error::Damaged { .. })
            ));
        }
    }
    let step = manager.step().unwrap();
    let mut page = step.write(ids[0]).unwrap();
    page.write(PAGE_SIZE - 1, b"ab");
    assert!(matches!(page.verify(), Err(Error::Damaged { .. })));
}

#[test]
fn a_write_outside_the_page_is_an_error_that_no_checkpoint_gets_past() {
    const CHILDREN: References = References::new(0, 4);
    let writes: [fn(&mut tercet_bufmgr::WriteGuard<'_>); 6] = [
        |page| page.set(PAGE_SIZE - 7, &1_u64),
        |page| page.write(usize::MAX, b"ab"),
        |page| page.copy_within(0, PAGE_SIZE - 1, 2),
        |page| page.copy_within(PAGE_SIZE - 1, 0, 2),
        |page| page.set_child(CHILDREN, 4, None),
        |page| page.move_children(CHILDREN, 0..2, 3),
    ];
    for write in writes {
        let fs = SimFileSystem::new(1);
        let manager = rig::create(&fs, None, Techniques::default());
        let ids = rig::fill(&manager, 1);
        manager.checkpoint(Vec::new).unwrap();
        let step = manager.step().unwrap();
        step.write(ids[0]).unwrap().write(100, b"the first half");
        step.verify().unwrap();
        write(&mut step.write(ids[0]).unwrap());
        assert!(matches!(step.verify(), Err(Error::Damaged { .. })));
        drop(step);
        assert!(matches!(manager.checkpoint(Vec::new), Err(Error::Stopped(_))));
        rig::assert_filled(&rig::open(&fs.kill(), Techniques::default()).0, &ids);
    }
}

#[test]
fn freed_pages_and_slots_are_used_again() {
    let manager = rig::create(&SimFileSystem::new(1), None, Techniques::default());
    for _ in 0..10 {
        let ids = rig::fill(&manager, 300);
        assert!(ids.iter().all(|id| id.get() <= 600));
        manager.checkpoint(Vec::new).unwrap();
        ids.iter().for_each(|&id| manager.step().unwrap().free(id).unwrap());
    }
    assert_eq!(manager.pages_in_use(), 0);
    assert!(manager.usage().ssd_size <= 700 * PAGE_SIZE as u64);
}

#[test]
fn an_outdated_reference_to_a_latched_page_is_a_restart_and_no_wait() {
    const CHILD: References = References::new(0, 1);
    let manager = rig::create(&SimFileSystem::new(1), None, Techniques::default());
    let (step, child) = (manager.step().unwrap(), rig::fill(&manager, 1)[0]);
    let parent = step.allocate().unwrap().id();
    step.write(parent).unwrap().set_child(CHILD, 0, Some(child));
    let outdated = manager.read_by_id(parent, Access::Whole).unwrap();
    outdated.follow(CHILD, 0, Access::Lines).unwrap();

    step.write(parent).unwrap().write(100, b"changed");
    let _latched = step.write(child).unwrap();
    assert!(matches!(outdated.follow(CHILD, 0, Access::Lines), Err(Interrupt::Restart)));
}

#[test]
fn a_panic_on_a_background_thread_stops_writing() {
    let manager = rig::create(&SimFileSystem::new(1), None, Techniques::default());
    drop(manager.spawn("doomed", &Arc::default(), || panic!("on purpose")).unwrap());
    assert!(
        matches!(manager.step(), Err(Error::Stopped(cause)) if matches!(*cause, Error::Panicked))
    );
}
