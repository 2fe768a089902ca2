//! One thread's random work, on a table of each index that is its own, and on a ledger that all share.

use std::collections::BTreeMap;

use fastrand::Rng;
use tercet::{Database, Durability, Error, Index, Result, Table, Transaction};
use tercet_device::FileSystem;
use tercet_device::sim::SimFileSystem;

use crate::model::{Loss, Model};

/// The ledger keeps this many entries. Each depends on the one before, whoever wrote that.
const LEDGER_LEN: u64 = 8;

/// What the rows are like.
#[derive(Clone, Copy)]
pub enum Shape {
    /// Values of all sizes under this many keys: overflow pages, payload collection, spills.
    Mixed(u64),
    /// Records of 16 bytes under this many keys, written in batches: splits and migrations.
    Dense(u64),
}

pub struct Client {
    number: usize,
    shape: Shape,
    rng: Rng,
    model: Model,
    /// The last ledger entry of this client's that must outlast a power cut.
    safe_entry: u64,
    /// Whether the last call failed.
    has_failed: bool,
}

/// An open database, as a client sees it.
pub struct Run<'a> {
    pub db: &'a Database,
    pub fs: &'a SimFileSystem,
    pub default_durability: Durability,
    pub is_dax: bool,
    pub is_alone: bool,
}

impl Run<'_> {
    /// The worst that a commit which has just returned must outlast; none if it returned too late.
    fn promise(&self, durability: Durability) -> Option<Loss> {
        let loss = match durability {
            Durability::Unlogged => Loss::Nothing,
            Durability::Buffered if !self.is_dax => Loss::Process,
            _ => Loss::Power,
        };
        (!self.fs.crashed()).then_some(loss)
    }
}

impl Client {
    pub fn new(number: usize, shape: Shape, rng: Rng) -> Self {
        Self { number, shape, rng, model: Model::default(), safe_entry: 0, has_failed: false }
    }

    /// Does one thing. After an error, that may or may not have happened.
    pub fn act(&mut self, run: &Run<'_>) -> Result<()> {
        let number = self.rng.usize(..Index::ALL.len());
        let durability = match self.rng.u8(..60) {
            0 => Durability::Unlogged,
            1..6 => Durability::Sync,
            6..12 => Durability::Buffered,
            _ => run.default_durability,
        };
        self.model.begin_commit();
        let promised = match self.rng.u32(..2000) {
            _ if !self.model.has_table(number) => {
                self.model.set(number, None, Some(Vec::new()));
                run.db.table(&self.name(number), Index::ALL[number]).map(|_| run.default_durability)
            }
            0 => {
                self.delete_range(number, b"", None);
                self.model.set(number, None, None);
                run.db.drop_table(&self.name(number)).map(|_| run.default_durability)
            }
            1..15 => run.db.checkpoint().map(|()| Durability::Sync),
            15..30 => run.db.flush().map(|()| Durability::Sync),
            30..33 => run.db.compact().map(|()| Durability::Sync),
            33..36 => self.back_up(run).map(|()| Durability::Sync),
            36..200 => self.add_to_ledger(run, durability).map(|()| durability),
            200..600 => self.transact(run, durability),
            600..900 => self.read(run.db, number).map(|()| Durability::Unlogged),
            _ => {
                let table = run.db.open_table(&self.name(number))?.with_durability(durability);
                self.write(&table, number).map(|()| durability)
            }
        };
        run.promise(promised?).inspect(|&loss| self.model.acknowledge(loss));
        Ok(())
    }

    /// After a failed call, reads must give the right value, or an error that `is_excused`.
    pub fn read_after_failure(&mut self, db: &Database, is_excused: impl Fn(&Error) -> bool) {
        self.has_failed = true;
        for number in (0..Index::ALL.len()).cycle().take(30) {
            let key = self.key(number);
            match db.open_table(&self.name(number)).and_then(|table| table.get(&key)) {
                Ok(value) => {
                    assert!(self.model.may_have(number, &key, value.as_ref()), "a read is wrong")
                }
                Err(error) => assert!(is_excused(&error), "a read after a failure: {error}"),
            }
        }
    }

