//! Tercet's B+-tree: ordered byte keys in [slotted nodes](tercet_nodes), from the root to the leaves.
//!
//! How nodes are searched, split and merged is in that crate. This one has what leaves are for.
//!
//! | module | its job |
//! |---|---|
//! | `tree` | the calls on one key |
//! | `finger` | skipping the descent to a leaf that a thread keeps using |
//! | `scan`, `lanes` | the calls on many keys |
//! | `inspect` | checking and counting the leaves |

#![forbid(unsafe_code)]

mod finger;
mod inspect;
mod lanes;
mod scan;
mod tree;

pub use tree::BTree;
