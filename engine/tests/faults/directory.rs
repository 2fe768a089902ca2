//! The directory of an open database, or a file of it, is removed, renamed or replaced.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;
use tercet::{Builder, Database, Durability, Index, PmemMode, Result, Table};
use tercet_device::OsFileSystem;

use crate::rig::{self, Model, assert_holds, key, read_files};

/// A database with one table of a few rows, in `db` of a temporary directory.
struct Scene {
    db: Database,
    table: Table,
    model: Model,
    outer: TempDir,
}

impl Scene {
    fn new(options: impl FnOnce(&Path) -> Builder) -> Self {
        let outer = tempfile::tempdir().unwrap();
        // Only the test syncs the log.
        let options = options(outer.path()).flush_interval(Duration::from_secs(3600));
        let db = options.open(outer.path().join("db")).unwrap();
        let (table, model) = (rig::table(&db, Index::BTree), rig::draw(&mut rig::rng(), 0..10));
        rig::store(&table, &model);
        Self { db, table, model, outer }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.outer.path().join(name)
    }

    /// A commit that needs a file of its own.
    fn spill(&mut self) -> Result<()> {
        let value = vec![7; 300_000];
        self.table.put(key(99), &value).map(|()| _ = self.model.insert(key(99), value))
    }
}

#[track_caller]
fn assert_gone(outcome: Result<()>) {
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains("has been removed or replaced"), "{message}");
}

#[test]
fn a_renamed_database_goes_on_and_leaves_the_one_in_its_place_alone() {
    for tier in rig::TIERS {
        let mut scene = Scene::new(|_| rig::smallest(tier));
        let (old, new) = (scene.path("db"), scene.path("moved"));
        fs::rename(&old, &new).unwrap();
        let other = rig::smallest(tier).open(&old).unwrap();
        let before = read_files(&OsFileSystem, &old);

        scene.spill().unwrap();
        assert!(read_files(&OsFileSystem, &old) == before);
        scene.db.backup(old.join("backup")).unwrap();
        fs::remove_dir_all(old.join("backup")).unwrap();
        scene.db.close().unwrap();
        assert!(read_files(&OsFileSystem, &old) == before);
        other.close().unwrap();
        assert_eq!(new.join("pmem").exists(), tier == Some(PmemMode::Emulated));
        assert_holds(&rig::table(&Database::open(new).unwrap(), Index::BTree), &scene.model);
    }
}

#[test]
fn a_removed_database_stops_and_leaves_the_one_in_its_place_alone() {
    for tier in rig::TIERS {
        let mut scene = Scene::new(|_| rig::smallest(tier));
        let dir = scene.path("db");
        fs::remove_dir_all(&dir).unwrap();
        let _other = rig::smallest(tier).open(&dir).unwrap();
        let before = read_files(&OsFileSystem, &dir);

        // On PMem, a commit of this size may still fit the log.
        assert!(scene.spill().is_err() || tier == Some(PmemMode::Emulated));
        assert!(read_files(&OsFileSystem, &dir) == before);
        assert_gone(scene.db.flush());
        assert_gone(scene.table.put(key(0), ""));
        assert_holds(&scene.table, &scene.model);
        assert_gone(scene.db.close());
        assert!(read_files(&OsFileSystem, &dir) == before);
    }
}

#[test]
fn no_call_promises_durability_once_a_file_is_removed_or_replaced() {
    let remove: fn(&Path) = |path| fs::remove_file(path).unwrap();
    let replace: fn(&Path) = |path| {
        fs::copy(path, path.with_file_name("copy")).unwrap();
        fs::rename(path.with_file_name("copy"), path).unwrap();
    };
    let move_away: fn(&Path) = |path| fs::rename(path, path.with_file_name("away")).unwrap();
    let calls: [fn(Database) -> Result<()>; 3] =
        [|db| db.flush(), |db| db.checkpoint(), Database::close];
    let names = ["db/root", "db/pages", "db/map", "db/log.0", "db/log.1", "pmem"];
    for (first, name) in names.into_iter().enumerate() {
        for (call, harm) in
            calls.iter().zip([remove, replace, move_away].iter().cycle().skip(first))
        {
            println!("{name}");
            let scene = Scene::new(|outer| match name {
                "pmem" => rig::smallest(Some(PmemMode::Emulated)).pmem_path(outer.join(name)),
                _ => rig::smallest(None),
            });
            harm(&scene.path(name));
            assert_gone(call(scene.db));
        }
    }
}

#[test]
fn a_sync_commit_fails_at_once_and_a_buffered_one_soon() {
    let scene = Scene::new(|_| rig::smallest(None));
    fs::remove_dir_all(scene.path("db")).unwrap();
    assert_gone(scene.table.with_durability(Durability::Sync).put(key(0), ""));

    let scene = Scene::new(|_| rig::smallest(None));
    fs::remove_file(scene.path("db/map")).unwrap();
    // These are too few to fill the log, which would bring about a checkpoint.
    let put_after_a_pause = |_| {
        std::thread::sleep(Duration::from_millis(20));
        scene.table.put(key(0), "")
    };
    assert_gone((0..3000).try_for_each(put_after_a_pause));
}

#[test]
fn a_volatile_pmem_file_may_be_removed_and_the_one_in_its_place_stays() {
    let at = |outer: &Path| rig::smallest(Some(PmemMode::Volatile)).pmem_path(outer.join("pmem"));
    let scene = Scene::new(at);
    let pmem = scene.path("pmem");
    fs::remove_file(&pmem).unwrap();
    let other = at(scene.outer.path()).open(scene.path("other")).unwrap();
    scene.db.close().unwrap();
    assert!(pmem.exists());
    other.close().unwrap();
    assert!(!pmem.exists());
}
