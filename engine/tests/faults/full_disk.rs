//! A full disk is an error that names the file. Reads go on, nothing acknowledged is lost, and
//! writes work again once there is room.

use std::io::ErrorKind;
use std::path::Path;

use fastrand::Rng;
use tercet::{Builder, Database, Durability, Error, Index, PmemMode, Table};
use tercet_device::sim::SimFileSystem;
use tercet_device::{FileSystem, Open};

use crate::rig::{self, DIR, KIB, MIB, Model, assert_holds, assert_sound, disk_usage, key};
use crate::{child, system};

/// Asserts that the cause of `error` is of this kind, and is met by a file with this in its path.
#[track_caller]
fn assert_cause(error: &Error, kind: ErrorKind, file: &str) {
    match error {
        Error::Io(cause) if cause.kind() == kind && cause.to_string().contains(file) => {}
        _ => panic!("not {kind:?} in {file}: {error}"),
    }
}

/// What was stored until a write failed.
struct Filled {
    model: Model,
    /// The rows of the commit that failed.
    refused: Model,
    error: Error,
}

impl Filled {
    /// Adds rows to those of `model`, so many in each commit, until that fails.
    fn new(table: &Table, mut model: Model, per_commit: u64, rng: &mut Rng) -> Self {
        loop {
            let first = model.len() as u64;
            assert!(first < 100_000, "the disk never fills");
            let rows = rig::draw(rng, first..first + per_commit);
            match table.put_many(&rows) {
                Ok(()) => model.extend(rows),
                Err(error) => return Self { model, refused: rows, error },
            }
        }
    }

    /// Asserts that a reopened table has just the acknowledged rows.
    #[track_caller]
    fn settle(self, table: &Table) -> Model {
        assert_holds(table, &self.model);
        self.model
    }
}

#[track_caller]
fn assert_writable(db: &Database, table: &Table, mut model: Model, rng: &mut Rng) {
    let rows = rig::draw(rng, 1 << 40..(1 << 40) + 300);
    rig::store(table, &rows);
    model.extend(rows);
    (0..100)
        .map(key)
        .for_each(|key| table.delete(&key).map(|()| drop(model.remove(&key))).unwrap());
    db.checkpoint().unwrap();
    assert_holds(table, &model);
    assert_sound(db);
}

/// A database with more rows than fit in DRAM, and a log that has reached its full size.
fn loaded(options: &Builder, index: Index, rng: &mut Rng) -> (SimFileSystem, Database, Model) {
    let (fs, model) = (SimFileSystem::new(rng.u64(..)), rig::draw(rng, 0..2500));
    let db = options.clone().simulated(&fs, false).open(DIR).unwrap();
    rig::store(&rig::table(&db, index), &model);
    (fs, db, model)
}

/// Grows the page file but not the log, so that the log is the first to need room.
fn make_spare_pages(db: &Database) {
    let ballast = db.table("ballast", Index::BTree).unwrap().with_durability(Durability::Unlogged);
    ballast.put("", vec![1; 12 << 20]).and_then(|()| ballast.delete("")).unwrap();
    db.checkpoint().unwrap();
}

#[test]
fn a_log_that_cannot_grow_takes_commits_of_any_size_while_their_pages_have_room() {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let fs = SimFileSystem::new(rng.u64(..));
        let db = rig::open(&Database::builder().dram(32 * MIB), &fs).unwrap();
        let (table, model) = (rig::table(&db, index), rig::draw(&mut rng, 0..700));
        make_spare_pages(&db);
        fs.set_capacity(Some(disk_usage(&fs)));
        rig::store(&table, &model);
        let filled = Filled::new(&table, model, 500, &mut rng);
        assert!(filled.model.len() > 4000);
        assert_cause(&filled.error, ErrorKind::StorageFull, "/db/pages");
        assert_eq!(filled.error.raw_os_error(), Some(libc::ENOSPC));
        assert_holds(&table, &filled.model);

        fs.set_capacity(None);
        let recovered = rig::open(&Database::builder(), &fs.crash()).unwrap();
        assert_holds(&rig::table(&recovered, index), &filled.model);
        assert_writable(&db, &table, filled.model, &mut rng);
    }
}

