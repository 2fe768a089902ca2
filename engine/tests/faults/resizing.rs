//! A database keeps all its data when its tiers change, and when its directory is renamed or copied.

use std::fs;

use tercet::{Builder, Database, Error, Index, PmemMode};
use tercet_device::sim::SimFileSystem;
use tercet_device::{FileSystem, OsFileSystem};

use crate::child;
use crate::rig::{self, MIB, assert_all_hold, assert_sound, read_files, write_files};

/// Options that differ in all that can be changed, each with the PMem mode that it gives.
fn arrangements() -> impl Iterator<Item = (Builder, Option<PmemMode>)> {
    let arrange = |mode, path: &str, pmem, dram| {
        let options = rig::smallest(Some(mode)).pmem(path, pmem * MIB);
        (options.dram(dram * MIB).log_size(dram * MIB / 2), Some(mode))
    };
    [
        (rig::smallest(None), None),
        (rig::smallest(None).dram(32 * MIB).log_size(32 * MIB), None),
        arrange(PmemMode::Volatile, "/db/pmem", 4, 2),
        arrange(PmemMode::Emulated, "/db/pmem", 2, 3),
        arrange(PmemMode::Dax, "/mnt/pmem", 2, 2),
        arrange(PmemMode::Dax, "/mnt/pmem", 8, 16),
    ]
    .into_iter()
}

#[test]
fn a_killed_database_reopens_with_any_other_tiers() {
    let mut rng = rig::rng();
    for (from, (before, _)) in arrangements().enumerate() {
        let (fs, mut model) = (SimFileSystem::new(rng.u64(..)), rig::draw(&mut rng, 0..800));
        fs.set_dax(true);
        fs.create_dir("/mnt".as_ref()).unwrap();
        let db = rig::open(&before, &fs).unwrap();
        rig::store_in_all(&db, &model);
        db.checkpoint().unwrap();
        let logged = rig::draw(&mut rng, 600..900);
        rig::store_in_all(&db, &logged);
        model.extend(logged);

        for (to, (after, mode)) in arrangements().enumerate().filter(|&(to, _)| to != from) {
            println!("from arrangement {from} to {to}");
            let fs = fs.kill();
            let db = rig::open(&after, &fs).unwrap();
            assert_eq!(db.stats().unwrap().pmem_mode, mode);

            // The new arrangement is remembered, and complete by itself.
            let db = rig::open(&Database::builder().dram(8 * MIB), &fs.kill()).unwrap();
            assert_eq!(db.stats().unwrap().pmem_mode, mode);
            assert_all_hold(&db, &model);
            assert_sound(&db);
        }
    }
}

#[test]
fn a_pmem_file_that_is_given_up_after_a_kill_is_removed() {
    for mode in [PmemMode::Emulated, PmemMode::Volatile] {
        let fs = SimFileSystem::new(0);
        let _db = rig::open(&rig::smallest(Some(mode)), &fs).unwrap();
        for after in [rig::smallest(None), rig::smallest(Some(mode)).pmem_path("/elsewhere")] {
            let fs = fs.kill();
            rig::open(&after, &fs).unwrap();
            assert!(!read_files(&fs, rig::DIR).contains_key("pmem"), "{mode}");
        }
    }
}

#[test]
fn a_pmem_size_that_the_device_cannot_hold_is_refused_and_the_old_file_stays() {
    let fs = SimFileSystem::new(0);
    let options = rig::smallest(Some(PmemMode::Emulated)).dram(16 * MIB);
    rig::store_in_all(&rig::open(&options, &fs).unwrap(), &model());
    let before = read_files(&fs, rig::DIR);
    fs.set_capacity(Some(64 * MIB));
    let error = rig::open(&options.pmem_size(128 * MIB), &fs).unwrap_err();
    assert!(
        matches!(&error, Error::Io(io) if io.kind() == std::io::ErrorKind::StorageFull),
        "{error}"
    );
    assert!(read_files(&fs, rig::DIR) == before);
}

fn model() -> rig::Model {
    rig::draw(&mut fastrand::Rng::with_seed(1), 0..300)
}

/// Fills the database in the directory `orders[0]`, with the PMem file `orders[1]`.
fn fill(orders: &[&str]) -> Database {
    let options = rig::smallest(Some(PmemMode::Emulated)).pmem_path(orders[1]);
    let db = options.open(orders[0]).unwrap();
    rig::store_in_all(&db, &model());
    db
}

#[test]
fn a_renamed_directory_opens_also_after_a_kill() {
    child::serve(fill);
    for pmem in ["old/pmem", "pmem"] {
        let outer = tempfile::tempdir().unwrap();
        let [old, new, pmem] = ["old", "new", pmem].map(|name| outer.path().join(name));
        child::run(&[old.to_str().unwrap(), pmem.to_str().unwrap()]);
        for (from, to) in [(&old, &new), (&new, &old)] {
            fs::rename(from, to).unwrap();
            assert_all_hold(&Database::open(to).unwrap(), &model());
            assert!(!from.exists());
        }
    }
}

