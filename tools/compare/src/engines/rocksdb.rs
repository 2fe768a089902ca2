//! RocksDB, with a column family for each table.
//!
//! TPC-C runs in optimistic transactions. One commits only if no row that it wrote, or got from a
//! table that can change, has changed since it began. Ranges are not validated: RocksDB has no way to.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::{fs, thread};

use anyhow::Result;
use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, Cache, ColumnFamily, ColumnFamilyDescriptor,
    CompactOptions, DBAccess, DBCompressionType, DBRawIteratorWithThreadMode, DataBlockIndexType,
    Error, ErrorKind, OptimisticTransactionDB, OptimisticTransactionOptions, Options, ReadOptions,
    SnapshotWithThreadMode, SstFileWriter, WriteBatchWithTransaction, WriteOptions,
};
use tercet_tpcc::{Direction, Reader, Scan, Table, Verdict, Writer};
use tercet_ycsb::{Capabilities, Client, Get, Part, Put};

use super::stand_ins::{self, KeyLocks, Reused, table_names};
use super::{Durability, Setup, Upkeep};
use crate::data::DataSet;

type Db = OptimisticTransactionDB;

pub struct Rocksdb {
    db: Db,
    names: Vec<&'static str>,
    reading: ReadOptions,
    writing: WriteOptions,
    /// During a load, the options of the table files that it builds.
    loading: Option<Options>,
    locks: KeyLocks,
}

impl Rocksdb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let (options, names) = (options(setup)?, table_names(setup));
        let families = names.iter().map(|name| ColumnFamilyDescriptor::new(*name, options.clone()));
        let db = Db::open_cf_descriptors(&options, &setup.dir, families)?;
        let mut writing = WriteOptions::new();
        writing.disable_wal(setup.durability == Durability::Loading);
        writing.set_sync(setup.durability == Durability::Sync);
        let loading = (setup.durability == Durability::Loading).then_some(options);
        Ok(Self {
            db,
            names,
            reading: ReadOptions::default(),
            writing,
            loading,
            locks: KeyLocks::new(),
        })
    }

    #[allow(clippy::expect_used)]
    fn family(&self, position: usize) -> &ColumnFamily {
        self.db.cf_handle(self.names[position]).expect("every family has been opened")
    }

    fn write_all<'r>(
        &self,
        family: &ColumnFamily,
        rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> Result<(), Error> {
        let mut batch = WriteBatchWithTransaction::default();
        rows.for_each(|(key, value)| batch.put_cf(family, key, value));
        self.db.write_opt(batch, &self.writing)
    }

    /// Leaves each table as one sorted run on the last level.
    fn compact(&self) -> Result<(), Error> {
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        for family in (0..self.names.len()).map(|position| self.family(position)) {
            self.db.flush_cf(family)?;
            self.db.compact_range_cf_opt(family, None::<&[u8]>, None::<&[u8]>, &options);
        }
        Ok(())
    }
}

fn options(setup: &Setup) -> Result<Options, Error> {
    let is_cold = setup.data.set == DataSet::Cold;
    let memory = match setup.durability {
        Durability::Loading => setup.data.ample_memory() as usize,
        Durability::Buffered | Durability::Sync => setup.memory as usize,
    };
    // Two memtables of the default size, if half of the memory holds them.
    let memtable = (memory / 4).min(64 << 20);
    let memtables = if setup.data.set == DataSet::Tpcc { memory / 4 } else { 2 * memtable };

    let mut tables = BlockBasedOptions::default();
    // Memtables take no memory while there are no writes.
    let cache = if setup.writes { memory - memtables } else { memory };
    tables.set_block_cache(&Cache::new_lru_cache(cache)?);
    tables.set_bloom_filter(10.0, false);
    tables.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);
    // Outside the cache they are faster to reach, and escape the budget.
    tables.set_cache_index_and_filter_blocks(is_cold);
    tables.set_pin_l0_filter_and_index_blocks_in_cache(true);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_block_based_table_factory(&tables);
    options
        .increase_parallelism(thread::available_parallelism().map_or(2, |n| n.get().max(2)) as i32);
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(memtable);
    options.set_db_write_buffer_size(memtables);
    options.set_max_bytes_for_level_base(4 * memtable as u64);
    options.set_level_compaction_dynamic_level_bytes(true);
    options.set_optimize_filters_for_hits(true);
    options.set_memtable_whole_key_filtering(true);
    options.set_memtable_prefix_bloom_ratio(0.02);
    options.set_bytes_per_sync(1 << 20);
    options.set_use_direct_reads(is_cold);
    options.set_use_direct_io_for_flush_and_compaction(is_cold);
    options.set_compaction_readahead_size(2 << 20);
    if setup.data.set != DataSet::Tpcc {
        // Only transactions need flushed memtables to be kept, and zero would mean the default.
        options.set_max_write_buffer_size_to_maintain(1);
    }
    Ok(options)
}

