//! Containers, limits, profilers and unusual file systems: the engine works and reports its
//! fallback, and a mode that was forced fails with the cause.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tercet::{Builder, Counter, Database, Durability, Error, Index, Io, PmemMode, Stats, Survives};
use tercet_device::sim::SimFileSystem;

use crate::rig::{self, DIR, assert_all_hold};
use crate::{child, seccomp, system};

/// Moves rows through all tiers, with every kind of commit, and reads them after a reopen.
/// `opened` is called after each open.
fn work_in(dir: impl AsRef<Path>, options: &Builder, opened: impl Fn()) -> Stats {
    let mut rng = rig::rng();
    let (mut model, db) = (rig::draw(&mut rng, 0..1500), options.open(&dir).unwrap());
    opened();
    rig::store_in_all(&db, &model);
    let [synced, spilled] = [0..10, 1400..1600].map(|keys| rig::draw(&mut rng, keys));
    for table in db.tables().unwrap() {
        rig::store(&table.with_durability(Durability::Sync), &synced);
        table.put_many(&spilled).unwrap();
    }
    model.extend(synced.into_iter().chain(spilled));
    db.close().unwrap();

    let db = options.open(&dir).unwrap();
    opened();
    for table in db.tables().unwrap() {
        let values = table.get_many(model.keys()).unwrap();
        assert!(values.iter().flatten().eq(model.values()));
    }
    assert_all_hold(&db, &model);
    rig::assert_sound(&db);
    let stats = db.stats().unwrap();
    assert!(stats.counters.get(Counter::SsdPagesRead) > 100);
    stats
}

/// Whatever is less than the best must be reported.
#[track_caller]
fn assert_honest(stats: &Stats) {
    let reason = stats.io_fallback.as_deref().unwrap_or_default();
    assert_eq!(reason.contains("io_uring"), stats.io == Io::Sync, "{stats:?}");
    assert_eq!(reason.contains("O_DIRECT"), !stats.direct_io, "{stats:?}");
}

#[test]
fn without_io_uring_the_fallback_is_reported_and_forcing_it_fails_with_the_cause() {
    child::alone(|dir| {
        seccomp::refuse(libc::SYS_io_uring_setup, None, libc::EPERM);
        let cause = "io_uring is not available (Operation not permitted)";
        let forced = || rig::smallest(None).io(Io::Uring).open(dir).unwrap_err().to_string();
        assert!(forced().contains(cause) && std::fs::read_dir(dir).unwrap().count() == 0);
        let stats = work_in(dir, &rig::smallest(None), || {});
        assert!(stats.io == Io::Sync && stats.io_fallback.unwrap().contains(cause));
        assert!(forced().contains(cause));
    });
}

#[test]
fn without_direct_io_and_fallocate_the_fallback_is_reported() {
    child::alone(|dir| {
        seccomp::refuse(libc::SYS_fcntl, Some(libc::O_DIRECT), libc::EINVAL);
        seccomp::refuse(libc::SYS_fallocate, None, libc::EOPNOTSUPP);
        let stats = work_in(dir, &rig::smallest(Some(PmemMode::Volatile)), || {});
        assert!(!stats.direct_io);
        assert_honest(&stats);
    });
}

#[test]
fn with_little_or_no_memory_to_lock_it_works() {
    child::alone(|dir| {
        for limit in [64 * rig::KIB, 0] {
            system::limit_locked_memory(limit);
            let dir = tempfile::tempdir_in(dir).unwrap();
            let stats = work_in(&dir, &rig::smallest(None), || {});
            assert_honest(&stats);
        }
    });
}

#[test]
fn on_tmpfs_it_works_and_takes_no_file_for_persistent_memory() {
    let Ok(dir) = tempfile::tempdir_in("/dev/shm") else {
        return println!("this machine has no tmpfs to write to");
    };
    let error = rig::smallest(Some(PmemMode::Dax)).open(&dir).unwrap_err().to_string();
    assert!(error.contains("not on a DAX file system"), "{error}");
    let stats = work_in(&dir, &rig::smallest(Some(PmemMode::Auto)), || {});
    assert_eq!(stats.pmem_mode, Some(PmemMode::Volatile));
    assert_honest(&stats);
}

