//! Commits of every size that are made to fail, and commits that change pages all over the tables.

use tercet::{Durability, Error, Index, Result, Table, Transaction};

use crate::client::{Client, Run, Shape};

/// The row of each table that takes long values. It sorts after all others.
const LONG_ROW: [u8; 8] = [0xff; 8];

/// What a single client's views may hold. Twice a long value is more.
pub const HISTORY_LIMIT: usize = 64 << 10;

impl Client {
    /// Makes a commit that is refused for a reason of the engine's own, and goes on as if it had not.
    pub fn be_refused(&mut self, run: &Run<'_>, number: usize) -> Result<Durability> {
        let (db, table) = (run.db, self.table(run.db, number)?);
        let (tx, key, len) = (db.begin(), self.key(number), self.len_of_any_class());
        tx.set_durability([Durability::Sync, Durability::Buffered][self.rng.usize(..2)]);
        tx.get(&table, &key)?;
        tx.put(&table, LONG_ROW, self.bytes(len))?;
        let (outcome, is_expected): (_, fn(&Error) -> bool) = match self.rng.u8(..6) {
            0 => {
                let new = self.bytes(len);
                let swapped = table.compare_and_swap(&key, Some(b"nothing so long"), Some(&new))?;
                assert!(swapped.is_err());
                return Ok(Durability::Unlogged);
            }
            1 => {
                let doomed = db.table(&format!("doomed {}", table.name()), table.index())?;
                tx.put(&doomed, LONG_ROW, "")?;
                db.drop_table(doomed.name())?;
                (tx.commit(), |error| matches!(error, Error::NoSuchTable(_) | Error::Conflict))
            }
            2 if run.is_alone => {
                (0..2).try_for_each(|_| self.interfere(run, &table, number, &LONG_ROW, 70_000))?;
                (tx.commit(), |error| matches!(error, Error::SnapshotTooOld { .. }))
            }
            _ => {
                self.interfere(run, &table, number, &key, 8)?;
                (tx.commit(), |error| {
                    matches!(error, Error::Conflict | Error::SnapshotTooOld { .. })
                })
            }
        };
        match outcome.unwrap_err() {
            error if is_expected(&error) => Ok(Durability::Unlogged),
            error => Err(error),
        }
    }

    /// Makes a commit of its own, before the one that the client has begun.
    fn interfere(
        &mut self,
        run: &Run<'_>,
        table: &Table,
        number: usize,
        key: &[u8],
        len: usize,
    ) -> Result<()> {
        self.put_value(table, number, key, len)?;
        run.promise(run.default_durability).inspect(|&loss| self.model.acknowledge(loss));
        self.model.begin_commit();
        Ok(())
    }

    /// Replaces or deletes the long row, with any bad read of this run aimed into the commit.
    pub fn change_long_row(&mut self, run: &Run<'_>, table: &Table, number: usize) -> Result<()> {
        let old_len = self.model.get(number, &LONG_ROW).map_or(0, Vec::len);
        if let Some(fault) = run.fault.filter(|fault| fault.can_be_aimed()) {
            fault.strike_within(run.fs, 4, &mut self.rng);
        }
        match self.rng.u8(..4) {
            0 => {
                self.model.set(number, Some(&LONG_ROW), None);
                table.delete(LONG_ROW)
            }
            1 if old_len > 0 => {
                let bytes = self.bytes(old_len);
                self.model.set(number, Some(&LONG_ROW), Some(bytes.clone()));
                table.patch(LONG_ROW, 0, bytes).map(drop)
            }
            _ => {
                let len = self.len_of_any_class();
                self.put_value(table, number, &LONG_ROW, len)
            }
        }
    }

    fn put_value(&mut self, table: &Table, number: usize, key: &[u8], len: usize) -> Result<()> {
        let value = self.bytes(len);
        self.model.set(number, Some(key), Some(value.clone()));
        table.put(key, value)
    }

    /// A length for a record that shares a unit of the log, takes several, or goes to a file of its own.
    fn len_of_any_class(&mut self) -> usize {
        let (least, most) =
            [(0, 100), (100, 33_000), (33_000, 65_000), (66_000, 270_000)][self.rng.usize(..4)];
        self.rng.usize(least..most)
    }

    /// Puts rows all over one table, or deletes rows all over all tables.
    pub fn scatter(
        &mut self,
        run: &Run<'_>,
        tx: &Transaction,
        number: usize,
        deletes: bool,
    ) -> Result<()> {
        if deletes {
            let stride = self.rng.usize(2..12);
            for number in
                (0..Index::ALL.len()).filter(|&it| self.model.has_table(it)).collect::<Vec<_>>()
            {
                let table = self.table(run.db, number)?;
                let keys: Vec<_> =
                    self.model.keys(number, b"", None).step_by(stride).take(500).collect();
                for key in keys.into_iter().chain([self.key(number)]) {
                    self.model.set(number, Some(&key), None);
                    tx.delete(&table, key)?;
                }
            }
            return Ok(());
        }
        let table = self.table(run.db, number)?;
        let (rows, len) = match (self.shape, self.rng.u8(..4)) {
            (Shape::Dense(_), _) | (_, 0) => (1500, 8),
            (_, 1) => (300, 1500),
            (_, 2) => (200, 5000),
            _ => (80, 9000),
        };
        for _ in 0..self.rng.usize(1..rows) {
            let (key, value) = (self.key(number), self.bytes(len));
            self.model.set(number, Some(&key), Some(value.clone()));
            tx.put(&table, key, value)?;
        }
        Ok(())
    }
}
