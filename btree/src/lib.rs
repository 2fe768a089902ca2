//! Tercet's B+-tree: ordered byte keys on the buffer manager's pages, under optimistic lock coupling.
//!
//! Readers latch nothing. A writer reads its way down like them, then upgrades the nodes that it
//! changes, at most three. An upgrade never waits, so nothing can deadlock: it fails, and the call
//! starts over at the root. A node's fence keys say which keys it is for, so there are no sibling links.
//!
//! | module | its job |
//! |---|---|
//! | `layout` | the bytes of a node |
//! | `node`, `latched` | searching a node, and changing it in place |
//! | `image` | a checked private copy of a node, to build others from |
//! | `tree` | descents, and the calls on one key |
//! | `finger` | skipping the descent to a leaf that a thread keeps using |
//! | `split`, `merge` | growing and shrinking |
//! | `scan`, `lanes` | the calls on many keys |
//! | `inspect`, `dismantle` | the walks over all pages |

#![forbid(unsafe_code)]

mod dismantle;
mod finger;
mod image;
mod inspect;
mod lanes;
mod latched;
mod layout;
mod merge;
mod node;
mod scan;
mod split;
mod tree;

pub use layout::MAX_INLINE_LEN;
pub use tree::BTree;