    /// The database was closed without an error, so it has all that succeeded and nothing else.
    pub fn note_closed(&mut self) {
        if self.has_failed {
            self.model.abort();
        }
        self.model.acknowledge(Loss::Power);
    }

    /// Compares the reopened database with the model.
    pub fn verify(&mut self, db: &Database, loss: Loss) {
        self.has_failed = false;
        self.model.recover(&self.tables(db), loss);

        let ledger = db.open_table("ledger").into_iter().flat_map(|ledger| ledger.iter());
        let entries: Vec<_> = ledger.map(|row| entry_number(&row.unwrap().0)).collect();
        let last = entries.last().copied().unwrap_or(0);
        assert!(
            entries.iter().copied().eq(last.saturating_sub(LEDGER_LEN) + 1..=last),
            "the ledger has a gap: {entries:?}"
        );
        assert!(last >= self.safe_entry, "the safe ledger entry {} is lost", self.safe_entry);
    }

    fn add_to_ledger(&mut self, run: &Run<'_>, durability: Durability) -> Result<()> {
        let ledger = run.db.table("ledger", Index::BTree)?;
        let entry = run.db.transact(|tx| {
            tx.set_durability(durability);
            let entry =
                1 + tx.iter(&ledger).next_row_back()?.map_or(0, |(key, _)| entry_number(key));
            tx.delete(&ledger, entry.saturating_sub(LEDGER_LEN).to_be_bytes())?;
            tx.put(&ledger, entry.to_be_bytes(), "").map(|()| entry)
        })?;
        if run.promise(durability) == Some(Loss::Power) {
            self.safe_entry = entry;
        }
        Ok(())
    }

    /// A backup must have all of this client's commits, and outlast a power cut right after it.
    fn back_up(&mut self, run: &Run<'_>) -> Result<()> {
        let dir = format!("/mnt/backup-{:x}", self.rng.u64(..));
        run.db.backup(&dir)?;
        let survivor = run.fs.crash();
        survivor.set_capacity(None);
        let backup =
            Database::builder().dram(2 << 20).simulated(&survivor, false).open(&dir).unwrap();
        self.model.assert_equals(&self.tables(&backup));
        assert!(backup.check().unwrap().is_ok());
        let dir = std::path::Path::new(&dir);
        // A planned fault may fall on a removal, and then leaves a file that nothing uses.
        run.fs.list(dir).unwrap().iter().for_each(|name| drop(run.fs.remove(&dir.join(name))));
        Ok(())
    }

    fn tables(&self, db: &Database) -> Vec<Option<Table>> {
        (0..Index::ALL.len()).map(|number| db.open_table(&self.name(number)).ok()).collect()
    }

    fn read(&mut self, db: &Database, number: usize) -> Result<()> {
        let keys: Vec<_> = (0..self.rng.usize(1..12)).map(|_| self.key(number)).collect();
        let values = db.open_table(&self.name(number))?.get_many(&keys)?;
        assert!(
            values
                .iter()
                .map(Option::as_ref)
                .eq(keys.iter().map(|key| self.model.get(number, key))),
            "a read is wrong"
        );
        Ok(())
    }

    fn write(&mut self, table: &Table, number: usize) -> Result<()> {
        let (key, Shape::Mixed(keys) | Shape::Dense(keys)) = (self.key(number), self.shape);
        match (self.rng.u8(..10), self.shape) {
            // A large start, so that pages move through all tiers for most of a life.
            _ if self.model.keys(number, b"", None).next().is_none() => {
                let rows: BTreeMap<_, _> = (0..keys / 2).map(|_| self.put(number)).collect();
                if self.rng.bool() {
                    return table.put_many(rows);
                }
                let mut load = table.bulk_load()?;
                rows.iter().try_for_each(|(key, value)| load.push(key, value))?;
                load.finish()
            }
            (0, _) => {
                self.model.set(number, Some(&key), None);
                table.delete(key)
            }
            (1..5, _) if self.model.get(number, &key).is_some() => {
                let (offset, bytes) = self.patch(number, &key);
                table.patch(key, offset, bytes).map(drop)
            }
            (5..8, Shape::Dense(_)) | (5, _) => {
                let count = if matches!(self.shape, Shape::Dense(_)) { 200 } else { 12 };
                table.put_many(
                    (0..self.rng.usize(1..count)).map(|_| self.put(number)).collect::<Vec<_>>(),
                )
            }
            _ => {
                let (key, value) = self.put(number);
                table.put(key, value)
            }
        }
    }

