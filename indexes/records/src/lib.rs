//! What Tercet's indexes of fixed-size records share.
//!
//! A [`Record`] is two words and a tag. Keys and values of up to eight bytes are those words, and
//! longer ones lie in a [`PayloadLog`]. An index decides only where its records go:
//!
//! | to | the index |
//! |---|---|
//! | get or patch | starts a [`Watch`], finds the records with the [`Key`]'s word, and has the watch [confirm](Watch::confirm) one as a [`Version`] |
//! | put | has the log [store](PayloadLog::store) the value, and [releases](PayloadLog::release) the payload of any record that it drops |
//! | scan | gathers records in the order of their positions, and has the watch [emit](Watch::emit) them |
//! | reclaim space | is the [`Owner`] that a [collection](PayloadLog::collect) asks what is live |
//!
//! [`Probe`] and [`Simd`] are for finding records: Bloom filters, fingerprints and key words.

mod filter;
mod key;
mod payload;
mod pool;
mod record;
mod rows;
mod simd;
mod version;

pub use filter::Probe;
pub use key::{Hasher, Key, scale};
pub use payload::{Address, LogRoot, LogShape, Named, Owner, PayloadLog, Watch};
pub use pool::Pool;
pub use record::{Content, INLINE_LEN, KeyForm, Placed, Record, word_of};
pub use simd::{Block, Simd, Words, equal_bytes, simd_level};
pub use version::{Version, patch_copy};
