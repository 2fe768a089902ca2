//! One suite for both sides of the seam, so that the twin cannot drift from the real thing.

use std::io::ErrorKind;
use std::path::Path;
use std::thread;

use tercet_device::sim::SimFileSystem;
use tercet_device::{
    FileSystem, IoMode, LockKind, MapKind, Memory, Open, OsFileSystem, PmemMode, Region, Result,
    Transfer, map_pmem,
};

use crate::{BLOCK, blocks, contents, persist, random_bytes, seeded, to_vec};

const MODES: [IoMode; 2] = [IoMode::Auto, IoMode::Sync];

macro_rules! on_both_sides {
    ($($test:ident),* $(,)?) => {
        mod real {
            $(#[test]
            fn $test() {
                let dir = tempfile::tempdir().unwrap();
                super::$test(&super::OsFileSystem, &dir.path().canonicalize().unwrap());
            })*
        }
        mod simulated {
            use super::{FileSystem, Path, SimFileSystem};
            $(#[test]
            fn $test() {
                let fs = SimFileSystem::new(1);
                fs.create_dir(Path::new("/test")).unwrap();
                super::$test(&fs, Path::new("/test"));
            })*
        }
    };
}

on_both_sides!(
    names_are_created_listed_renamed_and_removed,
    wrong_paths_get_the_same_errors,
    a_file_behaves_like_a_vector,
    identity_follows_the_file_and_not_the_name,
    a_read_only_file_never_changes,
    batches_larger_than_a_ring_arrive_whole,
    many_threads_share_a_file,
    reads_past_the_end_fail_and_harm_nothing,
    direct_files_refuse_misalignment,
    locks_conflict_until_dropped,
    mappings_share_the_file_and_outlive_it,
    auto_takes_dax_only_where_it_is_accepted,
);

fn kind<T>(result: Result<T>) -> ErrorKind {
    result.err().unwrap().kind()
}

fn names_are_created_listed_renamed_and_removed(fs: &dyn FileSystem, root: &Path) {
    let dir = root.join("a/b");
    fs.create_dir(&dir).unwrap();
    fs.create_dir(&dir).unwrap();
    assert_eq!(fs.list(root).unwrap(), ["a"]);
    assert_eq!(fs.canonicalize(&root.join("a/./b/../b/")).unwrap(), dir);
    let old = fs.open(&dir.join("y"), Open::CreateNew).unwrap();
    old.write_at(0, b"older").unwrap();
    fs.open(&dir.join("x"), Open::OrCreate).unwrap().write_at(0, b"new").unwrap();
    assert_eq!(fs.open(&dir.join("x"), Open::OrCreate).unwrap().size().unwrap(), 3);
    assert_eq!(fs.list(&dir).unwrap(), ["x", "y"]);
    fs.rename(&dir.join("x"), &dir.join("y")).unwrap();
    assert_eq!(fs.list(&dir).unwrap(), ["y"]);
    assert_eq!(contents(fs, dir.join("y")), b"new");
    fs.remove(&dir.join("y")).unwrap();
    fs.sync_dir(&dir).unwrap();
    assert!(fs.list(&dir).unwrap().is_empty());
    assert_eq!((old.path(), old.size().unwrap()), (&*dir.join("y"), 5));
    assert_ne!(fs.random(), fs.random());
}

