//! Plush, the write-optimised leveled hash table, on Tercet's pages.
//!
//! Writes go blindly to a small DRAM level. Its pages are handed down as they fill, and from there
//! records migrate in bulk through levels that grow 16-fold and sink to PMem and SSD. A Bloom filter
//! for each page lets a lookup read only the one that has its key. `docs/plush.md` has the design.
//!
//! | to follow | read |
//! |---|---|
//! | the format | `root`, `bucket`, `filter`, `directory` |
//! | a lookup | `placement`, `lookup`, `directory::level` |
//! | a write | `write`, `shard` |
//! | a migration | `migrate`, `directory::group` |
//! | a collection | `collect` |
//!
//! Locks are taken in this order: a lane of the payload log, a shard's structure lock, a migration
//! buffer, the ledger, page latches. Lookups take none.

#![forbid(unsafe_code)]

mod batch;
mod bucket;
mod collect;
mod deallocate;
mod directory;
mod filter;
mod inspect;
mod lookup;
mod migrate;
mod placement;
mod root;
mod scan;
mod shard;
mod table;
#[cfg(test)]
mod tests;
mod write;

pub use placement::Partitioning;
pub use table::PlushTable;