#[test]
fn a_page_file_that_cannot_grow_refuses_writes_but_not_reads() {
    let mut rng = rig::rng();
    for (index, tier) in rig::setups() {
        let (options, fs) = (rig::smallest(tier), SimFileSystem::new(rng.u64(..)));
        let db = options.clone().simulated(&fs, rng.bool()).open(DIR).unwrap();
        let table = rig::table(&db, index);
        fs.set_capacity(Some(disk_usage(&fs) + rng.u64(2 * MIB..3 * MIB)));
        let filled = Filled::new(&table, Model::new(), 1, &mut rng);
        assert_cause(&filled.error, ErrorKind::StorageFull, "/db/pages");
        assert_holds(&table, &filled.model);
        db.close().unwrap();

        fs.set_capacity(None);
        let db = rig::open(&options, &fs).unwrap();
        let table = rig::table(&db, index);
        assert_writable(&db, &table, filled.settle(&table), &mut rng);
    }
}

#[test]
fn a_commit_without_room_for_its_spill_or_its_pages_leaves_no_file_and_stops_nothing() {
    let mut rng = rig::rng();
    for (index, tier) in rig::setups() {
        let (fs, db, model) = loaded(&rig::smallest(tier), index, &mut rng);
        let (table, before) = (rig::table(&db, index), disk_usage(&fs));
        fs.set_capacity(Some(before + 100 * KIB));
        let rows = rig::draw(&mut rng, 2400..9000);
        let refuse = || {
            assert_cause(&table.put_many(&rows).unwrap_err(), ErrorKind::StorageFull, "/db/pages");
            disk_usage(&fs)
        };
        let pages = fs.open(&Path::new(DIR).join("pages"), Open::ReadOnly).unwrap();
        let other_files = before - pages.size().unwrap();
        // The first refusal follows a vacuum, whose pages may take new slots.
        let vacuumed = refuse();
        assert_eq!(vacuumed - pages.size().unwrap(), other_files);
        assert_eq!(refuse(), vacuumed);

        fs.set_capacity(None);
        assert_writable(&db, &table, model, &mut rng);
    }
}

#[test]
fn reads_go_on_after_a_large_batch_has_failed() {
    let mut rng = rig::rng();
    for (index, tier) in rig::setups() {
        let options = rig::smallest(tier);
        let (fs, db, model) = loaded(&options, index, &mut rng);
        let (table, other) = (rig::table(&db, index), db.table("other", index).unwrap());
        let few = rig::draw(&mut rng, 0..50);
        rig::store(&other, &few);
        // There is room for the batch's spill, but not for its pages.
        fs.set_capacity(Some(disk_usage(&fs) + 7 * MIB));
        let filled = Filled::new(&table, model, 6000, &mut rng);
        assert_cause(&filled.error, ErrorKind::StorageFull, "/db/pages");
        assert_holds(&other, &few);
        assert_holds(&table, &filled.model);
        assert!(filled.refused.keys().all(|key| table.get(key).unwrap().is_none()));
        drop((db, table, other));

        fs.set_capacity(None);
        let db = rig::open(&options, &fs).unwrap();
        let table = rig::table(&db, index);
        assert_writable(&db, &table, filled.settle(&table), &mut rng);
    }
}

#[test]
fn a_pmem_file_without_room_is_refused_and_leaves_the_database_usable() {
    let mut rng = rig::rng();
    for mode in [PmemMode::Volatile, PmemMode::Emulated, PmemMode::Dax] {
        let (fs, model) =
            (SimFileSystem::new(rng.u64(..)), rig::draw(&mut rng, 0..rig::share(900)));
        let with_pmem = rig::smallest(Some(mode)).pmem_size(16 * MIB);
        fs.set_dax(true);
        fs.set_capacity(Some(8 * MIB));
        assert_cause(&rig::open(&with_pmem, &fs).unwrap_err(), ErrorKind::StorageFull, "/db/pmem");

        fs.set_capacity(None);
        rig::store_in_all(&rig::open(&rig::smallest(Some(mode)), &fs).unwrap(), &model);
        fs.set_capacity(Some(disk_usage(&fs) + 4 * MIB));
        assert_cause(&rig::open(&with_pmem, &fs).unwrap_err(), ErrorKind::StorageFull, "/db/pmem");
        rig::assert_all_hold(&rig::open(&Database::builder(), &fs).unwrap(), &model);

        fs.set_capacity(None);
        rig::assert_all_hold(&rig::open(&with_pmem, &fs).unwrap(), &model);
    }
}

