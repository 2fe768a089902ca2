//! A second open is refused and harms nothing, and a dropped database has let go of everything.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tercet::{Builder, Database, Error, PmemMode};
use tercet_device::OsFileSystem;

use crate::rig::{self, MIB, assert_all_hold, read_files};
use crate::{child, system};

const MODES: [PmemMode; 2] = [PmemMode::Volatile, PmemMode::Emulated];

fn with_pmem_at(path: impl AsRef<Path>, mode: PmemMode) -> Builder {
    rig::smallest(Some(mode)).pmem_path(path)
}

#[track_caller]
fn assert_locked(outcome: tercet::Result<Database>, path: &str) {
    assert!(matches!(&outcome, Err(Error::Locked(held)) if held == Path::new(path)), "{outcome:?}");
}

#[test]
fn another_process_is_refused_the_directory_and_the_pmem_file() {
    let intrude = |orders: &[&str]| {
        let &[dir, pmem, other_dir] = orders else { panic!("{orders:?}") };
        assert_locked(Database::open(dir), dir);
        assert_locked(Database::builder().pmem_size(0).open(dir), dir);
        for mode in MODES {
            assert_locked(with_pmem_at(pmem, mode).pmem_size(4 * MIB).open(other_dir), pmem);
        }
    };
    child::serve(intrude);
    let mut rng = rig::rng();
    for mode in MODES {
        let (outer, model) = (tempfile::tempdir().unwrap(), rig::draw(&mut rng, 0..1000));
        let paths = ["db", "pmem", "other"].map(|name| outer.path().join(name));
        let orders = paths.each_ref().map(|path| path.to_str().unwrap());
        let db = with_pmem_at(&paths[1], mode).open(&paths[0]).unwrap();
        rig::store_in_all(&db, &model);
        // A refusal in this process comes first, as it must not release the lock against others.
        intrude(&orders);
        child::run(&orders);
        assert!(!paths[2].exists() && fs::metadata(&paths[1]).unwrap().len() == 2 * MIB);
        assert_all_hold(&db, &model);
        db.close().unwrap();
        assert_all_hold(&Database::open(&paths[0]).unwrap(), &model);
    }
}

#[test]
fn the_pmem_file_of_a_closed_database_is_not_taken_by_another() {
    let [dir, other, pmem_dir] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let (pmem, model) = (pmem_dir.path().join("pmem"), rig::draw(&mut rig::rng(), 0..100));
    rig::store_in_all(&with_pmem_at(&pmem, PmemMode::Emulated).open(&dir).unwrap(), &model);
    let before = read_files(&OsFileSystem, &pmem_dir);
    for mode in MODES {
        let error = with_pmem_at(&pmem, mode).open(&other).unwrap_err();
        assert!(matches!(&error, Error::Foreign { path, .. } if *path == pmem), "{error}");
    }
    assert!(read_files(&OsFileSystem, &pmem_dir) == before);
    assert_all_hold(&Database::open(&dir).unwrap(), &model);
}

#[test]
fn of_threads_that_create_one_database_at_once_exactly_one_succeeds() {
    for _ in 0..10 {
        let (outer, start) = (tempfile::tempdir().unwrap(), std::sync::Barrier::new(4));
        let open = || {
            start.wait();
            rig::smallest(None).open(outer.path().join("db"))
        };
        let outcomes = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(open)).map(|thread| thread.join().unwrap())
        });
        let refused = outcomes.iter().filter(|it| matches!(it, Err(Error::Locked(_)))).count();
        assert!(refused == 3 && outcomes.iter().any(Result::is_ok), "{outcomes:?}");
    }
}

/// What the descriptors of a process refer to.
fn descriptors(process: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(format!("/proc/{process}/fd")).unwrap();
    entries.filter_map(|entry| fs::read_link(entry.unwrap().path()).ok()).collect()
}

#[test]
fn children_that_outlive_the_database_do_not_keep_it_locked() {
    child::alone(|dir| {
        let (options, model) =
            (rig::smallest(Some(PmemMode::Emulated)), rig::draw(&mut rig::rng(), 0..100));
        let db = options.open(dir).unwrap();
        rig::store_in_all(&db, &model);
        let idler = system::fork_idler();
        let mut cat = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
        drop(db);
        assert_all_hold(&options.open(dir).unwrap(), &model);
        assert!(!descriptors(&cat.id().to_string()).iter().any(|path| path.starts_with(dir)));
        drop(idler);
        assert!(cat.wait().unwrap().success());
    });
}

#[test]
fn dropping_or_closing_releases_threads_descriptors_and_mappings_at_once() {
    child::alone(|dir| {
        let held = || {
            let maps = fs::read_to_string("/proc/self/maps").unwrap();
            let ours = maps.lines().filter(|line| line.contains(dir) || line.contains("io_uring"));
            (system::threads().len(), descriptors("self").len(), ours.count())
        };
        let (before, model) = (held(), rig::draw(&mut rig::rng(), 0..1000));
        for (round, tier) in rig::TIERS.into_iter().enumerate() {
            let db = rig::smallest(tier).open(dir).unwrap();
            rig::store_in_all(&db, &model);
            assert_all_hold(&db, &model);
            let during = held();
            assert!(during.0 > before.0 && during.1 > before.1 && during.2 > before.2);
            let _handles_that_live_on = (round % 2 == 1).then(|| {
                let handles = (db.tables().unwrap(), db.snapshot());
                db.clone().close().map(|()| handles).unwrap()
            });
            drop(db);
            assert_eq!(held(), before, "threads, descriptors and mappings with PMem {tier:?}");
        }
    });
}
