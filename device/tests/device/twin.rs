//! What the simulated file system keeps and loses. Most tests state the exact set of outcomes, so
//! they fail if the twin is too harsh and also if it is too kind.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;
use std::thread;

use tercet_device::sim::SimFileSystem;
use tercet_device::{
    FileSystem, IoMode, LockKind, MapKind, Memory, Open, PmemMode, Region, map_pmem,
};

use crate::{BLOCK, blocks, contents, map, persist, simulated};

fn outcomes<T: Ord>(fs: &SimFileSystem, look: impl Fn(&SimFileSystem) -> T) -> BTreeSet<T> {
    (0..300).map(|_| look(&fs.crash())).collect()
}

/// What crashes leave of the bytes of `/f` at `offsets`.
fn bytes_at<const N: usize>(fs: &SimFileSystem, offsets: [usize; N]) -> Vec<[u8; N]> {
    let look = |fs: &SimFileSystem| {
        let bytes = contents(fs, "/f");
        offsets.map(|offset| bytes[offset])
    };
    outcomes(fs, look).into_iter().collect()
}

fn on_another_thread(work: impl FnOnce() + Send) {
    thread::scope(|scope| _ = scope.spawn(work));
}

#[test]
fn unsynced_sectors_are_kept_or_lost_whole_and_independently() {
    let each_way = [[0, 0, 0], [0, 0, 1], [1, 1, 0], [1, 1, 1]];
    let (fs, file) = simulated(1, BLOCK);
    file.write_at(0, &[1; 1024]).unwrap();
    assert_eq!(bytes_at(&fs, [0, 511, 512]), each_way);
    file.sync().unwrap();
    assert_eq!(bytes_at(&fs, [0, 511, 512]), [[1, 1, 1]]);

    let (fs, file) = simulated(1, 2 * BLOCK);
    let mapping = map(&fs, MapKind::PageCache);
    mapping.region().fill(1);
    mapping.flush(0, BLOCK);
    mapping.fence();
    assert_eq!(bytes_at(&fs, [0, 511, 512]), each_way);
    file.sync().unwrap();
    assert_eq!(bytes_at(&fs, [0, 512, BLOCK]), [[1, 1, 1]]);
}

#[test]
fn a_word_is_durable_only_once_the_same_thread_has_flushed_and_fenced_it() {
    for kind in [MapKind::Dax, MapKind::Emulated] {
        let each_way = [[0, 0, 0], [0, 0, 1], [1, 1, 0], [1, 1, 1]];
        let (fs, _) = simulated(2, BLOCK);
        let mapping = map(&fs, kind);
        mapping.region().fill(1);
        mapping.fence();
        assert_eq!(bytes_at(&fs, [0, 7, 8]), each_way);
        mapping.flush(63, 1);
        on_another_thread(|| mapping.fence());
        assert_eq!(bytes_at(&fs, [0, 7, 8]), each_way);
        mapping.region().store(16, &2_u8);
        mapping.fence();
        assert_eq!(bytes_at(&fs, [0, 8, 64]), [[1, 1, 0], [1, 1, 1]]);
        assert_eq!(bytes_at(&fs, [16]), [[1], [2]], "stored after the flush");

        mapping.stream(128, Region::from(&mut [3; 64][..]));
        assert_eq!(bytes_at(&fs, [128]), [[0], [3]]);
        mapping.fence();
        assert_eq!(bytes_at(&fs, [128]), [[3]]);
    }
}

#[test]
fn a_late_fence_does_not_undo_what_became_durable_meanwhile() {
    let (fs, file) = simulated(3, BLOCK);
    let mapping = map(&fs, MapKind::Dax);
    let barriers: [&(dyn Fn() + Sync); 2] = [&|| persist(&mapping, 0, 1), &|| file.sync().unwrap()];
    for (value, barrier) in (2_u8..).zip(barriers) {
        mapping.region().store(0, &1_u8);
        mapping.flush(0, 1);
        mapping.region().store(0, &value);
        on_another_thread(barrier);
        mapping.fence();
        assert_eq!(bytes_at(&fs, [0]), [[value]]);
    }
}

#[test]
fn a_volatile_mapping_is_stale_or_garbage_whatever_the_barriers() {
    let (fs, _) = simulated(4, BLOCK);
    let mapping = map(&fs, MapKind::Volatile);
    mapping.region().fill(1);
    persist(&mapping, 0, BLOCK);
    let found = bytes_at(&fs, [0]);
    assert!(found.contains(&[0]) && found.len() > 10, "{found:?}");
}

#[test]
fn an_unsynced_length_is_any_that_the_file_had() {
    let (fs, file) = simulated(5, 100);
    let lens = || outcomes(&fs, |fs| contents(fs, "/f").len());
    file.allocate(9000).unwrap();
    file.truncate(10).unwrap();
    file.write_at(20, b"x").unwrap();
    assert_eq!(lens(), [10, 21, 100, 9000].into());
    file.sync().unwrap();
    assert_eq!(lens(), [21].into());
}