#[test]
fn a_creation_that_runs_out_of_room_can_be_repeated() {
    for room in (0..).step_by(4096) {
        let fs = SimFileSystem::new(room);
        fs.set_capacity(Some(room));
        let Err(error) = rig::open(&rig::smallest(None), &fs) else { return assert!(room > 0) };
        assert_cause(&error, ErrorKind::StorageFull, "/db/");
        fs.set_capacity(None);
        assert_sound(&rig::open(&rig::smallest(None), &fs).unwrap());
    }
}

#[test]
fn a_database_that_has_filled_its_disk_opens_and_can_be_emptied() {
    let mut rng = rig::rng();
    for (index, tier) in rig::setups() {
        let options = rig::smallest(tier);
        let (fs, db, model) = loaded(&options, index, &mut rng);
        fs.set_capacity(Some(disk_usage(&fs) + 2 * MIB));
        let filled = Filled::new(&rig::table(&db, index), model, 1, &mut rng);
        // The process is killed or ends, and others take the last free byte. A volatile PMem file
        // is removed at the end, and needs its room again.
        let (fs, is_killed) = if rng.bool() { (fs.kill(), true) } else { (fs, false) };
        drop(db);
        let removed = if tier == Some(PmemMode::Volatile) && !is_killed { 2 * MIB } else { 0 };
        fs.set_capacity(Some(disk_usage(&fs) + removed));

        let db = rig::open(&options, &fs).unwrap();
        let table = rig::table(&db, index);
        let model = filled.settle(&table);
        (0..100).for_each(|number| table.delete(key(number)).unwrap());
        assert!(db.drop_table(table.name()).unwrap());
        db.checkpoint().unwrap();

        let (table, half) =
            (rig::table(&db, index), rig::draw(&mut rng, 0..model.len() as u64 / 2));
        rig::store(&table, &half);
        assert_writable(&db, &table, half, &mut rng);
    }
}

/// Sorted, the last put would come before the deletes that made room for it.
#[test]
fn replay_on_a_full_disk_needs_no_more_room_than_the_commits_did() {
    let (fs, value) = (SimFileSystem::new(0), vec![7; 8 * MIB as usize]);
    let options = rig::smallest(None).log_size(128 * MIB).dram(3 * MIB);
    let db = rig::open(&options, &fs).unwrap();
    let table = rig::table(&db, Index::BTree);
    (0..44).for_each(|number| table.put([b'z', number], &value[..256 << 10]).unwrap());
    (0..44).for_each(|number| table.delete([b'z', number]).unwrap());
    assert_eq!(db.stats().unwrap().counters.get(tercet::Counter::Checkpoints), 1);
    table.put("a", &value).unwrap();

    let fs = fs.kill();
    fs.set_capacity(Some(disk_usage(&fs)));
    let db = rig::open(&options, &fs).unwrap();
    assert_holds(&rig::table(&db, Index::BTree), &Model::from([(b"a".to_vec(), value)]));
}

#[test]
fn real_files_that_cannot_grow_are_an_error_and_no_signal() {
    child::alone(|dir| {
        let mut rng = rig::rng();
        for index in rig::indexes() {
            for (options, per_commit, limit) in [
                (rig::smallest(None).dram(32 * MIB).log_size(32 * MIB), 1, 3 * MIB),
                (rig::smallest(None), 1, 4 * MIB),
                (rig::smallest(Some(PmemMode::Emulated)), 1, 4 * MIB),
                (rig::smallest(None), 4000, 3 * MIB),
            ] {
                let dir = tempfile::tempdir_in(dir).unwrap();
                let db = options.open(&dir).unwrap();
                let table = rig::table(&db, index);
                system::limit_file_size(Some(limit));
                let filled = Filled::new(&table, Model::new(), per_commit, &mut rng);
                assert_cause(&filled.error, ErrorKind::FileTooLarge, "/pages");
                assert_holds(&table, &filled.model);
                drop((db, table));

                system::limit_file_size(None);
                let db = options.open(&dir).unwrap();
                let table = rig::table(&db, index);
                assert_writable(&db, &table, filled.settle(&table), &mut rng);
            }
        }
        system::limit_file_size(Some(MIB));
        let error = rig::smallest(Some(PmemMode::Volatile)).open(dir).unwrap_err();
        assert_cause(&error, ErrorKind::FileTooLarge, "/pmem");
    });
}
