//! fjall, with a keyspace for each table. TPC-C runs in its optimistic, serializable transactions.

use std::ops::ControlFlow;

use anyhow::Result;
use fjall::config::{CompressionPolicy, HashRatioPolicy, PinningPolicy};
use fjall::{
    CompressionType, Guard, Keyspace, KeyspaceCreateOptions, OptimisticTxDatabase,
    OptimisticWriteTx, PersistMode, Readable, Snapshot,
};
use tercet_tpcc::{Direction, Reader, Scan, Table, Verdict, Writer};
use tercet_ycsb::{Capabilities, Client, Part, Put};

use super::stand_ins::{self, KeyLocks, table_names};
use super::{Durability, Setup, Upkeep};
use crate::data::DataSet;

pub struct Fjall {
    db: OptimisticTxDatabase,
    keyspaces: Vec<Keyspace>,
    durability: Durability,
    locks: KeyLocks,
}

impl Fjall {
    pub fn open(setup: &Setup) -> Result<Self> {
        let names = table_names(setup);
        let memtable = (setup.memory / 4 / names.len() as u64).min(64 << 20);
        let memtables = if setup.writes { 2 * memtable * names.len() as u64 } else { 0 };
        let db = OptimisticTxDatabase::builder(&setup.dir)
            .cache_size(setup.memory - memtables)
            .journal_compression(CompressionType::None)
            .open()?;
        // A keyspace keeps the options that it is created with.
        let options = || {
            let options = KeyspaceCreateOptions::default()
                .max_memtable_size(memtable)
                .expect_point_read_hits(true)
                .data_block_compression_policy(CompressionPolicy::all(CompressionType::None));
            match setup.data.set {
                DataSet::Cold => options,
                _ => options
                    .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
                    .index_block_partitioning_policy(PinningPolicy::all(false))
                    .filter_block_partitioning_policy(PinningPolicy::all(false))
                    .index_block_pinning_policy(PinningPolicy::all(true))
                    .filter_block_pinning_policy(PinningPolicy::all(true)),
            }
        };
        let keyspaces = names.iter().map(|name| db.inner().keyspace(name, options));
        let keyspaces = keyspaces.collect::<fjall::Result<_>>()?;
        Ok(Self { db, keyspaces, durability: setup.durability, locks: KeyLocks::new() })
    }

    fn persistence(&self) -> Option<PersistMode> {
        match self.durability {
            Durability::Loading => None,
            Durability::Buffered => Some(PersistMode::Buffer),
            Durability::Sync => Some(PersistMode::SyncData),
        }
    }

    /// Follows a write of one key, which has reached the kernel and no further.
    fn persist(&self) -> Result<()> {
        if self.durability == Durability::Sync {
            self.db.persist(PersistMode::SyncData)?;
        }
        Ok(())
    }

    fn write_all<'r>(
        &self,
        keyspace: &Keyspace,
        rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> fjall::Result<()> {
        let mut batch = self.db.inner().batch().durability(self.persistence());
        rows.for_each(|(key, value)| batch.insert(keyspace, key, value));
        batch.commit()
    }

    /// Leaves each table as one sorted run on the last level.
    fn compact(&self) -> fjall::Result<()> {
        for keyspace in &self.keyspaces {
            keyspace.rotate_memtable_and_wait()?;
            keyspace.major_compact()?;
        }
        self.db.persist(PersistMode::SyncAll)
    }
}

impl Upkeep for Fjall {
    fn settle(&self) -> Result<()> {
        Ok(self.compact()?)
    }
}

impl tercet_ycsb::Store for Fjall {
    type Error = anyhow::Error;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new("fjall").key_lens(1..=u16::MAX.into())
    }

    fn client(&self) -> Result<impl Client<Error = anyhow::Error>> {
        Ok(self)
    }
}

impl Client for &Fjall {
    type Error = anyhow::Error;

