//! The values that every layer speaks of: ids and times, the actions of a commit, limits and errors.

pub(crate) mod durability;
pub(crate) mod error;
pub(crate) mod index;
pub(crate) mod limits;
pub(crate) mod record;
pub(crate) mod scratch;
pub(crate) mod time;
pub(crate) mod worker_pool;
