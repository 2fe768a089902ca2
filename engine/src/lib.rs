//! An embedded storage engine that spreads its pages over DRAM, persistent memory and NVMe, with
//! serializable, crash-safe transactions. It needs Linux, and no persistent memory.
//!
//! ```
//! use tercet::{Database, Index};
//!
//! # let dir = tempfile::tempdir()?;
//! let db = Database::open(dir.path())?;
//! let users = db.table("users", Index::BTree)?;
//! let years = db.table("years", Index::Plush)?;
//!
//! users.put("ada", "1815")?;
//! db.transact(|tx| {
//!     let born = tx.get(&users, "ada")?.unwrap_or_default();
//!     tx.put(&years, born, "ada")
//! })?;
//!
//! for row in users.range("a".."n") {
//!     let (name, born) = row?;
//!     assert_eq!(years.get(born)?, Some(name));
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Start at [`Database`], at [`Builder`] for the options, and at [`typed`] for keys and values that are not
//! bytes. The feature `serde` adds values of types that serde knows.

#![forbid(unsafe_code)]

// The layers, from the bottom up: model, catalog, wal, mvcc, checkpoint, commit, recovery, upkeep, api.
// Each imports only from those before it. To follow a write, start at `commit`; for a read, at `api::view`.
mod api;
mod catalog;
mod checkpoint;
mod commit;
mod model;
mod mvcc;
mod recovery;
mod upkeep;
mod wal;

pub use api::bulk_load::BulkLoad;
pub use api::database::Database;
pub use api::iter::Iter;
pub use api::options::{Builder, Io, PmemMode};
pub use api::snapshot::Snapshot;
pub use api::stats::{Space, Stats, Survives, TableStats};
pub use api::table::Table;
pub use api::transaction::Transaction;
pub use api::typed;
pub use catalog::keys::{KeyRange, prefix_range};
pub use model::durability::Durability;
pub use model::error::{Error, Mismatch, Result};
pub use model::index::Index;
pub use model::limits::Limit;
pub use tercet_bufmgr::{Counter, Counters};
pub use upkeep::check::{BrokenTable, CheckReport};

/// Runs the README's example as a test.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

/// Runs the examples of the embedding guide as tests.
#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct Embedding;
