//! The engine through its public interface.

#![allow(clippy::unwrap_used)]

mod kill;
mod model;
mod refusals;
mod rig;
