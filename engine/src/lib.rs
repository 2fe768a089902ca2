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

mod background;
mod backup;
mod bulk_load;
mod catalog;
mod check;
mod checkpoint;
mod commit;
mod compact;
mod crew;
mod database;
mod engine;
mod error;
mod files;
mod history;
mod index;
mod limits;
mod log;
mod names;
mod open;
mod options;
mod pmem_choice;
mod record;
mod recovery;
mod scan;
mod scratch;
mod snapshot;
mod span;
mod stats;
mod table;
mod time;
mod transaction;
pub mod typed;
mod unlogged;
mod vacuum;
mod view;

pub use bulk_load::BulkLoad;
pub use check::{BrokenTable, CheckReport};
pub use database::Database;
pub use error::{Error, Mismatch, Result};
pub use index::Index;
pub use limits::Limit;
pub use options::{Builder, Durability, Io, PmemMode};
pub use scan::Iter;
pub use snapshot::Snapshot;
pub use span::{KeyRange, prefix_range};
pub use stats::{Space, Stats, Survives, TableStats};
pub use table::Table;
pub use tercet_bufmgr::{Counter, Counters};
pub use transaction::Transaction;

/// Runs the README's example as a test.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

/// Runs the examples of the embedding guide as tests.
#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct Embedding;
