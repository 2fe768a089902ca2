//! Databases that an earlier Tercet wrote must open whole, and those of a later one stay untouched.

#![allow(clippy::unwrap_used)]

mod story;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use tempfile::TempDir;
use tercet::{Counter, Database, Durability, Error, Index, PmemMode};
use tercet_device::sim::SimFileSystem;
use tercet_device::{FileSystem, Open};

struct Fixture {
    name: &'static str,
    pmem: Option<PmemMode>,
    is_killed: bool,
    short_rows: u64,
}

const FIXTURES: [Fixture; 5] = [
    Fixture { name: "closed", pmem: None, is_killed: false, short_rows: 16_000 },
    Fixture { name: "killed", pmem: None, is_killed: true, short_rows: 1500 },
    Fixture {
        name: "closed-pmem",
        pmem: Some(PmemMode::Emulated),
        is_killed: false,
        short_rows: 1500,
    },
    Fixture {
        name: "killed-pmem",
        pmem: Some(PmemMode::Emulated),
        is_killed: true,
        short_rows: 1500,
    },
    Fixture {
        name: "killed-volatile",
        pmem: Some(PmemMode::Volatile),
        is_killed: true,
        short_rows: 100,
    },
];

impl Fixture {
    fn archive(&self) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/formats/1/{}.tar.gz", self.name))
    }

    fn unpack(&self) -> TempDir {
        unpack(&self.archive())
    }

    fn assert_is_in(&self, db: &Database) {
        let expected = story::outcome(self.short_rows);
        let tables = db.tables().unwrap();
        assert!(tables.iter().map(|table| table.name()).eq(expected.keys()), "{}", self.name);
        for (table, (index, rows)) in tables.iter().zip(expected.values()) {
            let mut scanned: Vec<_> = table.iter().map(Result::unwrap).collect();
            scanned.sort_unstable();
            assert_eq!(table.index(), *index);
            assert!(
                scanned.iter().map(|(key, value)| (key, value)).eq(rows),
                "{table:?} of {}",
                self.name
            );
            let found = table.get_many(rows.keys()).unwrap();
            assert!(
                found.iter().map(Option::as_ref).eq(rows.values().map(Some)),
                "{table:?} of {}",
                self.name
            );
        }
        let report = db.check().unwrap();
        assert!(report.is_ok(), "{}: {report:?}", self.name);
        assert_eq!(db.stats().unwrap().pmem_mode, self.pmem);
    }
}

fn unpack(archive: &Path) -> TempDir {
    let dir = TempDir::new().unwrap();
    tar::Archive::new(GzDecoder::new(File::open(archive).unwrap())).unpack(&dir).unwrap();
    dir
}

fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn every_database_of_format_1_opens_with_all_its_rows() {
    for fixture in &FIXTURES {
        let (dir, replayed) = (fixture.unpack(), Arc::new(AtomicU64::new(0)));
        fixture.assert_is_in(&Database::builder().read_only(true).open(&dir).unwrap());

        let total = Arc::clone(&replayed);
        let options =
            Database::builder().on_recovery(move |_, commits| total.store(commits, Relaxed));
        let db = options.open(&dir).unwrap();
        assert_eq!(replayed.load(Relaxed) > 400, fixture.is_killed, "{}", fixture.name);
        for table in db.tables().unwrap() {
            table.put([0xff; 8], "new").and_then(|()| table.delete([0xff; 8])).unwrap();
        }
        db.close().unwrap();
        fixture.assert_is_in(&Database::open(&dir).unwrap());
    }
}

