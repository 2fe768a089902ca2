//! One thread's random work, on a table of each index that is its own, and on a ledger that all share.

use std::collections::BTreeMap;

use fastrand::Rng;
use tercet::{Database, Durability, Error, Index, Result, Table, Transaction};
use tercet_device::FileSystem;
use tercet_device::sim::SimFileSystem;

use crate::faults::Fault;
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
    pub number: usize,
    pub shape: Shape,
    pub rng: Rng,
    pub model: Model,
    /// The last ledger entry of this client's that must outlast a power cut.
    safe_entry: u64,
    /// Whether the call under way is one that a full disk must not refuse.
    needs_no_room: bool,
}

/// An open database, as a client sees it.
pub struct Run<'a> {
    pub db: &'a Database,
    pub fs: &'a SimFileSystem,
    pub default_durability: Durability,
    pub is_dax: bool,
    pub is_alone: bool,
    pub fault: Option<Fault>,
}

impl Run<'_> {
    /// The worst that a commit which has just returned must outlast; none if it returned too late.
    pub fn promise(&self, durability: Durability) -> Option<Loss> {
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
        Self { number, shape, rng, model: Model::default(), safe_entry: 0, needs_no_room: false }
    }

    /// Does one thing. After an error, the caller must have that [noted](Self::note_failure).
    pub fn act(&mut self, run: &Run<'_>) -> Result<()> {
        let number = self.rng.usize(..Index::ALL.len());
        let durability = match self.rng.u8(..60) {
            0 => Durability::Unlogged,
            1..6 => Durability::Sync,
            6..12 => Durability::Buffered,
            _ => run.default_durability,
        };
        self.model.begin_commit();
        let choice = match (run.fault, self.rng.u8(..16)) {
            (Some(Fault::FullDisk), 0) => self.rng.u32(980..984),
            (Some(fault), 0..3) if fault.can_be_aimed() => 950,
            _ => self.rng.u32(..2000),
        };
        self.needs_no_room = self.model.has_table(number) && matches!(choice, 0..30 | 980);
        let promised = match choice {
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
            200..600 => self.transact(run, durability, |client, tx| client.write_few(run, tx)),
            600..900 => self.read(run.db, number).map(|()| Durability::Unlogged),
            900..950 => self.be_refused(run, number),
            950..980 => {
                let table = self.table(run.db, number)?.with_durability(durability);
                self.change_long_row(run, &table, number).map(|()| durability)
            }
            980..984 => self.transact(run, durability, |client, tx| {
                client.scatter(run, tx, number, choice == 980)
            }),
            _ => {
                let table = self.table(run.db, number)?.with_durability(durability);
                self.write(&table, number).map(|()| durability)
            }
        };
        run.promise(promised?).inspect(|&loss| self.model.acknowledge(loss));
        Ok(())
    }

    /// Holds a failed call to the promise: it has not happened, unless it says that it has stopped the
    /// database. Reads must give the right value, or an error that the run's fault explains. Tells
    /// whether writing goes on.
    pub fn note_failure(&mut self, run: &Run<'_>, error: &Error) -> bool {
        let is_explained = |error: &Error| run.fault.is_some_and(|it| it.explains(run.fs, error));
        assert!(is_explained(error), "with the fault {:?}: {error}", run.fault);
        // Another client's backup or compaction can hold all the room that is kept for deleting.
        let must_work = run.fault == Some(Fault::FullDisk) && self.needs_no_room && run.is_alone;
        assert!(!must_work, "a full disk has refused a delete or a checkpoint: {error}");
        let (is_in_doubt, has_returned) = (matches!(error, Error::Stopped(_)), !run.fs.crashed());
        if !is_in_doubt {
            self.model.abort();
            // Nothing is in doubt.
            self.model.begin_commit();
        }

        let mut has_stopped = is_in_doubt;
        for (turn, number) in (0..Index::ALL.len()).cycle().take(35).enumerate() {
            let failed = self.model.last_aborted(number).filter(|_| turn < 2 * Index::ALL.len());
            let key = failed.unwrap_or_else(|| self.key(number));
            match self.table(run.db, number).and_then(|table| table.get(&key)) {
                Ok(value) => {
                    let is_right = self.model.may_have(number, &key, value.as_ref());
                    assert!(is_right, "a read is wrong after: {error}");
                }
                Err(Error::NoSuchTable(_)) => assert!(is_in_doubt || !self.model.has_table(number)),
                Err(error) => assert!(is_explained(&error), "a read after a failure: {error}"),
            }
        }
        if let Some(table) = run.db.tables().unwrap().first() {
            let swapped = table.compare_and_swap([1; 8], Some(b"nothing so long"), None);
            has_stopped |= matches!(swapped, Err(Error::Stopped(_)));
            assert!(!is_in_doubt || swapped.is_err(), "writing goes on after: {error}");
        }
        assert!(
            !has_stopped || run.fault != Some(Fault::FullDisk),
            "a full disk has stopped writing"
        );
        // To the survivor of a crash in its middle, the call has not failed.
        if !is_in_doubt && !has_returned {
            self.model.redo();
        }
        !has_stopped
    }

    /// On a disk that is still full, deletes a few rows of each table.
    pub fn delete_some(&mut self, db: &Database) {
        for number in 0..Index::ALL.len() {
            let keys: Vec<_> = self.model.keys(number, b"", None).step_by(9).take(8).collect();
            for key in keys {
                self.model.begin_commit();
                self.model.set(number, Some(&key), None);
                let deleted = self.table(db, number).and_then(|table| table.delete(key));
                assert!(deleted.is_ok(), "a full disk has refused a delete: {deleted:?}");
            }
        }
        db.checkpoint().unwrap();
        self.model.acknowledge(Loss::Power);
    }

    /// The database was closed without an error, so it has all that succeeded.
    pub fn note_closed(&mut self) {
        self.model.acknowledge(Loss::Power);
    }

    /// Compares the reopened database with the model.
    pub fn verify(&mut self, db: &Database, loss: Loss) {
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

    pub fn table(&self, db: &Database, number: usize) -> Result<Table> {
        db.open_table(&self.name(number))
    }

    fn tables(&self, db: &Database) -> Vec<Option<Table>> {
        (0..Index::ALL.len()).map(|number| self.table(db, number).ok()).collect()
    }

    fn read(&mut self, db: &Database, number: usize) -> Result<()> {
        let keys: Vec<_> = (0..self.rng.usize(1..12)).map(|_| self.key(number)).collect();
        let values = self.table(db, number)?.get_many(&keys)?;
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
                self.needs_no_room = true;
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

    fn write_few(&mut self, run: &Run<'_>, tx: &Transaction) -> Result<()> {
        let numbers: Vec<_> =
            (0..Index::ALL.len()).filter(|&number| self.model.has_table(number)).collect();
        for _ in 0..self.rng.usize(1..8) {
            let number = numbers[self.rng.usize(..numbers.len())];
            self.write_in(tx, &self.table(run.db, number)?, number)?;
        }
        Ok(())
    }

    /// Gives the durability that the transaction has promised, which is none if it was aborted.
    fn transact(
        &mut self,
        run: &Run<'_>,
        durability: Durability,
        write: impl FnOnce(&mut Self, &Transaction) -> Result<()>,
    ) -> Result<Durability> {
        let tx = run.db.begin();
        tx.set_durability(durability);
        write(self, &tx)?;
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

    pub fn key(&mut self, number: usize) -> Vec<u8> {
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

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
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
