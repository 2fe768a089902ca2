//! Whatever a caller does with handles and inside callbacks, there is progress or an error.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Barrier, mpsc};
use std::time::Duration;

use tercet::{Builder, Database, Error, Table};
use tercet_device::sim::SimFileSystem;

use crate::rig::{self, DIR, MIB, Model, assert_holds, key};

/// Only turns a hang into a failure; nothing here takes a hundredth of it.
const PATIENCE: Duration = Duration::from_secs(300);

/// A database with background threads and one filled table.
struct Scene {
    fs: SimFileSystem,
    db: Database,
    table: Table,
    model: Model,
}

fn options(fs: &SimFileSystem) -> Builder {
    rig::smallest(None).history_limit(MIB).simulated(fs, true)
}

fn reopen(fs: &SimFileSystem) -> Table {
    options(fs).open(DIR).unwrap().tables().unwrap().remove(0)
}

fn on_each_index(play: fn(Scene)) {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let (fs, model) = (SimFileSystem::new(0), rig::draw(&mut rng, 0..500));
        let db = options(&fs).open(DIR).unwrap();
        let table = rig::table(&db, index);
        rig::store(&table, &model);
        let (done, wait) = mpsc::channel();
        std::thread::spawn(move || {
            play(Scene { fs, db, table, model });
            done.send(())
        });
        wait.recv_timeout(PATIENCE).unwrap();
    }
}

/// Everything that waits for other calls to end: filling the log, checkpoints, checks and drops.
fn do_all_that_waits(db: &Database, table: &Table) {
    let other = db.table("other", table.index()).unwrap();
    (0..300).for_each(|number| other.put(key(number), [7; 2000]).unwrap());
    db.checkpoint().and_then(|()| db.flush()).unwrap();
    table.inspect().unwrap();
    rig::assert_sound(db);
    assert!(db.drop_table("other").unwrap());
}

#[test]
fn any_call_can_be_made_inside_a_callback_or_between_two_rows() {
    on_each_index(|Scene { db, table, model, .. }| {
        let wait = || do_all_that_waits(&db, &table);
        table.get_with(key(1), |_| wait()).unwrap().unwrap();
        table.get_many_with([key(1)], |_, _| wait()).unwrap();
        table.put_many(model.iter().take(1).inspect(|_| wait())).unwrap();
        db.transact(|tx| tx.get_with(&table, key(1), |_| wait())).unwrap().unwrap();
        let mut rows = table.iter();
        rows.next_row().unwrap().inspect(|_| wait()).unwrap();
        assert_eq!(rows.map(Result::unwrap).count(), model.len() - 1);
    });
}

#[test]
fn a_transaction_and_an_iterator_outlive_the_handles_that_they_came_from() {
    on_each_index(|Scene { fs, db, table, mut model }| {
        let (transaction, rows) = (db.begin(), table.iter());
        transaction.delete(&table, key(0)).unwrap();
        drop((db, table));
        transaction.commit().unwrap();
        assert!(rows.map(Result::unwrap).collect::<Model>() == model);
        model.remove(&key(0));
        assert_holds(&reopen(&fs), &model);
    });
}

#[test]
fn closing_does_not_wait_for_the_callback_or_transaction_that_it_is_called_in() {
    on_each_index(|Scene { fs, db, table, model }| {
        let mut rows = table.iter();
        let outcome = db.transact(|tx| {
            tx.delete(&table, key(0))?;
            tx.get_with(&table, key(1), |_| db.clone().close().unwrap())
        });
        assert!(matches!(outcome, Err(Error::Closed)));
        assert!(matches!(rows.next(), Some(Err(Error::Closed))));

        let db = options(&fs).open(DIR).unwrap();
        let table = db.open_table(table.name()).unwrap();
        let outcome = table.get_many_with([key(1)], |_, _| db.clone().close().unwrap());
        assert!(matches!(outcome, Ok(()) | Err(Error::Closed)));
        assert_holds(&reopen(&fs), &model);
    });
}

#[test]
fn closing_ends_busy_writers_and_keeps_what_they_were_told_is_stored() {
    on_each_index(|Scene { fs, db, table, mut model }| {
        let busy = Barrier::new(4);
        let write = |thread: u64| {
            let mut stored = Model::new();
            loop {
                let key = key(thread << 32 | stored.len() as u64);
                match db.transact(|tx| tx.put(&table, &key, [1; 500])) {
                    Ok(()) => stored.insert(key, vec![1; 500]),
                    Err(Error::Closed) => return stored,
                    Err(error) => panic!("{error}"),
                };
                (stored.len() == 300).then(|| busy.wait());
            }
        };
        std::thread::scope(|scope| {
            let writers = [1, 2, 3].map(|thread| scope.spawn(move || write(thread)));
            busy.wait();
            db.clone().close().unwrap();
            model.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
        });
        assert_holds(&reopen(&fs), &model);
    });
}

#[test]
fn forgotten_guards_hold_up_neither_writers_nor_closing() {
    on_each_index(|Scene { fs, db, table, model }| {
        let (transaction, mut rows) = (db.begin(), table.iter());
        transaction.get(&table, key(0)).and_then(|_| transaction.delete(&table, key(0))).unwrap();
        rows.next_row().unwrap();
        std::mem::forget((transaction, rows, db.snapshot()));
        (0..4).for_each(|_| rig::store(&table, &model));
        do_all_that_waits(&db, &table);
        assert!(db.stats().unwrap().history.used <= MIB);
        db.close().unwrap();
        assert_holds(&reopen(&fs), &model);
    });
}

#[test]
fn a_panic_in_any_callback_leaves_the_database_as_it_was() {
    on_each_index(|Scene { fs, db, table, model }| {
        // Unlike `panic!`, this prints nothing.
        fn fail<T>() -> T {
            std::panic::resume_unwind(Box::new(()))
        }
        let rows = || (0..9).map(|number| if number < 8 { (key(number), "") } else { fail() });
        db.checkpoint().and_then(|()| table.put(key(0), &model[&key(0)])).unwrap();
        let killed = fs.kill();
        let calls: [&dyn Fn() -> tercet::Result<()>; 5] = [
            &|| table.get_with(key(1), |_| fail::<()>()).map(drop),
            &|| table.get_many_with([key(1)], |_, _| fail()),
            &|| table.get_many(rows().map(|row| row.0)).map(drop),
            &|| table.put_many(rows()),
            &|| options(&killed).on_recovery(|_, _| fail()).open(DIR).map(drop),
        ];
        for call in calls {
            assert!(catch_unwind(AssertUnwindSafe(call)).is_err());
        }
        assert_eq!(db.stats().unwrap().open_views, 0);
        do_all_that_waits(&db, &table);
        assert_holds(&table, &model);
        assert_holds(&reopen(&killed), &model);
    });
}