impl Upkeep for Rocksdb {
    fn settle(&self) -> Result<()> {
        Ok(self.compact()?)
    }
}

impl tercet_ycsb::Store for Rocksdb {
    type Error = anyhow::Error;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new("RocksDB")
    }

    fn client(&self) -> Result<impl Client<Error = anyhow::Error>> {
        Ok(Connection { rocks: self, family: self.family(0), cursor: Reused::new() })
    }
}

struct Connection<'a> {
    rocks: &'a Rocksdb,
    family: &'a ColumnFamily,
    cursor: Reused<DBRawIteratorWithThreadMode<'a, Db>>,
}

impl Client for Connection<'_> {
    type Error = anyhow::Error;

    fn read(&mut self, key: &[u8], part: Part, mut found: impl FnMut(&[u8])) -> Result<bool> {
        let value = self.rocks.db.get_pinned_cf_opt(self.family, key, &self.rocks.reading)?;
        Ok(value.map(|value| found(part.of(&value))).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.rocks.db.put_cf_opt(self.family, key, value, &self.rocks.writing)?)
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool> {
        stand_ins::patch(self, key, offset, bytes)
    }

    fn modify(&mut self, key: &[u8], change: impl FnMut(&mut Vec<u8>)) -> Result<bool> {
        self.rocks.locks.modify(self, key, change)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        Ok(self.rocks.db.delete_cf_opt(self.family, key, &self.rocks.writing)?)
    }

    fn scan(&mut self, from: &[u8], limit: usize, mut row: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let db = &self.rocks.db;
        let open = || Ok::<_, Infallible>(db.raw_iterator_cf(self.family));
        let cursor = self.cursor.as_of(db.latest_sequence_number(), open)?;
        for taken in 0..limit {
            if taken == 0 {
                cursor.seek(from)
            } else {
                cursor.next()
            }
            let Some((key, value)) = cursor.item() else { return Ok(cursor.status()?) };
            row(key, value);
        }
        Ok(())
    }

    fn read_many(&mut self, gets: &[Get], mut found: impl FnMut(usize, &[u8])) -> Result<()> {
        let (Rocksdb { db, reading, .. }, keys) = (self.rocks, gets.iter().map(|get| &get.key));
        let values = db.batched_multi_get_cf_opt(self.family, keys, false, reading);
        for (index, value) in values.into_iter().enumerate() {
            if let Some(value) = value? {
                found(index, gets[index].part.of(&value));
            }
        }
        Ok(())
    }

    fn put_many(&mut self, puts: &[Put]) -> Result<()> {
        let mut rows = puts.iter().map(|put| (&*put.key, &*put.value));
        let Some(options) = &self.rocks.loading else {
            return Ok(self.rocks.write_all(self.family, rows)?);
        };
        let (mut file, path) = (SstFileWriter::create(options), self.rocks.db.path().join("batch"));
        file.open(&path)?;
        rows.try_for_each(|(key, value)| file.put(key, value))?;
        file.finish()?;
        self.rocks.db.ingest_external_file_cf(self.family, vec![&path])?;
        Ok(fs::remove_file(path)?)
    }
}

pub struct Transaction<'a> {
    rocks: &'a Rocksdb,
    txn: rocksdb::Transaction<'a, Db>,
}

