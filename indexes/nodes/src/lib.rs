//! Slotted nodes, and the [`Trunk`] of a tree that is made of them, under optimistic lock coupling.
//!
//! The B+-tree is nodes all the way down. SPTree has them as its top layer, over pages of its own.
//!
//! Readers latch nothing. A writer reads its way down like them, then upgrades the nodes that it
//! changes, at most three. An upgrade never waits: it fails, and the call starts over at the root.
//! Reaching a page does wait for its writer, so a writer reaches all its pages before it latches any, and
//! nothing can deadlock. A node's fence keys say which keys it is for, so there are no sibling links.
//!
//! | module | its job |
//! |---|---|
//! | `layout` | the bytes of a node |
//! | `node`, `latched` | searching a node, and changing it in place |
//! | `image` | a checked private copy of a node, to build others from |
//! | `trunk` | the root, and descents from it |
//! | `split`, `top_up`, `merge` | growing and shrinking |
//! | `space` | bounding the pages that writes change, and packing leaves |
//! | `large` | storing, reading and patching a value that may be on overflow pages |
//! | `scan`, `lanes` | the descents for many keys |
//! | `inspect`, `deallocate` | the walks over all nodes |

#![forbid(unsafe_code)]

mod deallocate;
mod image;
mod inspect;
pub mod lanes;
pub mod large;
mod latched;
mod layout;
mod merge;
mod node;
pub mod scan;
pub mod space;
mod split;
mod top_up;
mod trunk;

pub use deallocate::Pruned;
pub use image::Image;
pub use inspect::{Bottom, Census};
pub use latched::Latched;
pub use layout::{
    CHILDREN, Flaw, Header, MAX_INLINE_LEN, Record, Room, Slot, Tag, Value, ensure, entry_size,
    head_of, shared_len,
};
pub use merge::is_worth_merging;
pub use node::{Node, Probe, READ_AHEAD};
pub use split::shortest_above;
pub use trunk::Trunk;
