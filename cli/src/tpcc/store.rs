//! A Tercet database as the store that TPC-C runs on.

use std::ops::{ControlFlow, Range};

use tercet::{Database, Error, Index, Iter, Result, Snapshot, Transaction};
use tercet_tpcc::{Direction, Reader, Scan, Store, Table, Verdict, Writer};

/// A value up to this long is cheaper to write whole than to patch, which may look it up again.
const SHORT_VALUE: usize = 64;

pub struct Tables {
    db: Database,
    /// In the order of [`Table::ALL`].
    tables: Vec<tercet::Table>,
}

/// The tables, through a transaction or a snapshot.
pub struct Through<'a, V> {
    view: &'a V,
    tables: &'a [tercet::Table],
}

impl Tables {
    /// Opens the tables, and creates those that are absent. Each gets `index`, or a B+-tree if
    /// `index` cannot store its keys or lacks an order that it needs.
    pub fn create(db: &Database, index: Index) -> Result<Self> {
        Self::with(db, |table| {
            let suffices = index.key_lens().contains(&table.key_len())
                && (index.is_ordered() || !table.is_ordered());
            db.table(table.name(), if suffices { index } else { Index::BTree })
        })
    }

    pub fn open(db: &Database) -> Result<Self> {
        Self::with(db, |table| db.open_table(table.name()))
    }

    /// The index that the tables were created with.
    pub fn index(&self) -> Index {
        let mut indexes = self.tables.iter().map(tercet::Table::index);
        indexes.find(|&index| index != Index::BTree).unwrap_or(Index::BTree)
    }

    fn with(db: &Database, open: impl Fn(&Table) -> Result<tercet::Table>) -> Result<Self> {
        Ok(Self { db: db.clone(), tables: Table::ALL.iter().map(open).collect::<Result<_>>()? })
    }
}

impl Store for Tables {
    type Error = Error;
    type Transaction<'a> = Through<'a, Transaction>;
    type Snapshot<'a> = Through<'a, Snapshot>;

    fn transact(
        &self,
        mut work: impl FnMut(&mut Self::Transaction<'_>) -> Result<Verdict>,
    ) -> Result<()> {
        // The engine discards a transaction whose work fails: a rollback is a failure with no error.
        let outcome =
            self.db.try_transact(|view| match work(&mut Through { view, tables: &self.tables })? {
                Verdict::Commit => Ok(()),
                Verdict::RollBack => Err(None),
            });
        outcome.err().flatten().map_or(Ok(()), Err)
    }

    fn view<T>(&self, work: impl FnOnce(&Self::Snapshot<'_>) -> T) -> Result<T> {
        Ok(work(&Through { view: &self.db.snapshot(), tables: &self.tables }))
    }

    fn load<'r>(
        &self,
        table: Table,
        rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> Result<()> {
        self.tables[table.position()].put_many(rows)
    }

    fn settle(&self) -> Result<()> {
        self.db.checkpoint()
    }
}

macro_rules! reader_through {
    ($($view:ty),*) => {$(
        impl Reader for Through<'_, $view> {
            type Error = Error;

            fn get<T>(
                &self,
                table: Table,
                key: &[u8],
                found: impl FnOnce(&[u8]) -> T,
            ) -> Result<Option<T>> {
                self.view.get_with(&self.tables[table.position()], key, found)
            }

            fn get_many<'k>(
                &self,
                table: Table,
                keys: impl Iterator<Item = &'k [u8]>,
                mut each: impl FnMut(Option<&[u8]>),
            ) -> Result<()> {
                self.view.get_many_with(&self.tables[table.position()], keys, |_, value| each(value))
            }

            fn scan(
                &self,
                table: Table,
                scan: Scan<'_>,
                row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
            ) -> Result<()> {
                let rows = self.view.range(&self.tables[table.position()], scan.low..=scan.high);
                lend(rows.expecting(scan.expected), scan.direction, row)
            }

            fn scan_all(
                &self,
                table: Table,
                row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
            ) -> Result<()> {
                lend(self.view.iter(&self.tables[table.position()]), Direction::Forward, row)
            }
        }
    )*};
}

reader_through!(Transaction, Snapshot);

impl Writer for Through<'_, Transaction> {
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.view.put(&self.tables[table.position()], key, value)
    }

    fn patch(
        &mut self,
        table: Table,
        key: &[u8],
        value: &[u8],
        changed: Range<usize>,
    ) -> Result<()> {
        if value.len() <= SHORT_VALUE {
            return self.put(table, key, value);
        }
        // The transaction has read the key, so it is there.
        self.view
            .patch(&self.tables[table.position()], key, changed.start, &value[changed])
            .map(drop)
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> Result<()> {
        self.view.delete(&self.tables[table.position()], key)
    }
}

fn lend(
    mut rows: Iter<'_>,
    direction: Direction,
    mut row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
) -> Result<()> {
    loop {
        let next = match direction {
            Direction::Forward => rows.next_row()?,
            Direction::Backward => rows.next_row_back()?,
        };
        if next.is_none_or(|(key, value)| row(key, value).is_break()) {
            return Ok(());
        }
    }
}
