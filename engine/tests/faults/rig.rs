//! Small databases on simulated media, rows that every index takes, and files as plain bytes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use fastrand::Rng;
use tercet::{Builder, Database, Durability, Index, PmemMode, Result, Table};
use tercet_device::sim::SimFileSystem;
use tercet_device::{FileSystem, Open};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// Where a database lies on simulated media.
pub const DIR: &str = "/db";

pub const TIERS: [Option<PmemMode>; 3] = [None, Some(PmemMode::Volatile), Some(PmemMode::Emulated)];

pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// The contents of a directory's files, by name.
pub type Files = BTreeMap<String, Vec<u8>>;

/// A generator whose seed is printed, and can be set with `SEED`.
pub fn rng() -> Rng {
    let seed =
        std::env::var("SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    Rng::with_seed(seed)
}

/// Each index with each kind of middle tier. Both are printed as their turn comes.
pub fn setups() -> impl Iterator<Item = (Index, Option<PmemMode>)> {
    let pairs = Index::ALL.iter().flat_map(|&index| TIERS.map(|tier| (index, tier)));
    pairs.inspect(|(index, tier)| println!("{index} with PMem {tier:?}"))
}

/// Each index, which is printed as its turn comes.
pub fn indexes() -> impl Iterator<Item = Index> {
    Index::ALL.iter().copied().inspect(|index| println!("{index}"))
}

/// The least DRAM, log and PMem that a database runs with.
pub fn smallest(tier: Option<PmemMode>) -> Builder {
    let options =
        Database::builder().dram(2 * MIB).log_size(512 * KIB).durability(Durability::Buffered);
    match tier {
        Some(mode) => options.pmem_size(2 * MIB).pmem_mode(mode),
        None => options.pmem_size(0),
    }
}

/// Opens the database on simulated media, without background threads.
pub fn open(options: &Builder, fs: &SimFileSystem) -> Result<Database> {
    options.clone().simulated(fs, false).open(DIR)
}

/// The table that is named after its index.
pub fn table(db: &Database, index: Index) -> Table {
    db.table(index.name(), index).unwrap()
}

pub fn key(number: u64) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

pub fn bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Rows with these keys and values of about 1,000 bytes on average, one in four of them tiny.
pub fn draw(rng: &mut Rng, keys: Range<u64>) -> Model {
    let row = |number| {
        let len = if rng.u8(..4) == 0 { rng.usize(..=8) } else { rng.usize(..2700) };
        (key(number), bytes(rng, len))
    };
    keys.map(row).collect()
}

/// Stores each row with a commit of its own.
pub fn store(table: &Table, rows: &Model) {
    rows.iter().for_each(|(key, value)| table.put(key, value).unwrap());
}

/// The rows for each index that make about `total` in all.
pub fn share(total: u64) -> u64 {
    total.div_ceil(Index::ALL.len() as u64)
}

/// Stores the rows in one table for each index.
pub fn store_in_all(db: &Database, rows: &Model) {
    Index::ALL.iter().for_each(|&index| store(&table(db, index), rows));
}

/// Asserts that both a scan and lookups find exactly the model's rows.
#[track_caller]
pub fn assert_holds(table: &Table, model: &Model) {
    let mut rows = Result::<Vec<_>>::from_iter(table).unwrap();
    rows.sort_unstable();
    assert_eq!(rows.len(), model.len(), "rows in {table:?}");
    assert!(rows.iter().map(|(key, value)| (key, value)).eq(model), "a scan of {table:?}");
    for (key, value) in model {
        assert!(table.get(key).unwrap().as_ref() == Some(value), "{key:?} in {table:?}");
    }
}

#[track_caller]
pub fn assert_all_hold(db: &Database, model: &Model) {
    for index in Index::ALL {
        assert_holds(&db.open_table(index.name()).unwrap(), model);
    }
}

#[track_caller]
pub fn assert_sound(db: &Database) {
    let report = db.check().unwrap();
    assert!(report.is_ok(), "{report:?}");
}

pub fn read_files(fs: &dyn FileSystem, dir: impl AsRef<Path>) -> Files {
    let read = |name: std::ffi::OsString| {
        let file = fs.open(&dir.as_ref().join(&name), Open::ReadOnly).unwrap();
        let mut contents = vec![0; file.size().unwrap() as usize];
        file.read_at(0, &mut contents).unwrap();
        (name.into_string().unwrap(), contents)
    };
    fs.list(dir.as_ref()).unwrap().into_iter().map(read).collect()
}

pub fn write_files(fs: &dyn FileSystem, dir: impl AsRef<Path>, files: &Files) {
    fs.create_dir(dir.as_ref()).unwrap();
    for (name, contents) in files {
        let file = fs.open(&dir.as_ref().join(name), Open::OrCreate).unwrap();
        file.write_at(0, contents).unwrap();
        file.truncate(contents.len() as u64).unwrap();
    }
}

/// The sum of the lengths of a simulated database's files.
pub fn disk_usage(fs: &SimFileSystem) -> u64 {
    let size = |name| fs.open(&Path::new(DIR).join(name), Open::ReadOnly).unwrap().size().unwrap();
    fs.list(DIR.as_ref()).unwrap().into_iter().map(size).sum()
}
