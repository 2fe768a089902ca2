//! Damaged, foreign, outdated and full files.

use std::path::Path;
use std::sync::Arc;

use tercet_bufmgr::{Access, BufferManager, Error, PAGE_SIZE, PmemSpec, Store, Techniques};
use tercet_device::sim::SimFileSystem;
use tercet_device::{FileSystem, IoMode, Open, PmemMode};

use crate::rig;

fn contents(fs: &SimFileSystem, path: &str) -> Vec<u8> {
    let file = fs.open(Path::new(path), Open::Existing).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(0, &mut bytes).unwrap();
    bytes
}

fn write(fs: &SimFileSystem, path: &str, offset: usize, bytes: &[u8]) {
    fs.open(Path::new(path), Open::OrCreate).unwrap().write_at(offset as u64, bytes).unwrap();
}

fn flip(fs: &SimFileSystem, path: &str, offset: usize) {
    write(fs, path, offset, &[!contents(fs, path)[offset]]);
}

fn problem<T>(outcome: tercet_bufmgr::Result<T>) -> String {
    outcome.map(drop).unwrap_err().to_string()
}

#[test]
fn one_damaged_root_copy_loses_nothing_and_two_are_reported() {
    let fs = SimFileSystem::new(1);
    let manager = rig::create(&fs, None, Techniques::default());
    manager.checkpoint(|| b"old".to_vec()).unwrap();
    manager.checkpoint(|| b"new".to_vec()).unwrap();
    for copies in [&[0][..], &[1], &[0, 1]] {
        let fs = fs.crash();
        copies.iter().for_each(|copy| flip(&fs, "/db/root", copy * 4096 + 100));
        match rig::open_store(&fs) {
            Ok(store) => assert!(store.state() == b"new" && copies.len() == 1),
            Err(error) => assert!(matches!(error, Error::Damaged { .. }) && copies.len() == 2),
        }
    }
}

#[test]
fn a_damaged_page_is_reported_with_its_file_in_every_tier() {
    for (pmem, path) in [(None, "/db/pages"), (Some(rig::pmem(PmemMode::Emulated, 4)), "/db/pmem")]
    {
        let fs = SimFileSystem::new(1);
        let manager = rig::create(&fs, pmem.as_ref(), Techniques::default());
        let ids = rig::fill(&manager, 3);
        manager.checkpoint(Vec::new).unwrap();
        let fs = fs.crash();
        let page =
            contents(&fs, path).chunks(PAGE_SIZE).position(|page| page == [2; PAGE_SIZE]).unwrap();
        flip(&fs, path, page * PAGE_SIZE + 9000);

        let manager = rig::open(&fs, Techniques::default()).0;
        let problem = problem(rig::read(&manager, ids[1], Access::Lines, 0, 8));
        assert!(problem.contains(path) && problem.contains("page 2"), "{problem}");
        rig::assert_filled(&manager, &[ids[0], ids[2]]);
    }
}

#[test]
fn a_pmem_file_that_is_outdated_missing_or_the_originals_is_refused() {
    let fs = SimFileSystem::new(1);
    fs.create_dir(Path::new("/mnt")).unwrap();
    let spec = PmemSpec { path: "/mnt/pmem".into(), ..rig::pmem(PmemMode::Emulated, 2) };
    let manager = rig::create(&fs, Some(&spec), Techniques::default());
    let before = ["/mnt/pmem", "/db/root"].map(|path| (path, contents(&fs, path)));
    manager.checkpoint(Vec::new).unwrap();
    let other = Store::create(Arc::new(fs.clone()), Path::new("/other"), IoMode::Auto, Some(&spec));
    assert!(matches!(other, Err(Error::Locked(_))));
    drop(manager);

    let other = Store::create(Arc::new(fs.clone()), Path::new("/other"), IoMode::Auto, Some(&spec));
    assert!(problem(other).contains("another database"));
    assert!(fs.list(Path::new("/other")).unwrap().is_empty());

    fs.create_dir(Path::new("/copy")).unwrap();
    for name in ["root", "pages", "map"] {
        write(&fs, &format!("/copy/{name}"), 0, &contents(&fs, &format!("/db/{name}")));
    }
    assert!(
        problem(Store::open(Arc::new(fs.clone()), Path::new("/copy"), IoMode::Auto))
            .contains("is a copy")
    );

    for (path, old) in before {
        let fs = fs.kill();
        write(&fs, path, 0, &old);
        assert!(problem(rig::open_store(&fs)).contains("older or newer"));
    }
    rig::open_store(&fs).unwrap();
    fs.remove(&spec.path).unwrap();
    assert!(problem(rig::open_store(&fs)).contains("is missing"));
}