#[test]
fn a_copy_never_writes_to_the_originals_pmem_file() {
    let [original, copy, mount] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let pmem = mount.path().join("pmem");
    drop(fill(&[original.path().to_str().unwrap(), pmem.to_str().unwrap()]));
    write_files(&OsFileSystem, &copy, &read_files(&OsFileSystem, &original));
    let before = read_files(&OsFileSystem, &mount);
    for options in [
        Database::builder(),
        Database::builder().pmem_size(0),
        Database::builder().pmem_size(8 * MIB),
        Database::builder().pmem_mode(PmemMode::Volatile),
        Database::builder().pmem_path(copy.path().join("pmem")),
    ] {
        let error = options.open(&copy).unwrap_err();
        assert!(matches!(&error, Error::Foreign { path, .. } if *path == pmem), "{error}");
        assert!(read_files(&OsFileSystem, &mount) == before);
    }
    assert_all_hold(&Database::open(&original).unwrap(), &model());
}

#[test]
fn a_copy_that_has_the_pmem_file_inside_is_a_database_of_its_own() {
    let [original, copy] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let pmem = original.path().join("pmem");
    drop(fill(&[original.path().to_str().unwrap(), pmem.to_str().unwrap()]));
    let before = read_files(&OsFileSystem, &original);
    write_files(&OsFileSystem, &copy, &before);

    let (db, others) = (Database::open(&copy).unwrap(), rig::draw(&mut rig::rng(), 0..300));
    assert_all_hold(&db, &model());
    db.tables().unwrap().iter().for_each(|table| table.put_many(&others).unwrap());
    db.close().unwrap();
    assert!(read_files(&OsFileSystem, &original) == before);
    assert_all_hold(&Database::open(&copy).unwrap(), &others);
}

#[test]
fn a_torn_root_record_that_a_second_power_cut_completes_still_fits_the_pmem_file() {
    const IN_THE_STATE: usize = 2130;
    let options = rig::smallest(Some(PmemMode::Emulated));
    let root = |fs: &SimFileSystem| read_files(fs, rig::DIR).remove("root").unwrap();
    let set_root =
        |fs: &SimFileSystem, bytes| write_files(fs, rig::DIR, &[("root".into(), bytes)].into());
    let until_first_write = |before: &SimFileSystem| {
        let killed_at = |event| {
            let fs = before.kill();
            fs.kill_at(event);
            drop(rig::open(&options, &fs).unwrap());
            fs.take_crash().unwrap()
        };
        (0..).map(killed_at).find(|fs| root(fs) != root(before)).unwrap()
    };
    let closed = SimFileSystem::new(0);
    rig::open(&options, &closed).unwrap().close().unwrap();

    // The first cut loses one sector of a record, and the second keeps only that sector of the next.
    let first = until_first_write(&closed);
    let (whole, mut torn) = (root(&first), root(&first));
    let copy = usize::from(whole[..4096] == root(&closed)[..4096]) * 4096;
    torn[copy + IN_THE_STATE] ^= 1;
    set_root(&first, torn);
    let second = until_first_write(&first);
    set_root(&second, whole);
    rig::assert_sound(&rig::open(&options, &second).unwrap());
}

#[test]
fn a_kill_and_then_a_power_cut_during_a_change_of_pmem_leave_a_database_that_opens() {
    let (closed, after) = (SimFileSystem::new(0), rig::smallest(Some(PmemMode::Volatile)));
    rig::open(&rig::smallest(Some(PmemMode::Emulated)), &closed).unwrap().close().unwrap();
    let cuts = |before: SimFileSystem, cut_at: fn(&SimFileSystem, u64)| {
        let after = &after;
        (0..).map_while(move |event| {
            let fs = before.kill();
            cut_at(&fs, event);
            let _open = rig::open(after, &fs).unwrap();
            fs.take_crash()
        })
    };
    let has_new_root = |fs: &SimFileSystem| {
        let root = &read_files(fs, rig::DIR)["root"];
        root[..4096] != root[4096..]
    };
    let mut opened = 0;
    for killed in cuts(closed, SimFileSystem::kill_at).filter(has_new_root) {
        for cut in (0..3).flat_map(|_| cuts(killed.kill(), SimFileSystem::crash_at).take(12)) {
            rig::open(&after, &cut).unwrap();
            opened += 1;
        }
    }
    assert!(opened > 100);
}

#[test]
fn a_pmem_file_that_needs_more_than_the_default_budget_reopens_without_options() {
    let fs = SimFileSystem::new(0);
    let options = Database::builder().pmem_size(34 << 30).pmem_mode(PmemMode::Volatile);
    let refusal = rig::open(&options.clone().dram(256 * MIB), &fs).unwrap_err().to_string();
    assert!(refusal.contains("with that much PMem"), "{refusal}");

    rig::table(&rig::open(&options, &fs).unwrap(), Index::BTree).put("key", "value").unwrap();
    let db = rig::open(&Database::builder(), &fs).unwrap();
    assert!(db.stats().unwrap().pmem.capacity > 33 << 30);
    assert!(rig::table(&db, Index::BTree).contains_key("key").unwrap());
}
