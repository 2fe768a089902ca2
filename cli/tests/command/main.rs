//! The `tercet` command, as a user runs it.

#![allow(clippy::unwrap_used)]

mod dumps;
mod output;
mod rig;
mod rows;
mod shell;
mod sweep;
mod tpcc;
mod upkeep;
mod ycsb;
