//! WALSH, the write-aggregating log-structured hash table, on Tercet's pages.
//!
//! The hashes are shared out among *areas*. A write appends an *object* to its area's open log, which
//! is flushed when it is full. The objects of a directory entry form a *chain*, newest first, with a
//! Bloom filter. An area that has grown is *rehashed*: its outdated objects are dropped, each chain is
//! laid out in one piece, and the area splits if it is large. `docs/walsh.md` has the design.
//!
//! | to follow | read |
//! |---|---|
//! | the format | `root`, `entry`, `area`, `chain`, `object` |
//! | a lookup | `view`, `lookup`, and `batch` for many |
//! | a write | `write`, `flush` |
//! | a resize or a collection | `policy`, `rehash`, `sort_buffer` |
//!
//! Locks are taken in this order: a stripe's rehash lock, a rehash buffer, a stripe's write lock, the
//! root's lock, one page latch. Lookups and scans take none.

#![forbid(unsafe_code)]

mod area;
mod batch;
mod chain;
mod deallocate;
mod entry;
mod flush;
mod inspect;
mod lookup;
mod object;
mod policy;
mod rehash;
mod root;
mod scan;
mod sort_buffer;
mod span;
mod table;
#[cfg(test)]
mod tests;
mod view;
mod write;

pub use table::WalshTable;
