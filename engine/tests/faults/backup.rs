//! Backups: whole, consistent beside writers, and never mistaken for whole when they are not.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tempfile::TempDir;
use tercet::{Counter, Database, Error, Index, PmemMode};
use tercet_device::FileSystem;
use tercet_device::sim::SimFileSystem;

use crate::rig::*;

const BACKUP: &str = "/backup";

fn open_backup(fs: &SimFileSystem) -> tercet::Result<Database> {
    Database::builder().dram(2 * MIB).create(false).simulated(fs, false).open(BACKUP)
}

#[test]
fn a_backup_beside_writers_shows_one_moment_and_needs_no_pmem_file() {
    const ACCOUNTS: u64 = 6000;
    let account = |balance: u64| [&balance.to_le_bytes()[..], &[0; 992]].concat();
    let balance = |value: &[u8]| u64::from_le_bytes(*value.first_chunk().unwrap());
    let mut rng = rng();
    for tier in TIERS {
        let (dir, outside) = (TempDir::new().unwrap(), TempDir::new().unwrap());
        let options =
            tier.map_or(smallest(tier), |_| smallest(tier).pmem_path(outside.path().join("pmem")));
        let db = options.open(dir.path().join("db")).unwrap();
        let tables = [table(&db, Index::BTree), table(&db, Index::Plush)];
        let home = |number: u64| &tables[number as usize % 2];
        (0..ACCOUNTS).for_each(|number| home(number).put(key(number), account(100)).unwrap());

        let (is_done, mut backups, mut rng) = (AtomicBool::new(false), Vec::new(), rng.fork());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    let transfer = |tx: &tercet::Transaction| {
                        for change in [1, u64::MAX] {
                            let number = rng.u64(..ACCOUNTS);
                            let old = tx.get_with(home(number), key(number), balance)?.unwrap();
                            tx.patch(
                                home(number),
                                key(number),
                                0,
                                old.wrapping_add(change).to_le_bytes(),
                            )?;
                        }
                        Ok(())
                    };
                    db.transact(transfer).unwrap();
                }
            });
            // Checkpoints are what would free the slots that a backup has yet to copy.
            scope.spawn(|| {
                std::iter::repeat(())
                    .take_while(|()| !is_done.load(Relaxed))
                    .for_each(|()| db.checkpoint().unwrap())
            });
            backups.extend((0..4).map(|number| dir.path().join(format!("backup {number}"))));
            let outcome = backups.iter().try_for_each(|path| db.backup(path));
            is_done.store(true, Relaxed);
            outcome.unwrap();
        });
        assert_sound(&db);
        db.close().unwrap();
        drop(outside);

        for path in backups {
            let backup = Database::open(path).unwrap();
            let rows = backup.tables().unwrap().into_iter().flat_map(|table| table.iter());
            let balances: Vec<_> = rows.map(|row| balance(&row.unwrap().1)).collect();
            assert_eq!(balances.len() as u64, ACCOUNTS);
            assert_eq!(balances.into_iter().fold(0, u64::wrapping_add), 100 * ACCOUNTS);
            assert_eq!(backup.stats().unwrap().pmem_mode, None);
            assert_sound(&backup);
        }
    }
}

#[test]
fn a_backup_that_is_cut_at_any_event_is_whole_or_refused() {
    let mut rng = rng();
    let (fs, rows) = (SimFileSystem::new(rng.u64(..)), draw(&mut rng, 0..20));
    let db = open(&smallest(Some(PmemMode::Emulated)), &fs).unwrap();
    store_in_all(&db, &rows);
    db.close().unwrap();

    let (mut whole, mut unfinished) = (0, 0);
    for event in 0.. {
        let fs = fs.kill();
        let db = open(&smallest(Some(PmemMode::Emulated)), &fs).unwrap();
        fs.crash_at(fs.events() + event);
        db.backup(BACKUP).unwrap();
        assert_eq!(
            db.stats().unwrap().counters.get(Counter::PagesBackedUp),
            db.check().unwrap().pages
        );
        let cut = fs.take_crash();
        match open_backup(&cut.clone().unwrap_or_else(|| fs.crash())) {
            Ok(backup) => {
                assert_all_hold(&backup, &rows);
                whole += 1;
            }
            Err(error @ (Error::Foreign { .. } | Error::NoDatabase(_))) if cut.is_some() => {
                unfinished +=
                    usize::from(error.to_string().contains("a backup that was not finished"));
            }
            Err(error) => panic!("{error}"),
        }
        if cut.is_none() {
            break;
        }
    }
    assert!(whole > 0 && unfinished > 0, "{whole} and {unfinished}");
}

#[test]
fn a_backup_that_fails_leaves_nothing_and_harms_nothing() {
    let mut rng = rng();
    let (fs, rows) = (SimFileSystem::new(rng.u64(..)), draw(&mut rng, 0..1000));
    let db = open(&smallest(None), &fs).unwrap();
    store_in_all(&db, &rows);
    db.checkpoint().unwrap();

    assert!(matches!(db.backup(DIR), Err(Error::Foreign { .. })));
    assert!(matches!(db.backup(""), Err(Error::Invalid(_))));
    write_files(&fs, "/taken", &Files::from([("notes".into(), b"mine".to_vec())]));
    assert!(
        db.backup("/taken").unwrap_err().to_string().contains("is not empty (it has \"notes\")")
    );
    assert_eq!(read_files(&fs, "/taken").len(), 1);

    fs.set_capacity(Some(disk_usage(&fs) + MIB));
    assert!(
        matches!(db.backup(BACKUP), Err(Error::Io(error)) if error.kind() == ErrorKind::StorageFull)
    );
    assert!(fs.list(BACKUP.as_ref()).is_err());
    fs.set_capacity(None);

    store_in_all(&db, &rows);
    db.backup(BACKUP).unwrap();
    assert_all_hold(&open_backup(&fs).unwrap(), &rows);
    assert_sound(&db);
}

#[test]
fn a_damaged_page_fails_the_backup_until_its_table_is_dropped_and_compacted_away() {
    let mut rng = rng();
    let fs = SimFileSystem::new(rng.u64(..));
    let db = open(&smallest(None), &fs).unwrap();
    store(&table(&db, Index::BTree), &draw(&mut rng, 0..1000));
    db.compact().and_then(|()| db.close()).unwrap();
    let mut files = read_files(&fs, DIR);
    files.get_mut("pages").unwrap()[30 * 16 * KIB as usize] ^= 1;
    write_files(&fs, DIR, &files);

    let error = open(&smallest(None), &fs).and_then(|db| db.backup(BACKUP)).unwrap_err();
    assert!(matches!(&error, Error::Damaged { path, .. } if path.ends_with("db/pages")), "{error}");
    assert!(fs.list(BACKUP.as_ref()).is_err());

    let (db, rows) = (open(&smallest(None), &fs).unwrap(), draw(&mut rng, 0..100));
    db.drop_table("btree").unwrap();
    store_in_all(&db, &rows);
    db.close().unwrap();
    let db = open(&smallest(None), &fs).unwrap();
    assert!(!db.check().unwrap().is_ok());
    db.compact().and_then(|()| db.backup(BACKUP)).unwrap();
    assert_sound(&db);
    assert_all_hold(&open_backup(&fs).unwrap(), &rows);
}
