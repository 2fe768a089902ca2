//! On a full disk, a commit is refused or else is safe, deleting always works, and it makes room.

use fastrand::Rng;
use tercet::{Builder, Database, Error, Index, PmemMode, Result, Table};
use tercet_device::sim::SimFileSystem;

use crate::rig::{self, KIB, MIB, Model, assert_holds, assert_sound, disk_usage, key};
use crate::{child, system};

fn is_no_space(outcome: &Result<()>) -> bool {
    use std::io::ErrorKind::{FileTooLarge, StorageFull};
    match outcome {
        Ok(()) => false,
        Err(Error::Io(error)) if matches!(error.kind(), StorageFull | FileTooLarge) => true,
        Err(error) => panic!("{error}"),
    }
}

/// One table on a simulated disk that has no byte to spare.
struct FullDisk {
    options: Builder,
    fs: SimFileSystem,
    db: Database,
    table: Table,
    model: Model,
    value_len: usize,
    /// The number of the next row.
    next: u64,
    is_ascending: bool,
    rng: Rng,
}

impl FullDisk {
    fn new(
        index: Index,
        tier: Option<PmemMode>,
        value_len: usize,
        size: u64,
        rng: &mut Rng,
    ) -> Self {
        // Short rows are too many for each to cost a read.
        let dram = if value_len < 1000 { 16 * MIB } else { 4 * MIB };
        let (options, fs) = (rig::smallest(tier).dram(dram), SimFileSystem::new(rng.u64(..)));
        let db = rig::open(&options, &fs).unwrap();
        fs.set_capacity(Some(disk_usage(&fs) + size));
        let (table, model, is_ascending) = (rig::table(&db, index), Model::new(), rng.bool());
        let mut full = Self {
            options,
            fs,
            db,
            table,
            model,
            value_len,
            next: 0,
            is_ascending,
            rng: rng.fork(),
        };
        full.fill();
        full.fs.set_capacity(Some(disk_usage(&full.fs)));
        full
    }

    /// Adds rows until one is refused, and counts them.
    fn fill(&mut self) -> usize {
        let before = self.model.len();
        loop {
            let factor = if self.is_ascending { 1 } else { 0x9e37_79b9_7f4a_7c15 };
            let key = key(self.next.wrapping_mul(factor));
            let value = rig::bytes(&mut self.rng, self.value_len);
            if is_no_space(&self.table.put(&key, &value)) {
                return self.model.len() - before;
            }
            self.model.insert(key, value);
            self.next += 1;
        }
    }

    /// Takes a random half of the rows out of the model, and gives their keys in a random order.
    fn doom_half(&mut self) -> Vec<Vec<u8>> {
        let mut keys: Vec<_> = self.model.keys().cloned().collect();
        self.rng.shuffle(&mut keys);
        keys.truncate(keys.len() / 2);
        keys.iter().for_each(|key| drop(self.model.remove(key)));
        keys
    }

    /// Goes on with what a kill leaves, and not a byte more.
    fn kill_and_reopen(&mut self) {
        self.fs = self.fs.kill();
        self.db = rig::open(&self.options, &self.fs).unwrap();
        self.table = rig::table(&self.db, self.table.index());
    }

    fn verify(&self) {
        assert_holds(&self.table, &self.model);
        assert_sound(&self.db);
    }
}

fn delete_half_and_refill(value_len: usize, size: u64) {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let tier = rig::TIERS[rng.usize(..3)];
        let mut full = FullDisk::new(index, tier, value_len, size, &mut rng);
        let doomed = full.doom_half();
        doomed.iter().for_each(|key| full.table.delete(key).unwrap());
        if rng.bool() {
            full.kill_and_reopen();
        }
        let (deleted, added) = (doomed.len(), full.fill());
        println!("with PMem {tier:?}, {added} rows fit in the place of {deleted}");
        assert!(added >= deleted / 2);
        full.kill_and_reopen();
        full.verify();
    }
}

#[test]
fn scattered_deletes_of_tiny_rows_make_room() {
    delete_half_and_refill(8, 8 * MIB);
}

#[test]
fn scattered_deletes_of_short_rows_make_room() {
    delete_half_and_refill(100, 12 * MIB);
}

/// At these sizes the rows about fill the DRAM level, and the tombstones push it over into the first.
#[test]
fn deletes_that_give_plush_its_first_level_make_room_for_all_but_that() {
    const FIRST_LEVEL: usize = 2 << 20;
    const ROW: usize = 128;
    let mut rng = rig::rng();
    for size in [7, 8, 9] {
        let mut full = FullDisk::new(Index::Plush, None, 100, size * MIB, &mut rng);
        let doomed = full.doom_half();
        doomed.iter().for_each(|key| full.table.delete(key).unwrap());
        let (deleted, added) = (doomed.len(), full.fill());
        println!("{added} rows fit in the place of {deleted}");
        assert!(added + FIRST_LEVEL / ROW >= deleted * 3 / 4);
        full.verify();
    }
}