    /// Gives the durability that the transaction has promised, which is none if it was aborted.
    fn transact(&mut self, run: &Run<'_>, durability: Durability) -> Result<Durability> {
        let (db, tx) = (run.db, run.db.begin());
        tx.set_durability(durability);
        let numbers: Vec<_> =
            (0..Index::ALL.len()).filter(|&number| self.model.has_table(number)).collect();
        for _ in 0..self.rng.usize(1..8) {
            let number = numbers[self.rng.usize(..numbers.len())];
            self.write_in(&tx, &db.open_table(&self.name(number))?, number)?;
        }
        if self.rng.u8(..10) == 0 {
            self.model.abort();
            return Ok(Durability::Unlogged);
        }
        match tx.commit() {
            // Another client has compacted the tables.
            Err(Error::Conflict) if !run.is_alone => {
                self.model.abort();
                Ok(Durability::Unlogged)
            }
            outcome => outcome.map(|()| durability),
        }
    }

    fn write_in(&mut self, tx: &Transaction, table: &Table, number: usize) -> Result<()> {
        let key = self.key(number);
        match self.rng.u8(..50) {
            0 if table.index().is_ordered() => {
                let end = (entry_number(&key[..8]) + self.rng.u64(1..80)).to_be_bytes();
                self.delete_range(number, &key, Some(&end));
                tx.delete_range(table, &key[..]..&end[..])
            }
            1..8 => {
                self.model.set(number, Some(&key), None);
                tx.delete(table, key)
            }
            8..25 if self.model.get(number, &key).is_some() => {
                let (offset, bytes) = self.patch(number, &key);
                tx.patch(table, key, offset, bytes).map(drop)
            }
            _ => {
                let (key, value) = self.put(number);
                tx.put(table, key, value)
            }
        }
    }

    fn delete_range(&mut self, number: usize, from: &[u8], to: Option<&[u8]>) {
        let keys: Vec<_> = self.model.keys(number, from, to).collect();
        keys.iter().for_each(|key| self.model.set(number, Some(key), None));
    }

    /// Puts a random row into the model, and gives it.
    fn put(&mut self, number: usize) -> (Vec<u8>, Vec<u8>) {
        let len = match (self.shape, self.rng.u32(..600)) {
            (Shape::Dense(_), _) => 8,
            (_, 0) => self.rng.usize(..150_000),
            (_, 1..100) => self.rng.usize(..=8),
            _ => self.rng.usize(..2500),
        };
        let (key, value) = (self.key(number), self.bytes(len));
        self.model.set(number, Some(&key), Some(value.clone()));
        (key, value)
    }

    /// Patches a row of the model, and gives the patch.
    fn patch(&mut self, number: usize, key: &[u8]) -> (usize, Vec<u8>) {
        let mut value = self.model.get(number, key).unwrap().clone();
        let len = self.rng.usize(..=value.len().min(100));
        let (offset, bytes) = (self.rng.usize(..=value.len() - len), self.bytes(len));
        value[offset..][..len].copy_from_slice(&bytes);
        self.model.set(number, Some(key), Some(value));
        (offset, bytes)
    }

    fn key(&mut self, number: usize) -> Vec<u8> {
        let (Shape::Mixed(keys) | Shape::Dense(keys)) = self.shape;
        // A few hot keys make their pages change again and again.
        let among = if self.rng.u8(..5) == 0 { 40 } else { keys };
        let mut key = self.rng.u64(..among).to_be_bytes().to_vec();
        if matches!(self.shape, Shape::Mixed(_))
            && key[7].is_multiple_of(3)
            && Index::ALL[number].key_lens().contains(&30)
        {
            key.resize(30, b'k');
        }
        key
    }

    fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill(&mut bytes);
        bytes
    }

    fn name(&self, number: usize) -> String {
        format!("{} {}", self.number, Index::ALL[number])
    }
}

fn entry_number(key: &[u8]) -> u64 {
    u64::from_be_bytes(key.try_into().unwrap())
}
