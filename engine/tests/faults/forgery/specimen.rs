//! The databases that are forged, one for each index, and all that is then done with one.

use std::sync::LazyLock;

use tercet::{Database, Durability, Error, Index, Result, Table};
use tercet_device::sim::SimFileSystem;

use super::Outcome;
use super::format::DIR;
use super::input::Input;

/// Enough for a B+-tree to have inner nodes, and for Plush to have migrated.
const ROWS: u64 = 3000;

/// A forged PMem size must fill the simulated disk, not the machine.
const DISK: u64 = 32 << 20;

pub struct Specimen {
    pub index: Index,
    pub closed: SimFileSystem,
    /// With every kind of record in its log.
    pub killed: SimFileSystem,
}

pub fn specimen(input: &mut Input<'_>) -> &'static Specimen {
    static ALL: LazyLock<Vec<Specimen>> =
        LazyLock::new(|| Index::ALL.iter().map(|&index| build(index).unwrap()).collect());
    &ALL[input.below(ALL.len())]
}

fn open(fs: &SimFileSystem, durability: Durability) -> Result<Database> {
    let options = Database::builder().dram(2 << 20).log_size(512 << 10);
    options.durability(durability).simulated(fs, false).open(DIR)
}

fn key(index: Index, number: u64) -> Vec<u8> {
    let mut key = (number << 20).to_be_bytes().to_vec();
    key.resize(if number % 50 == 7 { 40.min(*index.key_lens().end()) } else { 8 }, b'k');
    key
}

/// Mostly tiny, some long, and a few on pages of their own.
fn value(number: u64) -> Vec<u8> {
    let len = match number {
        0 | 1500 => 20_000,
        _ if number.is_multiple_of(25) => 200,
        _ => number % 9,
    };
    vec![number as u8; len as usize]
}

fn build(index: Index) -> Result<Specimen> {
    let fs = SimFileSystem::new(1);
    fs.set_capacity(Some(DISK));
    let db = open(&fs, Durability::Buffered)?;
    let (table, key) = (db.table("table", index)?, |number| key(index, number));
    (0..ROWS).try_for_each(|number| table.put(key(number), value(number)))?;
    (0..ROWS).skip(3).step_by(31).try_for_each(|number| table.delete(key(number)))?;
    db.close()?;

    let closed = fs.kill();
    // Commits that are synced follow each other in the log, whichever thread makes them.
    let db = open(&fs, Durability::Sync)?;
    let table = db.open_table("table")?;
    table.put(key(1), "logged")?;
    table.patch(key(0), 16_380, "across two pages")?;
    table.delete(key(2))?;
    table.put(key(25), vec![5; 70_000])?;
    if index.is_ordered() {
        table.delete_range(key(100)..=key(120))?;
    }
    let second = db.table("second", index)?;
    db.transact(|tx| tx.put(&second, key(1), value(25)).and_then(|()| tx.delete(&table, key(4))))?;
    db.drop_table("second")?;
    table.patch(key(50), 3, "x")?;
    table.put(key(ROWS), "last")?;
    Ok(Specimen { index, closed, killed: fs.kill() })
}

/// Opens the database, reads it, changes it and empties it, going on past errors.
pub fn exercise(fs: SimFileSystem, index: Index) -> Outcome {
    let mut errors = Vec::new();
    let mut note = |outcome: Result<()>| errors.extend(outcome.err());
    match open(&fs, Durability::Buffered) {
        Err(error) => note(Err(error)),
        Ok(db) => {
            let tables = db.tables().unwrap();
            tables.iter().for_each(|table| read(table, index, &mut note));
            let report = db.check().unwrap();
            let broken = report.broken_tables.into_iter().map(|table| table.error);
            report.problems.into_iter().chain(broken).for_each(|error| note(Err(error)));
            tables.iter().for_each(|table| note(write(table, index)));
            note(db.table("new", index).and_then(|_| db.checkpoint()));
            tables.iter().for_each(|table| note(db.drop_table(table.name()).map(drop)));
            note(db.close());
        }
    }
    let is_mismatch = |error: &Error| error.to_string().contains("checksum");
    match errors.first() {
        None => Outcome::Accepted,
        Some(error) if is_mismatch(error) => Outcome::Mismatch,
        Some(_) => Outcome::Refused,
    }
}

fn read(table: &Table, index: Index, note: &mut impl FnMut(Result<()>)) {
    let keys = || (0..ROWS).step_by(25).chain([7, ROWS]).map(|number| key(index, number));
    keys().for_each(|key| note(table.get(key).map(drop)));
    note(table.get_part(key(index, 0), 16_000..17_000).map(drop));
    note(table.get_many(keys()).map(drop));
    note(drain(table.iter()));
    if table.index().is_ordered() {
        note(drain(table.range(key(index, 900)..key(index, 2100)).rev()));
    }
    note(table.inspect().map(drop));
}

fn drain<T>(mut rows: impl Iterator<Item = Result<T>>) -> Result<()> {
    rows.by_ref().take(100 * ROWS as usize).try_for_each(|row| row.map(drop))?;
    assert!(rows.next().is_none(), "the scan does not end");
    Ok(())
}

/// Patches, splits, migrates, merges and collects.
fn write(table: &Table, index: Index) -> Result<()> {
    let key = |number| key(index, number);
    table.patch(key(0), 16_380, "across two pages")?;
    table.put_many((0..ROWS).step_by(25).map(|number| (key(number), [1; 600])))?;
    table.put_many((ROWS..ROWS + 1200).map(|number| (key(number), "")))?;
    if table.index().is_ordered() {
        table.delete_range(key(1000)..key(2000))?;
    }
    (0..200).try_for_each(|number| table.delete(key(number)))
}