#[test]
fn truncated_bytes_can_return_only_until_a_sync() {
    for mapped in [false, true] {
        let (fs, file) = simulated(6, 2 * BLOCK);
        let _mapping = mapped.then(|| map(&fs, MapKind::PageCache));
        file.write_at(0, &[1; 2 * BLOCK]).unwrap();
        file.sync().unwrap();
        file.truncate(10).unwrap();
        let regrown = |fs: &SimFileSystem| {
            fs.open(Path::new("/f"), Open::Existing).unwrap().allocate(2 * BLOCK as u64).unwrap();
            let bytes = contents(fs, "/f");
            (bytes[9], bytes[10] | bytes[BLOCK])
        };
        assert_eq!(outcomes(&fs, regrown), [(1, 0), (1, 1)].into());
        file.sync().unwrap();
        assert_eq!(outcomes(&fs, regrown), [(1, 0)].into());
    }
}

#[test]
fn names_are_kept_or_lost_independently_and_renames_whole() {
    let (fs, _) = simulated(7, 1);
    let path = Path::new;
    let states = || {
        let state = |fs: &SimFileSystem| {
            let names = fs.list(path("/")).unwrap().into_iter().filter(|name| name != "d");
            let entry = |name: std::ffi::OsString| {
                format!("{}{}", name.display(), contents(fs, &name).len())
            };
            names.map(entry).collect::<Vec<_>>().join(" ")
        };
        outcomes(&fs, state).into_iter().collect::<Vec<_>>()
    };
    fs.create_dir(path("/d")).unwrap();
    let new = fs.open(path("/n"), Open::CreateNew).unwrap();
    new.allocate(2).unwrap();
    new.sync().unwrap();
    fs.rename(path("/n"), path("/f")).unwrap();
    fs.sync_dir(path("/d")).unwrap();
    assert_eq!(states(), ["f1", "f1 n2", "f2"]);
    fs.sync_dir(path("/")).unwrap();
    assert_eq!(states(), ["f2"]);

    fs.remove(path("/f")).unwrap();
    fs.open(path("/g"), Open::CreateNew).unwrap();
    assert_eq!(states(), ["", "f2", "f2 g0", "g0"]);
    fs.rename(path("/g"), path("/d/g")).unwrap();
    fs.sync_dir(path("/d")).unwrap();
    fs.sync_dir(path("/")).unwrap();
    assert_eq!(states(), [""]);
    assert_eq!(fs.crash().list(path("/d")).unwrap(), ["g"]);
}

#[test]
fn a_kill_shows_everything_and_makes_nothing_durable() {
    let (fs, _) = simulated(8, BLOCK);
    let mapping = map(&fs, MapKind::Dax);
    mapping.region().fill(1);
    mapping.flush(0, BLOCK);
    fs.open(Path::new("/g"), Open::CreateNew).unwrap().write_at(0, b"seen").unwrap();
    let next = fs.kill();
    assert_eq!((contents(&next, "/f"), contents(&next, "/g")), (vec![1; BLOCK], b"seen".into()));
    assert_eq!(outcomes(&next, |fs| fs.list(Path::new("/")).unwrap().len()), [1, 2].into());
    map(&next, MapKind::Dax).fence();
    assert_eq!(bytes_at(&next, [0, 8]), [[0, 0], [0, 1], [1, 0], [1, 1]]);
    persist(&map(&next, MapKind::Dax), 0, 16);
    assert_eq!(bytes_at(&next, [0, 8]), [[1, 1]]);
}

#[test]
fn a_successor_is_independent_and_unlocked_and_has_the_same_files() {
    for succeed in [SimFileSystem::crash, SimFileSystem::kill] {
        let (fs, file) = simulated(9, 1);
        let _held = fs.lock_dir(Path::new("/"), LockKind::Exclusive).unwrap().unwrap();
        assert!(file.try_lock(LockKind::Exclusive).unwrap());
        let next = succeed(&fs);
        let same = next.open(Path::new("/f"), Open::Existing).unwrap();
        assert!(next.lock_dir(Path::new("/"), LockKind::Exclusive).unwrap().is_some());
        assert!(same.try_lock(LockKind::Exclusive).unwrap());
        assert_eq!(same.identity().unwrap(), file.identity().unwrap());
        assert_eq!(map_pmem(&*same, 1, PmemMode::Auto).unwrap().kind(), MapKind::Dax);
        file.write_at(0, b"a").unwrap();
        same.write_at(1, b"b").unwrap();
        assert_eq!((contents(&fs, "/f"), contents(&next, "/f")), (b"a".into(), b"\0b".into()));
    }
}

