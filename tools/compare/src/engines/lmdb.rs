//! LMDB, through heed. It has one writer at a time, so its transactions are serializable.

use std::ops::{Bound, ControlFlow, Deref};

use anyhow::Result;
use heed::types::Bytes;
use heed::{Env, EnvFlags, EnvOpenOptions, RoTxn, RwTxn, WithTls};
use tercet_tpcc::{Direction, Reader, Scan, Table, Verdict, Writer};
use tercet_ycsb::{Capabilities, Client, Part, Put};

use super::stand_ins::{self, Commits, Reused, table_names};
use super::{Durability, Setup, Upkeep};

type Tree = heed::Database<Bytes, Bytes>;

pub struct Lmdb {
    env: Env,
    trees: Vec<Tree>,
    commits: Commits,
}

impl Lmdb {
    #[allow(unsafe_code)]
    pub fn open(setup: &Setup) -> Result<Self> {
        let flags = match setup.durability {
            // A writable map saves a system call for each page of a commit.
            Durability::Loading | Durability::Buffered => EnvFlags::NO_SYNC | EnvFlags::WRITE_MAP,
            Durability::Sync => EnvFlags::NO_MEM_INIT,
        };
        let names = table_names(setup);
        let map_size = (8 * setup.data.ample_memory()).next_power_of_two();
        let mut options = EnvOpenOptions::new();
        options.map_size(map_size as usize).max_dbs(names.len() as u32).max_readers(2048);
        // SAFETY: nothing else touches the files while they are mapped, and the flags only give up
        // durability against a loss of power.
        let env = unsafe { options.flags(flags).open(&setup.dir)? };
        let mut txn = env.write_txn()?;
        let trees = names.into_iter().map(|name| env.create_database(&mut txn, Some(name)));
        let trees = trees.collect::<heed::Result<_>>()?;
        txn.commit()?;
        Ok(Self { env, trees, commits: Commits::default() })
    }
}

impl Upkeep for Lmdb {
    fn settle(&self) -> Result<()> {
        Ok(self.env.force_sync()?)
    }
}

impl tercet_ycsb::Store for Lmdb {
    type Error = anyhow::Error;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new("LMDB").key_lens(1..=self.env.max_key_size())
    }

    fn client(&self) -> Result<impl Client<Error = anyhow::Error>> {
        Ok(Connection { lmdb: self, tree: self.trees[0], reader: Reused::new() })
    }
}

struct Connection<'a> {
    lmdb: &'a Lmdb,
    tree: Tree,
    reader: Reused<RoTxn<'a, WithTls>>,
}

impl<'a> Connection<'a> {
    #[inline]
    fn reader(&mut self) -> heed::Result<(Tree, &RoTxn<'a>)> {
        let txn = self.reader.as_of(self.lmdb.commits.count(), || self.lmdb.env.read_txn())?;
        Ok((self.tree, txn))
    }

    fn write<T>(&mut self, work: impl FnOnce(Tree, &mut RwTxn) -> heed::Result<T>) -> Result<T> {
        self.reader.close();
        let mut txn = self.lmdb.env.write_txn()?;
        let result = work(self.tree, &mut txn)?;
        txn.commit()?;
        self.lmdb.commits.note();
        Ok(result)
    }
}

