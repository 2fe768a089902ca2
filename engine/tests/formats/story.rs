//! The commits that the checked-in databases of format 1 have had, and the rows that they leave.
//!
//! Nothing here may change: the databases are never written again.

use std::collections::BTreeMap;

use tercet::{Database, Index, Table};

pub const INDEXES: [&str; 7] =
    ["btree", "plush", "plush-range", "dash", "dash-linear", "walsh", "sptree"];

pub type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

enum Change {
    Put(Vec<u8>, Vec<u8>),
    Patch(Vec<u8>),
    Delete(Vec<u8>),
    DeleteRange(Vec<u8>, Vec<u8>),
}

/// Where a patch goes, and what it writes.
const PATCH: (usize, &[u8]) = (3, b"patch");

fn short_key(number: u64) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

/// A key of `len` bytes, unless the index takes only eight.
fn key(index: Index, number: u64, len: usize) -> Vec<u8> {
    match index {
        Index::PlushRange => short_key(1 << 32 | number),
        _ => format!("key {number} ").bytes().cycle().take(len).collect(),
    }
}

fn value(number: u64, len: usize) -> Vec<u8> {
    format!("value {number} ").bytes().cycle().take(len).collect()
}

/// Many short rows, which give each index its inner structure, and rows of every other size.
fn before_checkpoint(index: Index, short_rows: u64) -> Vec<Change> {
    let short = (0..short_rows).map(|number| Change::Put(short_key(number), value(number % 10, 8)));
    let sizes =
        [(0, 0), (1, 9), (9, 0), (30, 1000), (2048, 100), (40, 6000), (41, 20_000), (42, 100_000)];
    let sized = sizes.into_iter().zip(0..).map(|((key_len, len), number)| {
        Change::Put(key(index, number, key_len), value(number, len))
    });
    let long = (100..160).map(|number| Change::Put(key(index, number, 24), value(number, 700)));
    let deleted = (0..short_rows).step_by(7).map(|number| Change::Delete(short_key(number)));
    short.chain(sized).chain(long).chain(deleted).collect()
}

/// Each kind of action, for the log.
fn after_checkpoint(index: Index) -> Vec<Change> {
    let mut changes: Vec<_> =
        (100..160).map(|number| Change::Patch(key(index, number, 24))).collect();
    changes.extend([
        Change::Patch(key(index, 7, 42)),
        Change::Put(short_key(1), value(1, 300)),
        Change::Put(key(index, 200, 12), value(200, 2)),
        Change::Delete(short_key(2)),
        Change::Delete(key(index, 6, 41)),
    ]);
    changes.extend(index.is_ordered().then(|| Change::DeleteRange(short_key(50), short_key(90))));
    changes
}

impl Change {
    fn commit(&self, table: &Table) {
        match self {
            Self::Put(key, value) => table.put(key, value).unwrap(),
            Self::Patch(key) => assert!(table.patch(key, PATCH.0, PATCH.1).unwrap()),
            Self::Delete(key) => table.delete(key).unwrap(),
            Self::DeleteRange(from, to) => table.delete_range(from..to).unwrap(),
        }
    }

    fn apply(self, rows: &mut Rows) {
        match self {
            Self::Put(key, value) => drop(rows.insert(key, value)),
            Self::Patch(key) => {
                rows.get_mut(&key).unwrap()[PATCH.0..][..PATCH.1.len()].copy_from_slice(PATCH.1)
            }
            Self::Delete(key) => drop(rows.remove(&key)),
            Self::DeleteRange(from, to) => rows.retain(|key, _| !(&from..&to).contains(&key)),
        }
    }
}

/// The row of a table that only the log has. It is too large for that, and spills.
fn late_row() -> (Vec<u8>, Vec<u8>) {
    (b"late".to_vec(), value(0, 150_000))
}

/// Makes the commits. Those after the last checkpoint stay in the log, unless the database is closed.
pub fn tell(db: &Database, short_rows: u64) {
    let tables = INDEXES.map(|name| db.table(name, name.parse().unwrap()).unwrap());
    db.table("dropped", Index::BTree).unwrap().put("gone", "").unwrap();
    for table in &tables {
        before_checkpoint(table.index(), short_rows).iter().for_each(|change| change.commit(table));
    }
    db.checkpoint().unwrap();
    for table in &tables {
        after_checkpoint(table.index()).iter().for_each(|change| change.commit(table));
    }
    db.drop_table("dropped").unwrap();
    db.table("größe", Index::Plush).unwrap().put_many([late_row()]).unwrap();
}

/// Each table's index and rows after the commits, by name.
pub fn outcome(short_rows: u64) -> BTreeMap<String, (Index, Rows)> {
    let table = |name: &str| {
        let (index, mut rows) = (name.parse().unwrap(), Rows::new());
        let changes =
            before_checkpoint(index, short_rows).into_iter().chain(after_checkpoint(index));
        changes.for_each(|change| change.apply(&mut rows));
        (name.to_owned(), (index, rows))
    };
    INDEXES
        .into_iter()
        .map(table)
        .chain([("größe".into(), (Index::Plush, Rows::from([late_row()])))])
        .collect()
}
