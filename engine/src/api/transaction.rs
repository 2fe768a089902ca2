//! Optimistic transactions: read a view, buffer the writes, and commit if nothing read has changed.

use std::fmt;
use std::time::{Duration, Instant};

use tercet_access::Part;
use tercet_device::sync::Mutex;

use crate::api::engine::Engine;
use crate::api::iter::Source;
use crate::api::snapshot::reading_calls;
use crate::api::view::{View, copy_part};
use crate::catalog::TableVersion;
use crate::catalog::keys::{RankedKey, RankedRange};
use crate::commit::Condition;
use crate::model::limits::Limits;
use crate::model::record::Action;
use crate::model::scratch::Scratch;
use crate::mvcc::{ReadSet, WriteSet};
use crate::{Database, Durability, Error, KeyRange, Limit, Result, Table};

/// The conflicts after which a transaction is given priority, and after which it is given up.
const LOSSES_BEFORE_PRIORITY: u32 = 3;
const MAX_LOSSES: u32 = 64;

/// How often a transaction is run again because the writes of others have made its view expire.
const MAX_EXPIRIES: u32 = 3;

/// The least time that priority lasts for.
const MIN_PRIORITY: Duration = Duration::from_millis(20);

/// A serializable transaction, from [`Database::transact`] or [`Database::begin`].
///
/// It reads all tables as they were when it began, with its own writes on top. Nobody else sees
/// those until it commits, and it holds no lock meanwhile. Dropping it aborts it.
///
/// # Errors
/// A call fails as one on a [`Table`] or a [`Snapshot`](crate::Snapshot) does, and if it would take
/// the transaction past [`Limit::Transaction`]. The transaction is unchanged then, and can go on.
pub struct Transaction {
    pub(crate) view: View,
    pub(crate) work: Mutex<Work>,
}

/// What a transaction has done so far.
pub(crate) struct Work {
    pub(crate) reads: Scratch<ReadSet>,
    pub(crate) writes: Scratch<WriteSet>,
    /// As [`Limit::Transaction`] counts it.
    size: usize,
    /// The strongest among the handles that have been written through.
    durability: Durability,
    chosen_durability: Option<Durability>,
}

impl Work {
    /// The writes, for adding one through `table`.
    fn writes_through(&mut self, table: &Table) -> &mut WriteSet {
        self.durability = self.durability.or_stronger(table.durability);
        &mut self.writes
    }

    /// Counts one more operation, on this many bytes.
    pub(crate) fn grow(&mut self, limits: &Limits, bytes: usize) -> Result<()> {
        let size = self.size + bytes + Limits::PER_OPERATION;
        limits.check(Limit::Transaction, size).map(|()| self.size = size)
    }
}

impl Transaction {
    pub(crate) fn new(db: &Database) -> Self {
        let work = Work {
            reads: Scratch::take(),
            writes: Scratch::take(),
            size: 0,
            durability: Durability::Unlogged,
            chosen_durability: None,
        };
        Self { view: View::new(db), work: Mutex::new(work) }
    }

    reading_calls!();

    /// Sets the key's value.
    pub fn put(&self, table: &Table, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(table, key.as_ref(), Some(value.as_ref()))
    }

    /// Removes the key, if it is there.
    pub fn delete(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(table, key.as_ref(), None)
    }

    /// Overwrites `bytes` at `offset` of the key's value, and tells whether the key was there. This
    /// reads the key.
    ///
    /// # Errors
    /// [`Error::PatchPastEnd`] if the value ends before the patch does.
    pub fn patch(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
        offset: usize,
        bytes: impl AsRef<[u8]>,
    ) -> Result<bool> {
        let (key, bytes) = (key.as_ref(), bytes.as_ref());
        self.view.with_table(table, |engine, open| {
            table.check(Action::Patch { key, offset, bytes })?;
            let (key, work, end) =
                (RankedKey::new(open, key), &mut *self.work.lock(), offset + bytes.len());
            let mut stored = <Scratch>::take();
            let own = work.writes.get(open.id, &key).map(|value| value.map(<[u8]>::len));
            let len = own.map_or_else(
                || self.read_stored(engine, open, work, &key, Part::ALL, &mut stored),
                Ok,
            )?;
            let Some(value_len) = len else { return Ok(false) };
            if end > value_len {
                return Err(Error::PatchPastEnd { end, value_len });
            }
            if own.is_some() {
                work.writes_through(table).patch(open, &key, offset, bytes);
            } else {
                work.grow(self.limits(), key.bytes.len() + value_len)?;
                work.writes_through(table).patch_stored(open, key, &stored, offset, bytes);
            }
            Ok(true)
        })
    }

    /// Removes all keys in `range`, as [`Table::delete_range`] does.
    pub fn delete_range(&self, table: &Table, range: impl KeyRange) -> Result<()> {
        self.view.with_table(table, |_, open| {
            let (span, mut work) = (RankedRange::of(open, &range)?, self.work.lock());
            work.grow(self.limits(), span.size())?;
            work.writes_through(table).delete_span(open, span);
            Ok(())
        })
    }

