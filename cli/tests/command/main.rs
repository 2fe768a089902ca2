//! The `tercet` command, as a user runs it.

#![allow(clippy::unwrap_used)]

mod rig;
mod shell;
mod sweep;
mod ycsb;
