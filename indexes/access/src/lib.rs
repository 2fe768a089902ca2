//! The contract that Tercet's indexes implement, and what they share.
//!
//! An access method keeps keys and values on the buffer manager's pages. It knows nothing of files,
//! logging, recovery or transactions: a checkpoint can fall between any two [`Step`]s, so all that an
//! index knows must then be on its pages, reachable from its root.
//!
//! [`Step`]: tercet_bufmgr::Step

#![forbid(unsafe_code)]

mod answers;
#[cfg(feature = "conformance")]
pub mod conformance;
mod method;
mod overflow;
mod rows;
mod space;

pub use answers::{Answers, MAX_BATCH};
pub use method::{AccessMethod, MAX_KEY_LEN, MAX_VALUE_LEN, Part, Patched, Shape, ordered_rank};
pub use overflow::{Overflow, OverflowHandle, OverflowPin};
pub use rows::{Direction, Rows, Scan};
pub use space::{Demand, VacuumCursor};
