//! The engine through its public interface.

#![allow(clippy::unwrap_used)]

mod histories;
mod isolation;
mod kill;
mod model;
mod races;
mod refusals;
mod rig;
mod snapshots;
mod transactions;
