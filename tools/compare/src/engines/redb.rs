//! redb. It has one writer at a time, so its transactions are serializable.
//!
//! Its `Durability::None` loses commits when the process crashes. So a `Buffered` commit is an
//! `Immediate` one, on a file that is never synced.

use std::cell::OnceCell;
use std::fs::File;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use redb::{
    AccessGuard, BackendError, Database, Error, ReadOnlyTable, ReadTransaction, ReadableDatabase,
    ReadableTable, StorageBackend, StorageError, TableDefinition, WriteTransaction,
};
use tercet_tpcc::{Direction, Reader, Scan, Table, Verdict, Writer};
use tercet_ycsb::{Capabilities, Client, Part, Put};

use super::stand_ins::{self, Commits, Reused, table_names};
use super::{Durability, Setup, Upkeep};

type Bytes = &'static [u8];
type Definition = TableDefinition<'static, Bytes, Bytes>;
type Writable<'a> = redb::Table<'a, Bytes, Bytes>;

pub struct Redb {
    db: Database,
    tables: Vec<Definition>,
    commits: Commits,
}

#[derive(Debug)]
struct Unsynced(File);

impl StorageBackend for Unsynced {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_exact_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_all_at(data, offset)?)
    }
}

impl Redb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let (mut builder, path) = (Database::builder(), setup.dir.join("redb"));
        builder.set_cache_size(setup.memory as usize);
        let db = match setup.durability {
            Durability::Sync => builder.create(path)?,
            Durability::Loading | Durability::Buffered => {
                let mut options = File::options();
                let file =
                    options.read(true).write(true).create(true).truncate(false).open(path)?;
                builder.create_with_backend(Unsynced(file))?
            }
        };
        let tables: Vec<_> = table_names(setup).into_iter().map(Definition::new).collect();
        let txn = db.begin_write()?;
        tables.iter().try_for_each(|table| txn.open_table(*table).map(drop))?;
        txn.commit()?;
        Ok(Self { db, tables, commits: Commits::default() })
    }

    fn write<T>(
        &self,
        position: usize,
        work: impl FnOnce(&mut Writable<'_>) -> Result<T, StorageError>,
    ) -> Result<T, Error> {
        let txn = self.db.begin_write()?;
        let result = work(&mut txn.open_table(self.tables[position])?)?;
        txn.commit()?;
        self.commits.note();
        Ok(result)
    }
}

impl Upkeep for Redb {
    /// Every commit has written its pages, and the file system is synced before a measurement.
    fn settle(&self) -> Result<()> {
        Ok(())
    }
}

impl tercet_ycsb::Store for Redb {
    type Error = anyhow::Error;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new("redb")
    }

    fn client(&self) -> Result<impl Client<Error = anyhow::Error>> {
        Ok(Connection { redb: self, reader: Reused::new() })
    }
}

struct Connection<'a> {
    redb: &'a Redb,
    reader: Reused<ReadOnlyTable<Bytes, Bytes>>,
}

impl Connection<'_> {
    #[inline]
    fn reader(&mut self) -> Result<&mut ReadOnlyTable<Bytes, Bytes>> {
        let Redb { db, tables, commits } = self.redb;
        self.reader.as_of(commits.count(), || Ok(db.begin_read()?.open_table(tables[0])?))
    }

    fn write<T>(
        &mut self,
        work: impl FnOnce(&mut Writable<'_>) -> Result<T, StorageError>,
    ) -> Result<T> {
        self.reader.close();
        Ok(self.redb.write(0, work)?)
    }
}

impl Client for Connection<'_> {
    type Error = anyhow::Error;

    fn read(&mut self, key: &[u8], part: Part, mut found: impl FnMut(&[u8])) -> Result<bool> {
        Ok(self.reader()?.get(key)?.map(|value| found(part.of(value.value()))).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(|table| table.insert(key, value).map(drop))
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool> {
        stand_ins::patch(self, key, offset, bytes)
    }

    fn modify(&mut self, key: &[u8], mut change: impl FnMut(&mut Vec<u8>)) -> Result<bool> {
        self.write(|table| {
            let Some(mut entry) = table.get_mut(key)? else { return Ok(false) };
            let mut value = entry.value().to_vec();
            change(&mut value);
            entry.insert(&*value).map(|()| true)
        })
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.write(|table| table.remove(key).map(drop))
    }

    fn scan(&mut self, from: &[u8], limit: usize, mut row: impl FnMut(&[u8], &[u8])) -> Result<()> {
        for entry in self.reader()?.range(from..)?.take(limit) {
            let (key, value) = entry?;
            row(key.value(), value.value());
        }
        Ok(())
    }

    fn put_many(&mut self, puts: &[Put]) -> Result<()> {
        self.write(|table| {
            puts.iter().try_for_each(|put| table.insert(&*put.key, &*put.value).map(drop))
        })
    }
}

/// The tables, through a transaction of either kind. Each is opened at its first use.
pub struct Through<'a, X: Opens + 'a> {
    txn: &'a X,
    definitions: &'a [Definition],
    tables: Vec<OnceCell<X::Table<'a>>>,
}

/// A transaction of either kind.
pub trait Opens {
    type Table<'a>: ReadableTable<Bytes, Bytes>
    where
        Self: 'a;

    fn open(&self, definition: Definition) -> Result<Self::Table<'_>, Error>;
}

impl Opens for WriteTransaction {
    type Table<'a> = Writable<'a>;

    fn open(&self, definition: Definition) -> Result<Writable<'_>, Error> {
        Ok(self.open_table(definition)?)
    }
}