fn wrong_paths_get_the_same_errors(fs: &dyn FileSystem, root: &Path) {
    let (file, absent) = (root.join("file"), root.join("absent"));
    fs.open(&file, Open::CreateNew).unwrap();
    assert_eq!(kind(fs.open(&file, Open::CreateNew)), ErrorKind::AlreadyExists);
    assert_eq!(kind(fs.create_dir(&file)), ErrorKind::AlreadyExists);
    for how in [Open::ReadOnly, Open::Existing, Open::OrCreate] {
        assert_eq!(kind(fs.open(root, how)), ErrorKind::IsADirectory);
        assert_eq!(kind(fs.open(&absent.join("x"), how)), ErrorKind::NotFound);
        assert_eq!(kind(fs.open(&file.join("x"), how)), ErrorKind::NotADirectory);
    }
    for (path, expected) in [(&absent, ErrorKind::NotFound), (&file, ErrorKind::NotADirectory)] {
        assert_eq!(kind(fs.list(path)), expected);
        assert_eq!(kind(fs.sync_dir(path)), expected);
        assert_eq!(kind(fs.lock_dir(path, LockKind::Shared)), expected);
        assert_eq!(kind(fs.rename(&file, &path.join("x"))), expected);
    }
    assert_eq!(kind(fs.create_dir(&file.join("x"))), ErrorKind::NotADirectory);
    assert_eq!(kind(fs.remove(root)), ErrorKind::IsADirectory);
    assert_eq!(kind(fs.remove(&absent)), ErrorKind::NotFound);
    assert_eq!(kind(fs.canonicalize(&absent)), ErrorKind::NotFound);
    assert_eq!(fs.open(&absent, Open::Existing).unwrap_err().path(), absent);
    assert_eq!(fs.list(root).unwrap(), ["file"]);
}

fn a_file_behaves_like_a_vector(fs: &dyn FileSystem, root: &Path) {
    let mut rng = seeded(3);
    let path = root.join("file");
    let file = fs.open(&path, Open::CreateNew).unwrap();
    let (mut model, mut mappings) = (Vec::new(), Vec::new());
    for step in 0..1500 {
        let (at, len) = (rng.usize(..5 * BLOCK), rng.usize(1..2 * BLOCK));
        let bytes = random_bytes(&mut rng, len);
        match rng.u8(..16) {
            0..4 => {
                file.write_at(at as u64, &bytes).unwrap();
                model.resize(model.len().max(at + len), 0);
                model[at..][..len].copy_from_slice(&bytes);
            }
            4..6 => {
                file.allocate(at as u64).unwrap();
                model.resize(model.len().max(at), 0);
            }
            6..8 => {
                file.truncate(at as u64).unwrap();
                model.resize(at, 0);
            }
            8 => file.sync().unwrap(),
            9..11 => mappings.push(file.map(at + len, MapKind::PageCache).unwrap()),
            11 => mappings.clear(),
            _ => {
                let target = mappings.last().and_then(|mapping| mapping.region().get(at, len));
                if let Some(target) = target.filter(|_| at + len <= model.len()) {
                    target.write(0, &bytes);
                    model[at..][..len].copy_from_slice(&bytes);
                }
            }
        }
        assert!(contents(fs, &path) == model, "step {step}");
        for region in mappings.iter().map(|mapping| mapping.region()) {
            let len = region.len().min(model.len());
            assert!(region.slice(0, len).compare(&model[..len]).is_eq(), "step {step}");
        }
    }
    assert_eq!(kind(file.write_at(u64::MAX, b"x")), ErrorKind::FileTooLarge);
    assert_eq!(kind(file.allocate(u64::MAX)), ErrorKind::FileTooLarge);
}

fn identity_follows_the_file_and_not_the_name(fs: &dyn FileSystem, root: &Path) {
    let identity = |name| fs.open(&root.join(name), Open::OrCreate).unwrap().identity().unwrap();
    let first = identity("a");
    fs.open(&root.join("a"), Open::Existing).unwrap().write_at(0, b"changed").unwrap();
    fs.rename(&root.join("a"), &root.join("b")).unwrap();
    assert_eq!(identity("b"), first);
    assert_ne!(identity("a"), first);
}

fn a_read_only_file_never_changes(fs: &dyn FileSystem, root: &Path) {
    let path = root.join("file");
    fs.open(&path, Open::CreateNew).unwrap().write_at(0, b"same").unwrap();
    let file = fs.open(&path, Open::ReadOnly).unwrap();
    let batch = file.write_batch(&blocks(&Memory::new(BLOCK).unwrap()));
    for result in [file.write_at(0, b"x"), file.allocate(9), file.truncate(0), batch] {
        assert_eq!(kind(result), ErrorKind::PermissionDenied);
    }
    for kind in [MapKind::PageCache, MapKind::Emulated] {
        let mapping = file.map(4, kind).unwrap();
        mapping.prefault(0, 4).unwrap();
        mapping.region().write(0, b"n");
        persist(&mapping, 0, 4);
        mapping.release(0, 4);
        assert_eq!(to_vec(mapping.region()), b"name");
    }
    assert_eq!(contents(fs, &path), b"same");
}