    /// Sets what the commit survives. By default that is the most that any [handle](Table::with_durability)
    /// promises which the transaction writes through.
    pub fn set_durability(&self, durability: Durability) {
        if !self.view.db.0.is_inherited() {
            self.work.lock().chosen_durability = Some(durability);
        }
    }

    /// Makes all the writes, at once. A transaction that has only read always succeeds.
    ///
    /// # Errors
    /// [`Error::Conflict`] if another commit has changed a key or a range that this one has read.
    /// Also as a write on a [`Table`].
    pub fn commit(mut self) -> Result<()> {
        let work = self.work.get_mut();
        if work.writes.is_empty() {
            return self.view.db.0.check_not_inherited();
        }
        self.view.db.0.with_engine(|engine| {
            let condition = Condition::Unchanged(&self.view.point, &work.reads);
            engine.committer.commit(
                &work.writes.to_writes(&engine.catalog.tables())?,
                work.chosen_durability.unwrap_or(work.durability),
                condition,
            )
        })?;
        self.view.ended = true;
        Ok(())
    }

    /// Whether an iterator that saw this version of the writes must fetch again. In a forked child
    /// it must, and then meets the error.
    #[inline]
    pub(crate) fn has_written_since(&self, version: u64) -> bool {
        self.view.db.0.is_inherited() || self.work.lock().writes.version != version
    }

    fn read(&self, table: &Table, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<bool> {
        self.view.with_table(table, |engine, open| {
            table.index().check_key(key)?;
            let (key, work) = (RankedKey::new(open, key), &mut *self.work.lock());
            let found = match work.writes.get(open.id, &key) {
                Some(own) => copy_part(own, part, out),
                None => self.read_stored(engine, open, work, &key, part, out)?,
            };
            Ok(found.is_some())
        })
    }

    /// Takes what the view has for a key as read, unless the transaction has written the key.
    fn adopt(&self, table: &Table, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        self.view.with_table(table, |_, open| {
            let (key, work) = (RankedKey::new(open, key), &mut *self.work.lock());
            if work.writes.get(open.id, &key).is_some() {
                return Ok(false);
            }
            work.grow(self.limits(), key.bytes.len())?;
            work.reads.add_key(open, &key, Some(value));
            Ok(true)
        })
    }

    /// Reads a key that the transaction has not written, and remembers that it did.
    fn read_stored(
        &self,
        engine: &Engine,
        table: &TableVersion,
        work: &mut Work,
        key: &RankedKey,
        part: Part,
        out: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        if let Some(value) = work.reads.value_of(table.id, &key.bytes) {
            return engine
                .history
                .check_alive(&self.view.point)
                .map(|()| copy_part(value, part, out));
        }
        work.grow(self.limits(), key.bytes.len())?;
        let found = self.view.get(engine, table, &key.bytes, part, out);
        let whole = found.as_ref().ok().filter(|len| len.is_none_or(|len| len == out.len()));
        work.reads.add_key(table, key, whole.map(|len| len.map(|_| &out[..])));
        found
    }

    fn write(&self, table: &Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.view.with_table(table, |_, open| {
            table
                .check(value.map_or(Action::Delete { key }, |value| Action::Put { key, value }))?;
            let mut work = self.work.lock();
            work.grow(self.limits(), key.len() + value.map_or(0, <[u8]>::len))?;
            work.writes_through(table).put(open, RankedKey::new(open, key), value);
            Ok(())
        })
    }

    fn source(&self) -> Source<'_> {
        Source::Transaction(self)
    }

    fn limits(&self) -> &Limits {
        &self.view.db.0.limits
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

/// Runs `work` in one transaction after another, until one commits.
pub(crate) fn run<T, E: From<Error>>(
    db: &Database,
    mut work: impl FnMut(&Transaction) -> Result<T, E>,
) -> Result<T, E> {
    let (mut longest, mut expiries) = (Duration::ZERO, 0..MAX_EXPIRIES);
    for losses in 0..MAX_LOSSES {
        let priority = (losses >= LOSSES_BEFORE_PRIORITY)
            .then(|| db.0.priority.claim((longest * 4).max(MIN_PRIORITY * losses)));
        // Most transactions never lose, and need not look at the clock.
        let start = (losses > 0).then(Instant::now);
        let transaction = Transaction::new(db);
        let time = transaction.view.point.time;
        let mut may_outlast_expiry =
            || db.0.history.has_expired_by_others(time) && expiries.next().is_some();
        let value = work(&transaction);
        if db.0.is_inherited() {
            // Giving it up takes a lock, which another thread may have held when `work` forked.
            std::mem::forget(priority);
        }
        let value = match value {
            Err(_) if !db.0.is_inherited() && may_outlast_expiry() => continue,
            value => value?,
        };
        longest = longest.max(start.map_or(Duration::ZERO, |start| start.elapsed()));
        match transaction.commit() {
            Err(Error::Conflict) => {}
            Err(Error::SnapshotTooOld { .. }) if may_outlast_expiry() => {}
            outcome => return outcome.map(|()| value).map_err(E::from),
        }
    }
    Err(Error::Conflict.into())
}