/// Version 0.1.0 wrote these: a commit of 200 KB met a conflict, 50 puts followed it, and the process was
/// killed. Their records straddle the log's units, and that version itself cannot read them.
#[test]
fn the_commits_after_a_failed_one_are_recovered_from_a_log_of_format_1() {
    let row = |number: u8| {
        let len = if number == 40 { 40_000 } else { 1000 };
        (format!("row{number:02}").into_bytes(), vec![b'a' + number % 26; len])
    };
    let expected: Vec<_> =
        [(b"k".into(), b"1".into())].into_iter().chain((0..50).map(row)).collect();
    for name in ["sync", "buffered", "pmem"] {
        let archive =
            format!("{}/tests/formats/straddling/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        let dir = unpack(archive.as_ref());
        for is_read_only in [true, false] {
            let db = Database::builder().read_only(is_read_only).open(&dir).unwrap();
            let rows = db.open_table("t").unwrap().iter().map(Result::unwrap);
            assert!(rows.eq(expected.iter().cloned()), "{name}");
        }
    }
}

#[test]
fn a_newer_format_is_refused_and_left_as_it_is() {
    const HEADER: usize = 4096;
    for fixture in &FIXTURES {
        let dir = fixture.unpack();
        // An upgrade may have reached only one copy of the root.
        let (root, copy) = (dir.path().join("root"), usize::from(fixture.is_killed) * HEADER);
        let mut bytes = fs::read(&root).unwrap();
        let (header, checksum) = bytes[copy..][..HEADER].split_at_mut(HEADER - 8);
        assert_eq!(header[8..12], 1_u32.to_le_bytes());
        header[8..12].copy_from_slice(&1000_u32.to_le_bytes());
        checksum.copy_from_slice(&xxhash_rust::xxh3::xxh3_64(header).to_le_bytes());
        fs::write(&root, bytes).unwrap();

        let before = files(dir.path());
        for options in [
            Database::builder(),
            Database::builder().read_only(true),
            Database::builder().pmem_size(0),
        ] {
            let error = options.open(&dir).unwrap_err();
            assert!(matches!(error, Error::NewerFormat { found: 1000, .. }), "{error}");
        }
        assert!(files(dir.path()) == before, "{}", fixture.name);
    }
}

#[test]
fn every_index_is_in_the_newest_databases() {
    assert!(Index::ALL.iter().map(|index| index.name()).eq(story::INDEXES));
}

#[test]
#[ignore = "writes the databases that are missing, which is done once for each format"]
fn write_the_databases() {
    for fixture in FIXTURES.iter().filter(|fixture| !fixture.archive().exists()) {
        let mut options =
            Database::builder().dram(2 << 20).log_size(1 << 20).durability(Durability::Buffered);
        if let Some(mode) = fixture.pmem {
            options = options.pmem_size(8 << 20).pmem_mode(mode);
        }
        // On simulated media, no background thread takes a checkpoint, and a kill falls on one instant.
        let fs = SimFileSystem::new(1);
        let db = options.simulated(&fs, false).open("/db").unwrap();
        story::tell(&db, fixture.short_rows);
        // Reading evicts the last changes, which leaves PMem with some to roll back.
        db.tables().unwrap().iter().for_each(|table| assert!(table.iter().all(|row| row.is_ok())));
        let logged = db.stats().unwrap().counters.get(Counter::MicroLogWriteBacks);
        assert_eq!(logged > 0, fixture.pmem == Some(PmemMode::Emulated));
        if !fixture.is_killed {
            db.clone().close().unwrap();
        }

        let (fs, archive) = (fs.kill(), File::create(fixture.archive()).unwrap());
        let mut archive = tar::Builder::new(GzEncoder::new(archive, Compression::best()));
        for name in fs.list("/db".as_ref()).unwrap() {
            let file = fs.open(&Path::new("/db").join(&name), Open::ReadOnly).unwrap();
            let (mut bytes, mut header) =
                (vec![0; file.size().unwrap() as usize], tar::Header::new_ustar());
            file.read_at(0, &mut bytes).unwrap();
            header.set_size(bytes.len() as u64);
            header.set_mode(0o644);
            archive.append_data(&mut header, name, &bytes[..]).unwrap();
        }
        archive.into_inner().and_then(GzEncoder::finish).unwrap();
    }
}