#[test]
fn scattered_deletes_of_rows_that_share_a_page_with_few_make_room() {
    [1000, 5000].into_iter().for_each(|len| delete_half_and_refill(len, 12 * MIB));
}

#[test]
fn scattered_deletes_of_long_rows_make_room() {
    [9000, 100_000].into_iter().for_each(|len| delete_half_and_refill(len, 12 * MIB));
}

/// The commit alters every page, and so is installed with checkpoints in between.
#[test]
fn one_commit_can_delete_rows_all_over_a_full_disk_and_is_whole_after_any_crash() {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let tier = [None, Some(PmemMode::Emulated)][rng.usize(..2)];
        let mut full = FullDisk::new(index, tier, 2000, 8 * MIB, &mut rng);
        full.db.checkpoint().unwrap();
        let (before, all, doomed) = (full.fs.kill(), full.model.clone(), full.doom_half());
        let delete = |fs: &SimFileSystem, plan_crash: &dyn Fn(u64)| {
            let db = rig::open(&full.options, fs).unwrap();
            let (table, tx, first) = (rig::table(&db, index), db.begin(), fs.events());
            doomed.iter().for_each(|key| tx.delete(&table, key).unwrap());
            plan_crash(first);
            tx.commit().unwrap();
            assert_holds(&table, &full.model);
            fs.events() - first
        };
        let events = delete(&before.kill(), &|_| ());

        for is_killed in [false, true] {
            let (fs, event) = (before.kill(), rng.u64(..events));
            let plan = if is_killed { SimFileSystem::kill_at } else { SimFileSystem::crash_at };
            delete(&fs, &|first| plan(&fs, first + event));
            // Recovery is paced too, and is itself cut off.
            let fs = fs.take_crash().unwrap();
            fs.crash_at(rng.u64(..events));
            drop(rig::open(&full.options, &fs).unwrap());
            let db = rig::open(&full.options, &fs.take_crash().unwrap_or(fs)).unwrap();
            let table = rig::table(&db, index);
            let has_happened = table.get(&doomed[0]).unwrap().is_none();
            assert_holds(&table, if has_happened { &full.model } else { &all });
            assert_sound(&db);
        }
    }
}

#[test]
fn a_range_of_any_size_can_be_deleted_on_a_full_disk() {
    let mut rng = rig::rng();
    for index in rig::indexes().filter(|index| index.is_ordered()) {
        let mut full = FullDisk::new(index, None, 8, 6 * MIB, &mut rng);
        let first = full.model.keys().nth(10).unwrap().clone();
        let deleted = full.model.split_off(&first).len();
        full.table.delete_range(&first[..]..).unwrap();
        full.kill_and_reopen();
        assert!(full.fill() >= deleted / 2);
        full.verify();
    }
}

#[test]
fn many_threads_can_delete_at_once_on_a_full_disk() {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let mut full = FullDisk::new(index, None, 1000, 6 * MIB, &mut rng);
        let (doomed, db, table) = (full.doom_half(), &full.db, &full.table);
        let delete = |keys: &[Vec<u8>]| {
            db.transact(|tx| keys.iter().try_for_each(|key| tx.delete(table, key))).unwrap();
        };
        std::thread::scope(|scope| {
            for (share, at_once) in
                doomed.chunks(doomed.len() / 12 + 1).zip([1, 7, 100].iter().cycle())
            {
                scope.spawn(move || share.chunks(*at_once).for_each(delete));
            }
        });
        full.kill_and_reopen();
        full.verify();
    }
}

/// Loads and compacts rows of 5 KB, and gives as many again as fall between every third two.
fn load_with_gaps(db: &Database, index: Index, rows: u64, rng: &mut Rng) -> (Model, Model) {
    let mut draw = |keys: &mut dyn Iterator<Item = u64>| -> Model {
        keys.map(|number| (key(number), rig::bytes(rng, 5000))).collect()
    };
    let loaded = draw(&mut (0..rows).map(|number| 2 * number));
    let scattered = draw(&mut (0..rows).step_by(3).map(|number| 2 * number + 1));
    rig::store(&rig::table(db, index), &loaded);
    db.compact().unwrap();
    (loaded, scattered)
}

/// Tries the scattered rows in one commit, and then deletes and checkpoints. Tells whether they fitted.
fn insert_then_delete(db: &Database, index: Index, model: &mut Model, scattered: &Model) -> bool {
    let table = rig::table(db, index);
    let has_fitted = !is_no_space(&table.put_many(scattered));
    if has_fitted {
        model.extend(scattered.clone());
    }
    db.checkpoint().unwrap();
    let doomed: Vec<_> = model.keys().step_by(40).cloned().collect();
    doomed.iter().for_each(|key| table.delete(key).map(|()| drop(model.remove(key))).unwrap());
    has_fitted
}

