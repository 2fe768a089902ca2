//! Small databases, seeds, and keys that every index takes.

use std::collections::BTreeMap;
use std::path::Path;

use fastrand::Rng;
use tempfile::TempDir;
use tercet::{Builder, Database, Durability, Index, Iter, PmemMode};

pub const MIB: u64 = 1 << 20;

pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// A generator whose seed is printed, and can be set with `SEED`.
pub fn rng() -> Rng {
    let seed =
        std::env::var("SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    Rng::with_seed(seed)
}

/// Does `work` for each index on a thread of its own, so that their waits for the disk overlap.
pub fn for_each_index(work: impl Fn(Index, &mut Rng) + Sync) {
    let (mut rng, work) = (rng(), &work);
    std::thread::scope(|scope| {
        for &index in Index::ALL {
            let (mut rng, thread) =
                (rng.fork(), std::thread::Builder::new().name(index.to_string()));
            thread.spawn_scoped(scope, move || work(index, &mut rng)).unwrap();
        }
    });
}

/// Options under which pages keep moving through all tiers, and checkpoints are frequent.
pub fn tiny(pmem: Option<PmemMode>) -> Builder {
    let builder =
        Database::builder().dram(3 * MIB).log_size(2 * MIB).durability(Durability::Buffered);
    pmem.map_or(builder.clone().pmem_size(0), |mode| builder.pmem_size(4 * MIB).pmem_mode(mode))
}

pub const TIERS: [Option<PmemMode>; 3] = [None, Some(PmemMode::Volatile), Some(PmemMode::Emulated)];

/// A database with default sizes, in a directory that is removed with the second value.
pub fn database() -> (Database, TempDir) {
    let dir = TempDir::new().unwrap();
    (Database::builder().durability(Durability::Buffered).open(&dir).unwrap(), dir)
}

/// Key number `number`, of a length that varies if the index allows it.
pub fn key(index: Index, number: u64) -> Vec<u8> {
    let mut key = number.to_be_bytes().to_vec();
    key.resize((8 + number as usize % 3 * 20).min(*index.key_lens().end()), b'k');
    key
}

pub fn value(rng: &mut Rng) -> Vec<u8> {
    let len = match rng.u32(..1000) {
        0 => rng.usize(..400_000),
        1..300 => rng.usize(..=8),
        _ => rng.usize(..3000),
    };
    let mut value = vec![0; len];
    rng.fill(&mut value);
    value
}

/// All rows, of which none may come twice.
pub fn rows(iter: Iter<'_>) -> Model {
    let mut rows = Model::new();
    iter.map(Result::unwrap).for_each(|(key, value)| assert!(rows.insert(key, value).is_none()));
    rows
}

/// The name and contents of each file in `dir`.
pub fn files(dir: &Path) -> BTreeMap<std::ffi::OsString, Vec<u8>> {
    let entries = std::fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), std::fs::read(entry.path()).unwrap())).collect()
}

/// The message of the error that a call must have failed with.
pub fn problem<T>(outcome: tercet::Result<T>) -> String {
    outcome.map(drop).unwrap_err().to_string()
}
