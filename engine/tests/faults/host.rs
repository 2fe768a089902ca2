//! What the process around a database may do: close its standard streams, keep handles in
//! thread-locals, and fork.

use std::cell::RefCell;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::{fs, thread};

use tercet::{BulkLoad, Database, Error, Index, Iter, PmemMode, Result};
use tercet::{Snapshot, Table, Transaction};
use tercet_device::{FileSystem, OsFileSystem};

use crate::rig::{self, Model, assert_all_hold, key};
use crate::{child, system};

/// Runs `work` while another thread does `step` over and over.
fn beside(step: impl Fn() + Sync, work: impl FnOnce()) {
    struct Running<'a>(&'a AtomicBool);
    impl Drop for Running<'_> {
        fn drop(&mut self) {
            self.0.store(false, Relaxed);
        }
    }
    let is_running = AtomicBool::new(true);
    thread::scope(|scope| {
        let _running = Running(&is_running);
        scope.spawn(|| {
            while is_running.load(Relaxed) {
                step();
            }
        });
        work();
    });
}

#[test]
fn nothing_that_is_printed_to_a_closed_standard_stream_lands_in_a_file() {
    child::alone(|dir| {
        let model = rig::draw(&mut rig::rng(), 0..400);
        let [db_dir, backup] = ["db", "backup"].map(|name| Path::new(dir).join(name));
        let assert_none_is_ours = || {
            for stream in 0..3 {
                let target = fs::read_link(format!("/proc/self/fd/{stream}"));
                assert!(target.as_ref().ok().is_none_or(|it| it == Path::new("/")), "{target:?}");
            }
        };
        let print = || {
            assert!(!system::print_to_standard_streams());
            thread::yield_now();
        };
        let work = || {
            let db = rig::smallest(Some(PmemMode::Emulated)).open(&db_dir).unwrap();
            assert_none_is_ours();
            // Each of these commits has a file of its own.
            Index::ALL.iter().for_each(|&index| rig::table(&db, index).put_many(&model).unwrap());
            db.backup(&backup).unwrap();
            db
        };
        system::without_standard_streams(|| {
            beside(print, || work().close().unwrap());
            system::close_standard_streams();
            let _temporary = OsFileSystem.temporary_file().unwrap();
            assert_none_is_ours();
            system::close_standard_streams();
            let _reader = Database::builder().read_only(true).open(&db_dir).unwrap();
            assert_none_is_ours();
        });
        for dir in [db_dir, backup] {
            assert_all_hold(&Database::open(dir).unwrap(), &model);
        }
    });
}

/// One handle of each kind, each in the middle of its work.
struct Handles {
    db: Database,
    table: Table,
    snapshot: Snapshot,
    transaction: Transaction,
    rows: Iter<'static>,
    load: BulkLoad,
}

impl Handles {
    fn new(db: &Database, index: Index) -> Self {
        let table = rig::table(db, index);
        let (snapshot, transaction, mut rows) = (db.snapshot(), db.begin(), table.iter());
        transaction.put(&table, key(u64::MAX), "").unwrap();
        transaction.delete(&table, key(u64::MAX)).unwrap();
        rows.next().unwrap().unwrap();
        let mut load = db.table(&format!("loaded {index}"), index).unwrap().bulk_load().unwrap();
        load.push(key(0), "").unwrap();
        Self { db: db.clone(), table, snapshot, transaction, rows, load }
    }

    /// The outcomes of calls that leave the table as it was.
    fn use_up(self) -> Vec<Result<()>> {
        let Self { db, table, snapshot, transaction, mut rows, mut load } = self;
        transaction.set_durability(tercet::Durability::Sync);
        vec![
            table.get(key(1)).map(drop),
            table.get_many([key(1), key(2)]).map(drop),
            table.put(key(u64::MAX), [1; 20_000]),
            table.delete(key(u64::MAX)),
            table.iter().try_for_each(|row| row.map(drop)),
            table.inspect().map(drop),
            snapshot.get(&table, key(1)).map(drop),
            db.snapshot().get(&table, key(1)).map(drop),
            transaction.commit(),
            db.begin().commit(),
            db.transact(|tx| tx.delete(&table, key(u64::MAX))),
            rows.try_for_each(|row| row.map(drop)),
            load.push(key(1), ""),
            load.finish(),
            db.drop_table(&format!("loaded {}", table.index())).map(drop),
            db.stats().map(drop),
            db.flush(),
            db.checkpoint(),
        ]
    }
}

fn filled(dir: impl AsRef<Path>, tier: Option<PmemMode>) -> (Database, Model) {
    let (db, model) = (rig::smallest(tier).open(dir).unwrap(), rig::draw(&mut rig::rng(), 0..200));
    rig::store_in_all(&db, &model);
    (db, model)
}