#[test]
fn a_planned_crash_falls_just_before_its_event() {
    let at = |step| {
        let run = |seed| {
            let (fs, file) = simulated(seed, 1);
            fs.crash_at(fs.events() + step);
            assert!(!fs.crashed() && fs.take_crash().is_none());
            for value in [1, 2] {
                file.write_at(0, &[value]).unwrap();
                file.sync().unwrap();
            }
            let crash = fs.take_crash().unwrap();
            assert!(fs.crashed() && fs.take_crash().is_none());
            contents(&crash, "/f")[0]
        };
        (0..50).map(run).collect::<BTreeSet<_>>()
    };
    assert_eq!([0, 1, 2, 3].map(at), [[0].into(), [0, 1].into(), [1].into(), [1, 2].into()]);
}

#[test]
fn a_run_follows_from_its_seed() {
    let run = |seed| {
        let (fs, _) = simulated(seed, BLOCK);
        map(&fs, MapKind::Dax).region().fill(1);
        ([(); 20].map(|()| contents(&fs.crash(), "/f")), fs.random())
    };
    assert!(run(1) == run(1) && run(1).0 != run(2).0 && run(1).1 != run(2).1);
}

#[test]
fn a_full_disk_refuses_growth_until_space_is_freed() {
    let (fs, file) = simulated(10, 100);
    fs.set_capacity(Some(150));
    let other = fs.open(Path::new("/g"), Open::CreateNew).unwrap();
    other.allocate(50).unwrap();
    for result in [other.allocate(51), other.write_at(49, b"xx"), other.truncate(51)] {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::StorageFull);
    }
    assert_eq!(contents(&fs, "/g"), [0; 50]);
    file.write_at(0, &[1; 100]).unwrap();
    fs.remove(Path::new("/f")).unwrap();
    assert!(other.allocate(150).is_err(), "the removed file is still open");
    drop(file);
    other.allocate(150).unwrap();
    fs.set_capacity(None);
    other.allocate(1 << 40).unwrap();
}

#[test]
fn a_failed_sync_drops_the_data_and_sticks() {
    for mapped in [false, true] {
        let (fs, file) = simulated(11, BLOCK);
        let _mapping = mapped.then(|| file.map(BLOCK, MapKind::PageCache).unwrap());
        file.write_at(0, &[1]).unwrap();
        fs.fail_at(fs.events());
        assert!(file.sync().is_err());
        assert!(file.sync().is_err() && file.write_at(0, &[2]).is_err());
        fs.open(Path::new("/f"), Open::Existing).unwrap().sync().unwrap();
        assert_eq!(bytes_at(&fs, [0]), [[0]]);
    }
}

#[test]
fn a_fault_skips_fences_strikes_once_and_leaves_any_part_of_a_batch() {
    let memory = Memory::new(2 * BLOCK).unwrap();
    memory.region().fill(1);
    let run = |seed| {
        let (fs, _) = simulated(seed, 2 * BLOCK);
        let file = fs.open_direct(Path::new("/f"), Open::Existing, IoMode::Auto).unwrap();
        fs.fail_at(fs.events());
        map(&fs, MapKind::Dax).fence();
        let error = file.write_batch(&blocks(&memory)).unwrap_err();
        assert_eq!(error.to_string(), r#"cannot write "/f": Input/output error"#);
        let bytes = contents(&fs, "/f");
        file.write_batch(&blocks(&memory)).unwrap();
        [bytes[0], bytes[BLOCK]]
    };
    assert_eq!((0..200).map(run).collect::<BTreeSet<_>>(), [[0, 0], [0, 1], [1, 0]].into());
}

#[test]
fn large_files_take_thousands_of_barriers_from_many_threads() {
    const SIZE: usize = 256 << 20;
    const STRIDE: usize = 8 * BLOCK;
    let (fs, _) = simulated(12, SIZE);
    let (mapping, pages) =
        (map(&fs, MapKind::Dax), fs.open(Path::new("/g"), Open::CreateNew).unwrap());
    pages.allocate(SIZE as u64).unwrap();
    fs.sync_dir(Path::new("/")).unwrap();
    let work = |first: usize| {
        for index in (first..SIZE / STRIDE).step_by(4) {
            mapping.region().store(index * 8, &index);
            persist(&mapping, index * 8, 8);
            pages.write_at((index * STRIDE) as u64, &index.to_ne_bytes()).unwrap();
            pages.sync().unwrap();
        }
    };
    thread::scope(|scope| (0..4).for_each(|first| _ = scope.spawn(move || work(first))));
    let next = fs.crash();
    let (mapping, pages) =
        (map(&next, MapKind::Dax), next.open(Path::new("/g"), Open::Existing).unwrap());
    for index in 0..SIZE / STRIDE {
        let mut bytes = [0; 8];
        pages.read_at((index * STRIDE) as u64, &mut bytes).unwrap();
        assert_eq!([usize::from_ne_bytes(bytes), mapping.region().load(index * 8)], [index; 2]);
    }
}
