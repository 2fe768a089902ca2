//! What can go wrong. Each message is one line.

use std::io;

use crate::Table;

/// Why a phase or a transaction failed, on a store whose errors are `E`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error<E> {
    /// The store failed.
    #[error(transparent)]
    Store(#[from] E),
    /// Nothing has been loaded.
    #[error("the database holds no TPC-C data; load it first")]
    NotLoaded,
    /// A load began and did not end.
    #[error("the TPC-C load of this database did not finish; load again, into an empty database")]
    Unfinished,
    /// A load found rows in this table.
    #[error("table {0} already holds data; load into an empty database")]
    NotEmpty(Table),
    /// The data has a layout other than this version's.
    #[error("table {} is not from this version; load into an empty database", Table::Manifest)]
    Foreign,
    /// A row that must exist does not.
    #[error("table {table} has no row for {key}")]
    #[non_exhaustive]
    Missing {
        /// The table.
        table: Table,
        /// The row's key, in words.
        key: String,
    },
    /// A key or a value has the wrong length.
    #[error("table {table} holds a key or value of {found} bytes, where {expected} belong")]
    #[non_exhaustive]
    Malformed {
        /// The table.
        table: Table,
        /// The length in the store.
        found: usize,
        /// The length in the schema.
        expected: usize,
    },
    /// All ids of this kind have been given out.
    #[error("the {0} are used up; load again, into an empty database")]
    UsedUp(&'static str),
    /// [`Control::stop`](crate::Control::stop) ended a load or a check.
    #[error("stopped before the end")]
    Stopped,
    /// The system refused a thread.
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

/// A setting is outside its limits.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("{setting} must be from 1 to {max}, not {value}")]
pub struct OutOfRange {
    setting: &'static str,
    value: u32,
    max: u32,
}

impl OutOfRange {
    pub(crate) fn check(setting: &'static str, value: u32, max: u32) -> Result<u32, Self> {
        if (1..=max).contains(&value) { Ok(value) } else { Err(Self { setting, value, max }) }
    }
}