fn batches_larger_than_a_ring_arrive_whole(fs: &dyn FileSystem, root: &Path) {
    let mut rng = seeded(4);
    for mode in MODES {
        let path = root.join(format!("{mode:?}"));
        let file = fs.open_direct(&path, Open::CreateNew, mode).unwrap();
        let model = random_bytes(&mut rng, 700 * BLOCK);
        let [source, target] = [(); 2].map(|()| Memory::new(model.len()).unwrap());
        source.region().write(0, &model);
        let (mut writes, mut reads) = (blocks(&source), blocks(&target));
        for batch in [&mut writes, &mut reads] {
            batch.push(Transfer { offset: 0, memory: Region::EMPTY });
            rng.shuffle(batch);
        }
        file.write_batch(&[]).unwrap();
        file.write_batch(&writes).unwrap();
        file.sync().unwrap();
        file.read_batch(&reads).unwrap();
        assert!(to_vec(target.region()) == model && contents(fs, &path) == model, "{mode:?}");
    }
}

fn many_threads_share_a_file(fs: &dyn FileSystem, root: &Path) {
    const THREADS: usize = 40;
    const SHARE: usize = 8 * BLOCK;
    for mode in MODES {
        let file = &*fs.open_direct(&root.join("file"), Open::OrCreate, mode).unwrap();
        file.allocate((THREADS * SHARE) as u64).unwrap();
        let [source, target] = &[(); 2].map(|()| Memory::new(THREADS * SHARE).unwrap());
        let work = |index: usize| {
            let mut rng = seeded(index as u64);
            for _ in 0..10 {
                let (first, count) = (index * SHARE / BLOCK, rng.usize(1..=SHARE / BLOCK));
                let model = random_bytes(&mut rng, count * BLOCK);
                source.region().write(index * SHARE, &model);
                file.write_batch(&blocks(source)[first..][..count]).unwrap();
                file.read_batch(&blocks(target)[first..][..count]).unwrap();
                assert!(target.region().slice(index * SHARE, model.len()).compare(&model).is_eq());
            }
            file.sync().unwrap();
        };
        thread::scope(|scope| (0..THREADS).for_each(|index| _ = scope.spawn(move || work(index))));
    }
}

fn reads_past_the_end_fail_and_harm_nothing(fs: &dyn FileSystem, root: &Path) {
    let path = root.join("file");
    let model = random_bytes(&mut seeded(5), 200 * BLOCK + 100);
    let plain = fs.open(&path, Open::CreateNew).unwrap();
    plain.write_at(0, &model).unwrap();
    assert_eq!(kind(plain.read_at(model.len() as u64 - 1, &mut [0; 2])), ErrorKind::UnexpectedEof);
    for mode in MODES {
        let file = fs.open_direct(&path, Open::ReadOnly, mode).unwrap();
        let memory = Memory::new(600 * BLOCK).unwrap();
        let all = blocks(&memory);
        let whole = [all[0], Transfer { offset: BLOCK as u64, memory: memory.region() }];
        for batch in [&all[..], &all[199..201], &all[200..201], &all[300..301], &whole] {
            assert_eq!(kind(file.read_batch(batch)), ErrorKind::UnexpectedEof, "{mode:?}");
        }
        memory.region().fill(0);
        file.read_batch(&all[..200]).unwrap();
        let expected = [&model[..200 * BLOCK], &vec![0; 400 * BLOCK]].concat();
        assert!(to_vec(memory.region()) == expected, "{mode:?}");
    }
}

