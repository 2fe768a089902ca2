//! The sizes that a call may not cross.

use std::fmt;

use crate::{Error, Result};

/// A limit on size. [`Database::limit`](crate::Database::limit) gives each one's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Limit {
    /// Bytes in a key: 2,048.
    Key,
    /// Bytes in a value: 256 MiB.
    Value,
    /// Bytes in a table's name: 255.
    TableName,
    /// Tables in a database: 10,000.
    Tables,
    /// Bytes in a transaction or a batch: its keys and values, the keys it has read, and 16 for each
    /// of them. 1 GiB, unless [set](crate::Builder::transaction_limit).
    Transaction,
    /// Bytes of DRAM for the old versions that open snapshots, transactions and iterators need.
    /// 256 MiB, unless [set](crate::Builder::history_limit).
    History,
}

impl Limit {
    /// The value of [`Key`](Self::Key), which no option changes.
    pub const MAX_KEY_LEN: usize = tercet_access::MAX_KEY_LEN;
    /// The value of [`Value`](Self::Value), which no option changes.
    pub const MAX_VALUE_LEN: usize = tercet_access::MAX_VALUE_LEN;
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Key => "bytes in a key",
            Self::Value => "bytes in a value",
            Self::TableName => "bytes in a table name",
            Self::Tables => "tables in a database",
            Self::Transaction => "bytes in a transaction",
            Self::History => "bytes of old versions",
        })
    }
}

/// The values of the limits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) transaction: usize,
    pub(crate) history: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { transaction: 1 << 30, history: 256 << 20 }
    }
}

impl Limits {
    /// What each read and write adds to a transaction's size, besides its key and value.
    pub(crate) const PER_OPERATION: usize = 16;

    #[inline]
    pub(crate) fn max(&self, limit: Limit) -> usize {
        match limit {
            Limit::Key => Limit::MAX_KEY_LEN,
            Limit::Value => Limit::MAX_VALUE_LEN,
            Limit::TableName => 255,
            Limit::Tables => 10_000,
            Limit::Transaction => self.transaction,
            Limit::History => self.history,
        }
    }

    #[inline]
    pub(crate) fn check(&self, limit: Limit, size: usize) -> Result<()> {
        let max = self.max(limit);
        if size <= max { Ok(()) } else { Err(Error::TooLarge { limit, size, max }) }
    }
}
