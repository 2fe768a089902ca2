//! What the workload needs from a store: tables of byte keys and values, and transactions over them.

use std::ops::{ControlFlow, Range};

use crate::Table;

/// A database that has every table of [`Table::ALL`].
pub trait Store: Sync {
    /// The store's errors.
    type Error: std::error::Error + Send + Sync + 'static;
    /// A read-write transaction.
    type Transaction<'a>: Writer<Error = Self::Error>;
    /// A read-only view of all tables at one moment.
    type Snapshot<'a>: Reader<Error = Self::Error>;

    /// Calls `work` in a serializable transaction, and again in a new one for as long as that meets
    /// a conflict. The driver counts each further call as a retry.
    ///
    /// # Errors
    /// If `work` or the commit fails with anything but a conflict.
    fn transact(
        &self,
        work: impl FnMut(&mut Self::Transaction<'_>) -> Result<Verdict, Self::Error>,
    ) -> Result<(), Self::Error>;

    /// Calls `work` with a snapshot that holds all commits so far.
    ///
    /// # Errors
    /// If no snapshot can be taken.
    fn view<T>(&self, work: impl FnOnce(&Self::Snapshot<'_>) -> T) -> Result<T, Self::Error>;

    /// Stores a batch of new rows, in ascending order of their keys. Threads call this side by side,
    /// with ranges of their own. The rows need not be durable before [`settle`](Self::settle).
    ///
    /// # Errors
    /// If they cannot be stored.
    fn load<'r>(
        &self,
        table: Table,
        rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> Result<(), Self::Error>;

    /// Makes all that was loaded durable, and leaves none of that work for a run.
    ///
    /// # Errors
    /// If a write fails.
    fn settle(&self) -> Result<(), Self::Error>;
}

/// How the workload ends a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Make its writes.
    Commit,
    /// Discard them, and do not run it again.
    RollBack,
}

/// The order of a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the lowest key up.
    Forward,
    /// From the highest key down.
    Backward,
}

/// A range of an [ordered](Table::is_ordered) table.
#[derive(Clone, Copy, Debug)]
pub struct Scan<'a> {
    /// The lowest key, included.
    pub low: &'a [u8],
    /// The highest key, included. It is not below `low`.
    pub high: &'a [u8],
    /// The order of the rows.
    pub direction: Direction,
    /// About how many rows will be taken. It is a hint, not a limit.
    pub expected: usize,
}

/// Reads. Rows are lent to callbacks, which may read further rows.
///
/// # Errors
/// Each call fails only as the store does; an absent key is no error.
pub trait Reader {
    /// The store's errors.
    type Error;

    /// Lends the key's value to `found`.
    fn get<T>(
        &self,
        table: Table,
        key: &[u8],
        found: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Self::Error>;

    /// Calls `each` once for each key, in the order given, with its value.
    fn get_many<'k>(
        &self,
        table: Table,
        keys: impl Iterator<Item = &'k [u8]>,
        mut each: impl FnMut(Option<&[u8]>),
    ) -> Result<(), Self::Error> {
        for key in keys {
            if self.get(table, key, |value| each(Some(value)))?.is_none() {
                each(None);
            }
        }
        Ok(())
    }

    /// Lends `row` the keys and values in a range, until it breaks.
    fn scan(
        &self,
        table: Table,
        scan: Scan<'_>,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Self::Error>;

    /// Lends `row` all keys and values of any table, in any order, until it breaks.
    fn scan_all(
        &self,
        table: Table,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Self::Error>;
}

/// Writes. The workload never reads a row that the same transaction has written.
///
/// # Errors
/// Each call fails only as the store does.
pub trait Writer: Reader {
    /// Sets the key's value.
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<(), Self::Error>;

    /// Replaces a value that this transaction has read with one of the same length, which differs
    /// only in the bytes `changed`. A store that cannot write part of a value keeps the default.
    fn patch(
        &mut self,
        table: Table,
        key: &[u8],
        value: &[u8],
        changed: Range<usize>,
    ) -> Result<(), Self::Error> {
        let _ = changed;
        self.put(table, key, value)
    }

    /// Removes the key.
    fn delete(&mut self, table: Table, key: &[u8]) -> Result<(), Self::Error>;
}