#[test]
fn a_large_scattered_commit_is_refused_or_else_needs_no_more_room_later() {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let (options, loaded) = (rig::smallest(None).dram(128 * MIB), SimFileSystem::new(0));
        let db = rig::open(&options, &loaded).unwrap();
        let (rows, scattered) = load_with_gaps(&db, index, 4500, &mut rng);
        let outcomes = [12, 24, 40, 56, 100].map(|more| {
            let (fs, mut model) = (loaded.kill(), rows.clone());
            fs.set_capacity(Some(disk_usage(&fs) + more * MIB + rng.u64(..512 * KIB)));
            let db = rig::open(&options, &fs).unwrap();
            let has_fitted = insert_then_delete(&db, index, &mut model, &scattered);
            let db = rig::open(&options, &fs.kill()).unwrap();
            assert_holds(&rig::table(&db, index), &model);
            has_fitted
        });
        assert!(!outcomes[0] && outcomes[4], "{outcomes:?}");
    }
}

#[test]
fn a_limit_on_the_size_of_real_files_is_a_full_disk_like_any_other() {
    child::alone(|dir| {
        let (options, index) = (rig::smallest(None).dram(64 * MIB), Index::BTree);
        let db = options.open(dir).unwrap();
        let (mut model, scattered) = load_with_gaps(&db, index, 4500, &mut rig::rng());
        system::limit_file_size(Some(db.stats().unwrap().ssd_bytes + 32 * MIB));
        assert!(!insert_then_delete(&db, index, &mut model, &scattered));
        system::limit_file_size(Some(db.stats().unwrap().ssd_bytes));
        let table = rig::table(&db, index);
        let doomed: Vec<_> = model.keys().step_by(2).cloned().collect();
        doomed.iter().for_each(|key| table.delete(key).map(|()| drop(model.remove(key))).unwrap());
        rig::store(&table, &scattered);
        model.extend(scattered);
        db.close().unwrap();
        assert_holds(&rig::table(&options.open(dir).unwrap(), index), &model);
    });
}

#[test]
fn a_restored_backup_has_room_for_deleting_from_its_first_opening_on() {
    let (fs, mut rng) = (SimFileSystem::new(0), rig::rng());
    let (db, rows) = (rig::open(&rig::smallest(None), &fs).unwrap(), rig::draw(&mut rng, 0..300));
    rig::store_in_all(&db, &rows);
    db.backup("/backup").unwrap();
    let db = rig::smallest(None).simulated(&fs, false).open("/backup").unwrap();
    fs.set_capacity(Some(fs.used()));
    for table in db.tables().unwrap() {
        rows.keys().for_each(|key| table.delete(key).unwrap());
    }
    assert_sound(&db);
}

#[test]
fn a_delete_that_fits_only_one_half_of_the_log_is_paced_from_either() {
    for checkpoints in 0..2 {
        let (fs, options) =
            (SimFileSystem::new(0), rig::smallest(None).log_size(64 * MIB).dram(64 * MIB));
        let db = rig::open(&options, &fs).unwrap();
        let (table, key) =
            (rig::table(&db, Index::BTree), |number: u32| number.to_be_bytes().repeat(100));
        (0..3000).for_each(|number| table.put(key(number), [1; 1000]).unwrap());
        (0..=checkpoints).for_each(|_| db.checkpoint().unwrap());
        fs.set_capacity(Some(fs.used()));
        db.transact(|tx| {
            (0..3000).step_by(5).try_for_each(|number| tx.delete(&table, key(number)))
        })
        .unwrap();
        assert_eq!(table.iter().count(), 2400);
    }
}

#[test]
fn a_damaged_page_keeps_only_its_own_table_from_being_packed() {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let (fs, options) = (SimFileSystem::new(0), rig::smallest(None));
        let db = rig::open(&options, &fs).unwrap();
        let (table, marked) = (rig::table(&db, index), rig::bytes(&mut rng, 1000));
        let value = |number| if number == 301 { &marked[..] } else { &[0; 1000] };
        table.put_many((0..600).map(|number| (key(number), value(number)))).unwrap();
        (0..600).step_by(3).for_each(|number| table.delete(key(number)).unwrap());
        db.close().unwrap();
        let mut files = rig::read_files(&fs, rig::DIR);
        let pages = files.get_mut("pages").unwrap();
        while let Some(at) = pages.windows(32).position(|bytes| *bytes == marked[..32]) {
            pages[at] ^= 1;
        }
        rig::write_files(&fs, rig::DIR, &files);

        let db = rig::open(&options, &fs).unwrap();
        let other = db.table("other", Index::BTree).unwrap();
        fs.set_capacity(Some(fs.used()));
        assert!((0..).any(|number| is_no_space(&other.put(key(number), [1; 5000]))));
        assert!(db.drop_table(index.name()).unwrap());
    }
}
