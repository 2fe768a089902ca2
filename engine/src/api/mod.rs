//! What users call, and the [`Engine`](engine::Engine) that puts the layers below together.

pub(crate) mod bulk_load;
pub(crate) mod database;
mod engine;
pub(crate) mod iter;
mod names;
mod open;
pub(crate) mod options;
mod pmem_choice;
pub(crate) mod snapshot;
pub(crate) mod stats;
pub(crate) mod table;
pub(crate) mod transaction;
pub mod typed;
mod view;