#[test]
fn on_tmpfs_no_commit_is_said_to_survive_a_power_loss() {
    let Ok(dir) = tempfile::tempdir_in("/dev/shm") else {
        return println!("this machine has no tmpfs to write to");
    };
    for read_only in [false, true] {
        let options = rig::smallest(None).durability(Durability::Sync).read_only(read_only);
        assert_eq!(options.open(&dir).unwrap().stats().unwrap().survives, Survives::ProcessCrash);
    }
}

/// Writes and reads batches of pages on a thread for which io_uring has no worker yet.
fn move_many_pages(db: &Database, prepare: impl FnOnce() + Send) {
    let (table, model) = (rig::table(db, Index::BTree), rig::draw(&mut rig::rng(), 0..6000));
    let work = || {
        prepare();
        rig::store(&table, &model);
        db.checkpoint().unwrap();
        assert!(table.get_many(model.keys()).unwrap().iter().flatten().eq(model.values()));
    };
    std::thread::scope(|scope| scope.spawn(work).join().unwrap());
}

#[test]
fn at_the_limit_on_threads_an_open_database_works_and_opening_is_an_error() {
    child::alone(|dir| {
        system::give_up_root(dir);
        let db = rig::smallest(None).open(dir).unwrap();
        move_many_pages(&db, || system::forbid_threads(true));
        db.backup(Path::new(dir).join("backup")).unwrap();
        db.close().unwrap();
        let error = rig::smallest(None).open(dir).unwrap_err();
        assert!(matches!(&error, Error::Exhausted(text) if text.contains("thread")), "{error}");
        system::forbid_threads(false);
        rig::assert_sound(&rig::smallest(None).open(dir).unwrap());
    });
}

#[test]
fn an_interval_timer_fails_no_call() {
    child::alone(|dir| {
        system::start_interval_timer();
        let pmem = rig::smallest(Some(PmemMode::Volatile));
        move_many_pages(&pmem.open(tempfile::tempdir_in(dir).unwrap().keep()).unwrap(), || {});
        let dir = tempfile::tempdir_in(dir).unwrap();
        let stats = work_in(&dir, &rig::smallest(None), || {});
        assert!(!stats.io_fallback.unwrap_or_default().contains("cancel"));
        assert!(system::INTERRUPTIONS.load(Relaxed) > 0);
    });
}

#[test]
fn a_storm_of_signals_on_every_thread_fails_no_call() {
    child::alone(|dir| {
        let stormed = std::cell::RefCell::new(std::collections::BTreeSet::new());
        let storm_new_threads = || {
            let threads = system::threads().into_iter().map(|(id, _)| id);
            let new = threads.filter(|&id| stormed.borrow_mut().insert(id));
            new.for_each(|id| system::interrupt(id, Duration::from_micros(250)));
        };
        storm_new_threads();
        for io in [Io::Auto, Io::Sync] {
            let dir = tempfile::tempdir_in(dir).unwrap();
            let stats = work_in(&dir, &rig::smallest(None).io(io), storm_new_threads);
            assert!(!stats.io_fallback.unwrap_or_default().contains("Interrupted"));
        }
        assert!(system::INTERRUPTIONS.load(Relaxed) > 100);
    });
}

#[test]
fn short_and_reordered_transfers_change_nothing() {
    let fs = SimFileSystem::new(rig::rng().u64(..));
    fs.set_short_transfers(true);
    work_in(DIR, &rig::smallest(None).simulated(&fs, true), || {});
}

#[test]
fn a_read_that_fails_is_an_error_that_passes() {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let (fs, model) = (SimFileSystem::new(0), rig::draw(&mut rng, 0..3000));
        rig::store(&rig::table(&rig::open(&rig::smallest(None), &fs).unwrap(), index), &model);
        let db = rig::open(&rig::smallest(None), &fs).unwrap();
        let table = rig::table(&db, index);
        fs.fail_read_after(rng.u64(..20));
        let error = model.keys().find_map(|key| table.get(key).err()).unwrap();
        assert!(matches!(&error, Error::Io(_)) && error.to_string().contains("/db/"), "{error}");
        rig::assert_holds(&table, &model);
        table.put(rig::key(0), "").unwrap();
        db.close().unwrap();
    }
}