impl Opens for ReadTransaction {
    type Table<'a> = ReadOnlyTable<Bytes, Bytes>;

    fn open(&self, definition: Definition) -> Result<Self::Table<'_>, Error> {
        Ok(self.open_table(definition)?)
    }
}

impl<'a, X: Opens> Through<'a, X> {
    fn new(txn: &'a X, definitions: &'a [Definition]) -> Self {
        Self { txn, definitions, tables: definitions.iter().map(|_| OnceCell::new()).collect() }
    }

    fn table(&self, table: Table) -> Result<&X::Table<'a>, Error> {
        let cell = &self.tables[table.position()];
        if let Some(open) = cell.get() {
            return Ok(open);
        }
        let open = self.txn.open(self.definitions[table.position()])?;
        Ok(cell.get_or_init(|| open))
    }
}

impl<'a> Through<'a, WriteTransaction> {
    #[allow(clippy::expect_used)]
    fn writable(&mut self, table: Table) -> Result<&mut Writable<'a>, Error> {
        self.table(table)?;
        Ok(self.tables[table.position()].get_mut().expect("it has just been opened"))
    }
}

impl tercet_tpcc::Store for Redb {
    type Error = Error;
    type Transaction<'a> = Through<'a, WriteTransaction>;
    type Snapshot<'a> = Through<'a, ReadTransaction>;

    fn transact(
        &self,
        mut work: impl FnMut(&mut Self::Transaction<'_>) -> Result<Verdict, Error>,
    ) -> Result<(), Error> {
        let txn = self.db.begin_write()?;
        let verdict = work(&mut Through::new(&txn, &self.tables))?;
        match verdict {
            Verdict::Commit => Ok(txn.commit()?),
            Verdict::RollBack => Ok(txn.abort()?),
        }
    }

    fn view<T>(&self, work: impl FnOnce(&Self::Snapshot<'_>) -> T) -> Result<T, Error> {
        let txn = self.db.begin_read()?;
        Ok(work(&Through::new(&txn, &self.tables)))
    }

    fn load<'r>(
        &self,
        table: Table,
        mut rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> Result<(), Error> {
        self.write(table.position(), |table| {
            rows.try_for_each(|(key, value)| table.insert(key, value).map(drop))
        })
    }

    fn settle(&self) -> Result<(), Error> {
        Ok(())
    }
}

impl<X: Opens> Reader for Through<'_, X> {
    type Error = Error;

    fn get<T>(
        &self,
        table: Table,
        key: &[u8],
        found: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Error> {
        Ok(self.table(table)?.get(key)?.map(|value| found(value.value())))
    }

    fn scan(
        &self,
        table: Table,
        scan: Scan<'_>,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let rows = self.table(table)?.range(scan.low..=scan.high)?;
        match scan.direction {
            Direction::Forward => lend(rows, row),
            Direction::Backward => lend(rows.rev(), row),
        }
    }

    fn scan_all(
        &self,
        table: Table,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        lend(self.table(table)?.iter()?, row)
    }
}

impl Writer for Through<'_, WriteTransaction> {
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<(), Error> {
        Ok(self.writable(table)?.insert(key, value).map(drop)?)
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> Result<(), Error> {
        Ok(self.writable(table)?.remove(key).map(drop)?)
    }
}

fn lend<'t>(
    rows: impl Iterator<Item = redb::Result<(AccessGuard<'t, Bytes>, AccessGuard<'t, Bytes>)>>,
    mut row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
) -> Result<(), Error> {
    for entry in rows {
        let (key, value) = entry?;
        if row(key.value(), value.value()).is_break() {
            break;
        }
    }
    Ok(())
}