impl Client for Connection<'_> {
    type Error = anyhow::Error;

    fn read(&mut self, key: &[u8], part: Part, mut found: impl FnMut(&[u8])) -> Result<bool> {
        let (tree, txn) = self.reader()?;
        Ok(tree.get(txn, key)?.map(|value| found(part.of(value))).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(|tree, txn| tree.put(txn, key, value))
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool> {
        stand_ins::patch(self, key, offset, bytes)
    }

    fn modify(&mut self, key: &[u8], mut change: impl FnMut(&mut Vec<u8>)) -> Result<bool> {
        self.write(|tree, txn| {
            let Some(mut value) = tree.get(txn, key)?.map(<[u8]>::to_vec) else { return Ok(false) };
            change(&mut value);
            tree.put(txn, key, &value).map(|()| true)
        })
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.write(|tree, txn| tree.delete(txn, key).map(drop))
    }

    fn scan(&mut self, from: &[u8], limit: usize, mut row: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let (tree, txn) = self.reader()?;
        for entry in tree.range(txn, &(Bound::Included(from), Bound::Unbounded))?.take(limit) {
            let (key, value) = entry?;
            row(key, value);
        }
        Ok(())
    }

    fn put_many(&mut self, puts: &[Put]) -> Result<()> {
        self.write(|tree, txn| puts.iter().try_for_each(|put| tree.put(txn, &put.key, &put.value)))
    }
}

/// The tables, through a transaction of either kind.
pub struct Through<'a, T> {
    txn: T,
    trees: &'a [Tree],
}

impl tercet_tpcc::Store for Lmdb {
    type Error = heed::Error;
    type Transaction<'a> = Through<'a, RwTxn<'a>>;
    type Snapshot<'a> = Through<'a, RoTxn<'a, WithTls>>;

    fn transact(
        &self,
        mut work: impl FnMut(&mut Self::Transaction<'_>) -> heed::Result<Verdict>,
    ) -> heed::Result<()> {
        let mut through = Through { txn: self.env.write_txn()?, trees: &self.trees };
        match work(&mut through)? {
            Verdict::Commit => through.txn.commit(),
            Verdict::RollBack => Ok(()),
        }
    }

    fn view<T>(&self, work: impl FnOnce(&Self::Snapshot<'_>) -> T) -> heed::Result<T> {
        Ok(work(&Through { txn: self.env.read_txn()?, trees: &self.trees }))
    }

    fn load<'r>(
        &self,
        table: Table,
        mut rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> heed::Result<()> {
        let mut txn = self.env.write_txn()?;
        rows.try_for_each(|(key, value)| self.trees[table.position()].put(&mut txn, key, value))?;
        txn.commit()
    }

    fn settle(&self) -> heed::Result<()> {
        self.env.force_sync()
    }
}

/// A transaction of either kind, for reading.
trait Reads {
    fn reads(&self) -> &RoTxn<'_>;
}

impl Reads for RwTxn<'_> {
    fn reads(&self) -> &RoTxn<'_> {
        self.deref()
    }
}

impl Reads for RoTxn<'_, WithTls> {
    fn reads(&self) -> &RoTxn<'_> {
        self.deref()
    }
}

impl<R: Reads> Reader for Through<'_, R> {
    type Error = heed::Error;

    fn get<T>(
        &self,
        table: Table,
        key: &[u8],
        found: impl FnOnce(&[u8]) -> T,
    ) -> heed::Result<Option<T>> {
        Ok(self.trees[table.position()].get(self.txn.reads(), key)?.map(found))
    }

    fn scan(
        &self,
        table: Table,
        scan: Scan<'_>,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> heed::Result<()> {
        let (tree, txn) = (self.trees[table.position()], self.txn.reads());
        let range = (Bound::Included(scan.low), Bound::Included(scan.high));
        match scan.direction {
            Direction::Forward => lend(tree.range(txn, &range)?, row),
            Direction::Backward => lend(tree.rev_range(txn, &range)?, row),
        }
    }

    fn scan_all(
        &self,
        table: Table,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> heed::Result<()> {
        lend(self.trees[table.position()].iter(self.txn.reads())?, row)
    }
}

impl Writer for Through<'_, RwTxn<'_>> {
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> heed::Result<()> {
        self.trees[table.position()].put(&mut self.txn, key, value)
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> heed::Result<()> {
        self.trees[table.position()].delete(&mut self.txn, key).map(drop)
    }
}

fn lend<'t>(
    rows: impl Iterator<Item = heed::Result<(&'t [u8], &'t [u8])>>,
    mut row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
) -> heed::Result<()> {
    for entry in rows {
        let (key, value) = entry?;
        if row(key, value).is_break() {
            break;
        }
    }
    Ok(())
}