fn direct_files_refuse_misalignment(fs: &dyn FileSystem, root: &Path) {
    let file = fs.open_direct(&root.join("file"), Open::CreateNew, IoMode::Auto).unwrap();
    let memory = Memory::new(2 * BLOCK).unwrap();
    for (offset, start, len) in [(512, 0, BLOCK), (0, 512, BLOCK), (0, 0, 512)] {
        let batch =
            [blocks(&memory)[0], Transfer { offset, memory: memory.region().slice(start, len) }];
        assert_eq!(kind(file.write_batch(&batch)), ErrorKind::InvalidInput);
        assert_eq!(kind(file.read_batch(&batch)), ErrorKind::InvalidInput);
    }
    assert_eq!(kind(file.write_at(0, b"short")), ErrorKind::InvalidInput);
    assert_eq!(kind(file.allocate(512)), ErrorKind::InvalidInput);
    assert_eq!(file.size().unwrap(), 0);
}

fn locks_conflict_until_dropped(fs: &dyn FileSystem, root: &Path) {
    use LockKind::{Exclusive, Shared};
    let lock = |kind| fs.lock_dir(&root.join("."), kind).unwrap();
    let held = fs.lock_dir(root, Exclusive).unwrap().unwrap();
    assert!(lock(Exclusive).is_none() && lock(Shared).is_none());
    drop(held);
    let readers = [lock(Shared).unwrap(), lock(Shared).unwrap()];
    assert!(lock(Exclusive).is_none());
    drop(readers);
    assert!(lock(Exclusive).is_some() && fs.list(root).unwrap().is_empty());

    let [first, second, third] =
        [(); 3].map(|()| fs.open(&root.join("f"), Open::OrCreate).unwrap());
    assert!(first.try_lock(Exclusive).unwrap() && first.try_lock(Exclusive).unwrap());
    assert!(!second.try_lock(Shared).unwrap());
    // A mapping keeps the open file alive, as a forked child would; the lock must go all the same.
    let _mapping = first.map(BLOCK, MapKind::PageCache).unwrap();
    drop(first);
    assert!(second.try_lock(Shared).unwrap() && third.try_lock(Shared).unwrap());
    assert!(!third.try_lock(Exclusive).unwrap());
    assert!(second.try_lock(Exclusive).unwrap());
}

fn mappings_share_the_file_and_outlive_it(fs: &dyn FileSystem, root: &Path) {
    let mut rng = seeded(6);
    for kind in [MapKind::PageCache, MapKind::Emulated, MapKind::Volatile] {
        let path = root.join(format!("{kind:?}"));
        let file = fs.open(&path, Open::CreateNew).unwrap();
        assert!(file.map(0, kind).unwrap().region().is_empty());
        let mapping = file.map(1 << 30, kind).unwrap();
        assert_eq!((mapping.kind(), mapping.region().len()), (kind, 1 << 30));
        file.allocate(3 * BLOCK as u64).unwrap();
        drop(file);
        mapping.prefault(100, 2 * BLOCK).unwrap();
        let mut model = random_bytes(&mut rng, 3 * BLOCK);
        mapping.stream(0, Region::from(&mut model[..BLOCK + 64]));
        mapping.fence();
        mapping.region().write(BLOCK + 64, &model[BLOCK + 64..]);
        mapping.release(BLOCK, 2 * BLOCK);
        assert!(to_vec(mapping.region().slice(0, 3 * BLOCK)) == model);
        persist(&mapping, BLOCK + 64, 2 * BLOCK - 64);
        persist(&mapping, 5, 0);
        assert!(contents(fs, &path) == model);
        drop(mapping);
        assert!(contents(fs, &path) == model);
    }
}

fn auto_takes_dax_only_where_it_is_accepted(fs: &dyn FileSystem, root: &Path) {
    let file = fs.open(&root.join("pmem"), Open::CreateNew).unwrap();
    let chosen = |mode| map_pmem(&*file, BLOCK, mode).map(|mapping| mapping.kind());
    assert_eq!(chosen(PmemMode::Emulated).unwrap(), MapKind::Emulated);
    assert_eq!(chosen(PmemMode::Volatile).unwrap(), MapKind::Volatile);
    match (chosen(PmemMode::Dax), chosen(PmemMode::Auto).unwrap()) {
        (Ok(forced), auto) => assert_eq!([forced, auto], [MapKind::Dax; 2]),
        (Err(error), auto) => {
            assert_eq!((error.kind(), auto), (ErrorKind::Unsupported, MapKind::Volatile));
        }
    }
}
