//! SPTree (Zhao et al., *Developing Index Structures in Persistent Memory Using Spot-on Optimizations
//! with DRAM*) on the buffer manager's pages.
//!
//! The top layer is [slotted nodes](tercet_nodes). Below it, each *middle page* has the *Mnodes* of some
//! leaves: for each its key range, a Bloom filter and a write buffer. Leaves are unsorted, and find
//! records by fingerprint. A key's entry in the buffer is newer than its record in the leaf.
//!
//! Readers latch nothing. A leaf's records come and go only while its middle page is latched too, so a
//! reader that validates the middle page after reaching the leaf has seen both at one instant.
//!
//! | module | its job |
//! |---|---|
//! | `key`, `entry` | a key's hash, and the bytes of a record |
//! | `leaf`, `middle` | the two kinds of page: reading, changing and building them |
//! | `tree` | the root, and reading or patching one key |
//! | `write` | buffering a write, and flushing a buffer to its leaf |
//! | `rebuild` | compacting, splitting and merging leaves |
//! | `regroup` | splitting, balancing and merging middle pages |
//! | `scan`, `lanes` | the calls on many keys |
//! | `inspect`, `deallocate` | the walks over all pages |

#![forbid(unsafe_code)]

mod deallocate;
mod entry;
mod inspect;
mod key;
mod lanes;
mod leaf;
mod middle;
mod rebuild;
mod regroup;
mod scan;
mod space;
mod tree;
mod write;

use tercet_nodes::ensure;
pub use tree::SpTree;

/// What is read from a page, or what is wrong with it.
type Sound<T> = Result<T, tercet_nodes::Flaw>;
