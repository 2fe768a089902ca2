//! The engine through its public interface.

#![allow(clippy::unwrap_used)]

mod half_installed;
mod histories;
mod isolation;
mod kill;
mod model;
mod opening;
mod races;
mod refusals;
mod replay;
mod rig;
mod serde;
mod snapshots;
mod transactions;
mod typed;
