//! Dash, the hash table that reads few cache lines, on Tercet's pages.
//!
//! A directory leads from a key's hash to one segment, which is a page of buckets. Fingerprints at
//! the start of each bucket tell which record to read, if any. Segments split as they fill, by
//! extendible or by linear [`Hashing`]. `docs/dash.md` has the design.
//!
//! | to follow | read |
//! |---|---|
//! | the format | `root`, `place`, `segment`, `directory` |
//! | a lookup | `table`, `chain`, `batch` |
//! | a write | `write`, `segment`, `collect` |
//! | a split or a merge | `resize`, `directory` |
//!
//! Locks are taken in this order: a lane of the payload log, linear hashing's turn, a segment, its
//! overflow pages, the extendible directory's lock, directory pages from the bottom up. No payload is
//! touched under a latch. Lookups take no lock.

#![forbid(unsafe_code)]

mod batch;
mod chain;
mod collect;
mod deallocate;
mod directory;
mod inspect;
mod place;
mod resize;
mod root;
mod scan;
mod segment;
mod table;
#[cfg(test)]
mod tests;
mod write;

pub use directory::Hashing;
pub use table::DashTable;