pub struct Snapshot<'a> {
    rocks: &'a Rocksdb,
    snapshot: SnapshotWithThreadMode<'a, Db>,
}

impl tercet_tpcc::Store for Rocksdb {
    type Error = Error;
    type Transaction<'a> = Transaction<'a>;
    type Snapshot<'a> = Snapshot<'a>;

    fn transact(
        &self,
        mut work: impl FnMut(&mut Transaction<'_>) -> Result<Verdict, Error>,
    ) -> Result<(), Error> {
        let mut options = OptimisticTransactionOptions::new();
        options.set_snapshot(true);
        loop {
            let txn = self.db.transaction_opt(&self.writing, &options);
            let mut transaction = Transaction { rocks: self, txn };
            if work(&mut transaction)? == Verdict::RollBack {
                return Ok(());
            }
            match transaction.txn.commit() {
                Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::TryAgain) => {}
                outcome => return outcome,
            }
        }
    }

    fn view<T>(&self, work: impl FnOnce(&Snapshot<'_>) -> T) -> Result<T, Error> {
        Ok(work(&Snapshot { rocks: self, snapshot: self.db.snapshot() }))
    }

    fn load<'r>(
        &self,
        table: Table,
        rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> Result<(), Error> {
        self.write_all(self.family(table.position()), rows)
    }

    fn settle(&self) -> Result<(), Error> {
        self.compact()
    }
}

/// It reads the latest commits, and not its own writes, which the workload never asks for.
impl Reader for Transaction<'_> {
    type Error = Error;

    fn get<T>(
        &self,
        table: Table,
        key: &[u8],
        found: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Error> {
        let (Rocksdb { db, reading, .. }, family) =
            (self.rocks, self.rocks.family(table.position()));
        let value = match table.is_constant() {
            true => db.get_pinned_cf_opt(family, key, reading)?,
            false => self.txn.get_pinned_for_update_cf_opt(family, key, true, reading)?,
        };
        Ok(value.map(|value| found(&value)))
    }

    fn scan(
        &self,
        table: Table,
        scan: Scan<'_>,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let family = self.rocks.family(table.position());
        lend(self.rocks.db.raw_iterator_cf_opt(family, bounds(scan)), scan.direction, row)
    }

    fn scan_all(
        &self,
        table: Table,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let family = self.rocks.family(table.position());
        lend(self.rocks.db.raw_iterator_cf(family), Direction::Forward, row)
    }
}

impl Writer for Transaction<'_> {
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.txn.put_cf(self.rocks.family(table.position()), key, value)
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> Result<(), Error> {
        self.txn.delete_cf(self.rocks.family(table.position()), key)
    }
}

impl Reader for Snapshot<'_> {
    type Error = Error;

    fn get<T>(
        &self,
        table: Table,
        key: &[u8],
        found: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Error> {
        let value = self.snapshot.get_pinned_cf(self.rocks.family(table.position()), key)?;
        Ok(value.map(|value| found(&value)))
    }

    fn scan(
        &self,
        table: Table,
        scan: Scan<'_>,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let family = self.rocks.family(table.position());
        lend(self.snapshot.raw_iterator_cf_opt(family, bounds(scan)), scan.direction, row)
    }

    fn scan_all(
        &self,
        table: Table,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let family = self.rocks.family(table.position());
        lend(self.snapshot.raw_iterator_cf(family), Direction::Forward, row)
    }
}

/// They keep an iterator from wading through tombstones outside the range.
fn bounds(scan: Scan<'_>) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_iterate_lower_bound(scan.low);
    options.set_iterate_upper_bound([scan.high, &[0]].concat());
    options
}

fn lend<D: DBAccess>(
    mut cursor: DBRawIteratorWithThreadMode<'_, D>,
    direction: Direction,
    mut row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
) -> Result<(), Error> {
    let forward = direction == Direction::Forward;
    if forward {
        cursor.seek_to_first()
    } else {
        cursor.seek_to_last()
    }
    while cursor.item().is_some_and(|(key, value)| row(key, value).is_continue()) {
        if forward { cursor.next() } else { cursor.prev() }
    }
    cursor.status()
}