/// Runs what `prepare` gives as a thread exits, after the thread-locals that `prepare` used are gone.
fn at_thread_exit<F: FnOnce() + 'static>(prepare: impl FnOnce() -> F + Send) {
    struct Deferred(Option<Box<dyn FnOnce()>>);
    impl Drop for Deferred {
        fn drop(&mut self) {
            self.0.take().unwrap()();
        }
    }
    thread_local!(static DEFERRED: RefCell<Deferred> = const { RefCell::new(Deferred(None)) });
    let defer = || DEFERRED.with_borrow_mut(|deferred| deferred.0 = Some(Box::new(prepare())));
    thread::scope(|scope| scope.spawn(defer).join().unwrap());
}

#[test]
fn handles_in_a_thread_local_work_while_their_thread_exits() {
    child::alone(|dir| {
        let (db, model) = filled(dir, None);
        for index in rig::indexes() {
            let (sender, outcomes) = mpsc::channel();
            at_thread_exit(|| {
                let handles = Handles::new(&db, index);
                move || sender.send(handles.use_up()).unwrap()
            });
            outcomes.try_recv().unwrap().into_iter().for_each(Result::unwrap);
            at_thread_exit(|| {
                let handles = Handles::new(&db, index);
                move || drop(handles)
            });
        }
        assert_eq!(db.stats().unwrap().open_views, 0);
        assert_all_hold(&db, &model);
    });
}

#[test]
fn the_last_handle_closes_the_database_while_its_thread_exits() {
    child::alone(|dir| {
        // This subscriber has a thread-local of its own, and panics once that is gone.
        tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).init();
        let model = rig::draw(&mut rig::rng(), 0..200);
        at_thread_exit(|| {
            let db =
                rig::smallest(None).durability(tercet::Durability::Unlogged).open(dir).unwrap();
            rig::store_in_all(&db, &model);
            move || drop(db)
        });
        assert_all_hold(&Database::open(dir).unwrap(), &model);
    });
}

#[test]
fn a_forked_child_gets_errors_from_all_handles_and_harms_nothing() {
    child::alone(|dir| {
        for tier in rig::TIERS {
            let dir = tempfile::tempdir_in(dir).unwrap();
            let (db, model) = filled(&dir, tier);
            db.checkpoint().unwrap();
            let names = OsFileSystem.list(dir.path()).unwrap();
            let mut all = Some((Handles::new(&db, Index::BTree), db));
            let is_refused = |outcome: &Result<()>| matches!(outcome, Err(Error::Forked));
            system::in_fork(|| drop(all.take()));
            system::in_fork(|| {
                let (handles, db) = all.take().unwrap();
                let mut outcomes = handles.use_up();
                outcomes.extend([db.compact(), db.check().map(drop), db.close()]);
                assert!(outcomes.iter().all(is_refused), "{outcomes:?}");
                assert!(matches!(Database::open(&dir), Err(Error::Locked(_))));
            });

            assert!(matches!(Database::open(&dir), Err(Error::Locked(_))));
            assert_eq!(OsFileSystem.list(dir.path()).unwrap(), names);
            let (handles, db) = all.unwrap();
            handles.use_up().into_iter().for_each(Result::unwrap);
            db.close().unwrap();
            assert_all_hold(&Database::open(&dir).unwrap(), &model);
        }
    });
}

#[test]
fn a_child_that_is_forked_beside_a_busy_thread_never_waits_for_it() {
    child::alone(|dir| {
        let (db, model) = filled(dir, None);
        let table = rig::table(&db, Index::BTree);
        let mut handles = Some(Handles::new(&db, Index::BTree));
        let begin_and_end_views = || drop((db.snapshot(), table.iter(), db.stats()));
        beside(begin_and_end_views, || {
            for _ in 0..50 {
                system::in_fork(|| {
                    assert!(handles.take().unwrap().use_up().iter().all(Result::is_err));
                });
            }
        });
        assert_all_hold(&db, &model);
    });
}

#[test]
fn the_child_of_an_idle_parent_can_open_a_database_of_its_own() {
    child::alone(|dir| {
        let (db, model) = filled(Path::new(dir).join("parent"), None);
        // This leaves the background threads nothing to do but sleep.
        db.checkpoint().unwrap();
        let mut inherited = Some(db);
        for round in 0..4 {
            let own_dir = Path::new(dir).join(round.to_string());
            system::in_fork(|| {
                let (own, model) = filled(&own_dir, Some(PmemMode::Volatile));
                // The child's own memory may lie where the parent has that of this database.
                drop(inherited.take());
                assert_all_hold(&own, &model);
                own.close().unwrap();
            });
            rig::assert_sound(&Database::open(own_dir).unwrap());
        }
        assert_all_hold(&inherited.unwrap(), &model);
    });
}