    fn read(&mut self, key: &[u8], part: Part, mut found: impl FnMut(&[u8])) -> Result<bool> {
        Ok(self.keyspaces[0].get(key)?.map(|value| found(part.of(&value))).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.keyspaces[0].insert(key, value)?;
        self.persist()
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool> {
        stand_ins::patch(self, key, offset, bytes)
    }

    fn modify(&mut self, key: &[u8], change: impl FnMut(&mut Vec<u8>)) -> Result<bool> {
        self.locks.modify(self, key, change)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.keyspaces[0].remove(key)?;
        self.persist()
    }

    fn scan(&mut self, from: &[u8], limit: usize, mut row: impl FnMut(&[u8], &[u8])) -> Result<()> {
        for entry in self.keyspaces[0].range(from..).take(limit) {
            let (key, value) = entry.into_inner()?;
            row(&key, &value);
        }
        Ok(())
    }

    fn put_many(&mut self, puts: &[Put]) -> Result<()> {
        let mut rows = puts.iter().map(|put| (&*put.key, &*put.value));
        if self.durability != Durability::Loading {
            return Ok(self.write_all(&self.keyspaces[0], rows)?);
        }
        let mut ingestion = self.keyspaces[0].start_ingestion()?;
        rows.try_for_each(|(key, value)| ingestion.write(key, value))?;
        Ok(ingestion.finish()?)
    }
}

/// The tables, through a transaction or a snapshot.
pub struct Through<'a, V> {
    view: V,
    keyspaces: &'a [Keyspace],
}

impl tercet_tpcc::Store for Fjall {
    type Error = fjall::Error;
    type Transaction<'a> = Through<'a, OptimisticWriteTx>;
    type Snapshot<'a> = Through<'a, Snapshot>;

    fn transact(
        &self,
        mut work: impl FnMut(&mut Self::Transaction<'_>) -> fjall::Result<Verdict>,
    ) -> fjall::Result<()> {
        loop {
            let view = self.db.write_tx()?.durability(self.persistence());
            let mut through = Through { view, keyspaces: &self.keyspaces };
            if work(&mut through)? == Verdict::RollBack || through.view.commit()?.is_ok() {
                return Ok(());
            }
        }
    }

    fn view<T>(&self, work: impl FnOnce(&Self::Snapshot<'_>) -> T) -> fjall::Result<T> {
        Ok(work(&Through { view: self.db.read_tx(), keyspaces: &self.keyspaces }))
    }

    fn load<'r>(
        &self,
        table: Table,
        rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> fjall::Result<()> {
        self.write_all(&self.keyspaces[table.position()], rows)
    }

    fn settle(&self) -> fjall::Result<()> {
        self.compact()
    }
}

impl<V: Readable> Reader for Through<'_, V> {
    type Error = fjall::Error;

    fn get<T>(
        &self,
        table: Table,
        key: &[u8],
        found: impl FnOnce(&[u8]) -> T,
    ) -> fjall::Result<Option<T>> {
        let keyspace = &self.keyspaces[table.position()];
        // What cannot change need not be validated.
        let value =
            if table.is_constant() { keyspace.get(key) } else { self.view.get(keyspace, key) };
        Ok(value?.map(|value| found(&value)))
    }

    fn scan(
        &self,
        table: Table,
        scan: Scan<'_>,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> fjall::Result<()> {
        let rows = self.view.range(&self.keyspaces[table.position()], scan.low..=scan.high);
        match scan.direction {
            Direction::Forward => lend(rows, row),
            Direction::Backward => lend(rows.rev(), row),
        }
    }

    fn scan_all(
        &self,
        table: Table,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> fjall::Result<()> {
        lend(self.view.iter(&self.keyspaces[table.position()]), row)
    }
}

impl Writer for Through<'_, OptimisticWriteTx> {
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> fjall::Result<()> {
        self.view.insert(&self.keyspaces[table.position()], key, value);
        Ok(())
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> fjall::Result<()> {
        self.view.remove(&self.keyspaces[table.position()], key);
        Ok(())
    }
}

fn lend(
    rows: impl Iterator<Item = Guard>,
    mut row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
) -> fjall::Result<()> {
    for entry in rows {
        let (key, value) = entry.into_inner()?;
        if row(&key, &value).is_break() {
            break;
        }
    }
    Ok(())
}