#[test]
fn a_copy_that_a_killed_process_never_fenced_can_become_a_durable_home() {
    let fs = SimFileSystem::new(1);
    let manager = rig::create(&fs, None, Techniques::default());
    let ids = rig::fill(&manager, 200);
    manager.checkpoint(Vec::new).unwrap();
    drop(manager);
    let mut store = rig::open_store(&fs).unwrap();
    store.replace_pmem(Some(&rig::pmem(PmemMode::Emulated, 8))).unwrap();
    let manager = BufferManager::start(store, &rig::config(Techniques::default())).unwrap();
    // The next event is the fence after the first page is copied to PMem.
    fs.kill_at(fs.events());
    rig::assert_filled(&manager, &ids);

    let fs = fs.take_crash().unwrap();
    let manager = rig::open(&fs, Techniques::default()).0;
    let copied = *ids.iter().find(|&&id| manager.is_cached(id)).unwrap();
    manager.step().unwrap().write(copied).unwrap().write(0, &[copied.get() as u8]);
    manager.checkpoint(Vec::new).unwrap();
    (0..20).for_each(|_| {
        rig::assert_filled(&rig::open(&fs.crash(), Techniques::default()).0, &[copied])
    });
}

#[test]
fn pmem_can_be_emptied_and_given_up() {
    let fs = SimFileSystem::new(1);
    let manager = rig::create(&fs, Some(&rig::pmem(PmemMode::Emulated, 24)), Techniques::default());
    let ids = rig::fill(&manager, 900);
    manager.checkpoint(Vec::new).unwrap();
    while manager.evacuate_pmem().unwrap() {
        manager.checkpoint(Vec::new).unwrap();
    }
    manager.checkpoint(Vec::new).unwrap();
    drop(manager);
    let mut store = rig::open_store(&fs).unwrap();
    store.replace_pmem(None).unwrap();
    assert!(!fs.list(rig::dir()).unwrap().contains(&"pmem".into()));
    rig::assert_filled(
        &BufferManager::start(store, &rig::config(Techniques::default())).unwrap(),
        &ids,
    );
}

#[test]
fn a_crash_or_failure_during_creation_leaves_a_database_or_room_for_one() {
    for seed in 0..1500 {
        let fs = SimFileSystem::new(seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        let spec = PmemSpec {
            path: ["pmem", "/pmem"][rng.usize(..2)].into(),
            ..rig::pmem(PmemMode::Emulated, 2)
        };
        fs.crash_at(rng.u64(..50));
        fs.fail_at(rng.u64(..50));
        drop(Store::create(Arc::new(fs.clone()), rig::dir(), IoMode::Auto, Some(&spec)));
        let fs = fs.take_crash().unwrap_or_else(|| fs.crash());
        if Store::exists(&fs, rig::dir()).unwrap() {
            rig::open_store(&fs).unwrap().replace_pmem(Some(&spec)).unwrap();
        } else {
            rig::create(&fs, Some(&spec), Techniques::default());
        }
        assert_eq!(rig::open(&fs, Techniques::default()).0.pmem(), Some(&spec));
    }
}

#[test]
fn the_first_write_that_fails_stops_writing_however_few_frames_are_clean() {
    let fs = SimFileSystem::new(1);
    let manager = rig::create(&fs, None, Techniques::default());
    let ids = rig::fill(&manager, 400);
    fs.set_capacity(Some(0));
    rig::assert_filled(&manager, &ids);
    assert!(problem(manager.step()).contains("No space left"));
}

#[test]
fn reads_go_on_when_the_disk_is_full() {
    let fs = SimFileSystem::new(1);
    let manager = rig::create(&fs, None, Techniques::default());
    let ids = rig::fill(&manager, 400);
    manager.checkpoint(Vec::new).unwrap();
    fs.set_capacity(Some(0));
    let step = manager.step().unwrap();
    let error = std::iter::repeat_with(|| step.allocate().map(drop)).find(Result::is_err).unwrap();
    assert!(problem(error).contains("No space left"));
    rig::assert_filled(&manager, &ids);
}
