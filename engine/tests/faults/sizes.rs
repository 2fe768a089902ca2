//! Keys and values of awkward lengths survive a crash: first in the log, and then on pages.

use tercet::{Database, Durability, Error, Index, Limit, PmemMode};
use tercet_device::sim::SimFileSystem;

use crate::child;
use crate::rig::{self, MIB, Model, assert_holds, assert_sound, key};

/// Commits each of `batches` row by row, and cuts the power after each.
fn assert_survive(index: Index, tier: Option<PmemMode>, batches: impl Iterator<Item = Model>) {
    let options = rig::smallest(tier).durability(Durability::Sync);
    for batch in batches {
        let fs = SimFileSystem::new(batch.len() as u64);
        fs.set_dax(true);
        let db = rig::open(&options, &fs).unwrap();
        let table = rig::table(&db, index);
        rig::store(&table, &batch);
        let fs = fs.crash();
        let replayed = rig::open(&options, &fs).unwrap();
        assert_holds(&rig::table(&replayed, index), &batch);
        let reread = rig::open(&options, &fs.crash()).unwrap();
        assert_holds(&rig::table(&reread, index), &batch);
        assert_sound(&reread);
    }
}

#[test]
fn values_around_every_boundary_survive_a_power_cut() {
    // A key, its lengths and a record's header add up to 30 bytes to a value.
    let boundaries = [
        0..=300,               // Inline in Plush, cache lines, and lengths of one byte.
        5_350..=5_380,         // Inline in the B+-tree.
        16_350..=16_390,       // A page, and lengths of two bytes in the log.
        32_735..=32_742,       // A unit of the log.
        32_767..=32_769,       // Two pages, and signed lengths of two bytes.
        65_520..=65_526,       // The longest record that the smallest log takes without a spill.
        65_535..=65_537,       // Lengths of two bytes.
        2_097_151..=2_097_152, // Lengths of three bytes in the log, and all of DRAM.
    ];
    let mut rng = rig::rng();
    for index in rig::indexes() {
        for tier in [None, Some(PmemMode::Dax)] {
            let mut row = |len: usize| (key(len as u64), rig::bytes(&mut rng, len));
            let batches = boundaries.iter().map(|lens| lens.clone().map(&mut row).collect());
            assert_survive(index, tier, batches);
        }
    }
}

#[test]
fn keys_of_every_length_survive_a_power_cut_or_are_refused() {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let lens = [0..=17, 126..=129, 254..=257, 2046..=2049].into_iter().flatten();
        let (taken, refused): (Vec<_>, _) = lens.partition(|len| index.key_lens().contains(len));
        let batches = [0, 8, 9, 5376, 16_384].map(|value_len| {
            taken.iter().map(|&len| (vec![0; len], rig::bytes(&mut rng, value_len))).collect()
        });
        assert_survive(index, None, batches.into_iter());

        let db = rig::open(&rig::smallest(None), &SimFileSystem::new(0)).unwrap();
        for len in refused {
            let outcome = rig::table(&db, index).put(vec![0; len], "");
            assert!(matches!(outcome, Err(Error::TooLarge { .. } | Error::Unsupported { .. })));
        }
    }
}

#[test]
fn the_longest_table_names_survive_a_power_cut() {
    let (fs, options) = (SimFileSystem::new(0), rig::smallest(None).durability(Durability::Sync));
    let db = rig::open(&options, &fs).unwrap();
    let name = |index: Index| format!("{:\0<1$}", index.name(), db.limit(Limit::TableName));
    for &index in Index::ALL {
        db.table(&name(index), index).unwrap();
    }
    let fs = fs.crash();
    for _from_the_log_then_from_pages in 0..2 {
        let db = rig::open(&options, &fs).unwrap();
        assert!(Index::ALL.iter().all(|&it| db.open_table(&name(it)).unwrap().index() == it));
    }
}

/// With default options, a process commits `rows` values of `len` bytes at once, spread over
/// `indexes`, and dies.
fn assert_large_commit_survives(indexes: &[Index], rows: u64, len: usize, dir: &str) {
    let names: Vec<_> = indexes.iter().map(|index| index.name()).collect();
    child::run(&[dir, &names.join(" "), &rows.to_string(), &len.to_string()]);
    let db = Database::open(dir).unwrap();
    for (number, &index) in (0..rows).zip(indexes.iter().cycle()) {
        let found = db.open_table(index.name()).unwrap().get(key(number)).unwrap();
        assert!(found == Some(large_value(number, len)), "row {number} of {index}");
    }
}

/// A value that repeats with a period that no page size shares.
fn large_value(number: u64, len: usize) -> Vec<u8> {
    let mut value = rig::bytes(&mut fastrand::Rng::with_seed(number), 1021).repeat(len / 1021 + 1);
    value.truncate(len);
    value
}

fn commit_large(orders: &[&str]) -> Database {
    let db = Database::open(orders[0]).unwrap();
    let table = |name: &str| rig::table(&db, name.parse().unwrap());
    let tables: Vec<_> = orders[1].split(' ').map(table).collect();
    let (rows, len) = (orders[2].parse().unwrap(), orders[3].parse().unwrap());
    let transaction = db.begin();
    for (number, table) in (0..rows).zip(tables.iter().cycle()) {
        transaction.put(table, key(number), large_value(number, len)).unwrap();
    }
    transaction.commit().unwrap();
    db
}

fn assert_large_commits_survive(groups: &[&[Index]], rows: u64, len: u64) {
    child::serve(commit_large);
    for indexes in groups {
        let dir = tempfile::tempdir().unwrap();
        assert_large_commit_survives(indexes, rows, len as usize, dir.path().to_str().unwrap());
    }
}

#[test]
fn a_value_of_64_mib_survives_a_kill_with_default_options() {
    assert_large_commits_survive(&Index::ALL.chunks(1).collect::<Vec<_>>(), 1, 64 * MIB);
}

#[test]
fn a_transaction_of_256_mib_survives_a_kill_with_default_options() {
    assert_large_commits_survive(&[Index::ALL], 64 << 10, 4096);
}

#[test]
#[ignore = "writes 1.5 GiB"]
fn the_longest_value_survives_a_kill_with_default_options() {
    assert_large_commits_survive(&Index::ALL.chunks(1).collect::<Vec<_>>(), 1, 256 * MIB);
}
