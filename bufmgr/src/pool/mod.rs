//! The buffer pool.

mod evict;
mod evict_pmem;
pub(crate) mod fault;
pub(crate) mod gate;
pub(crate) mod guard;
pub(crate) mod page_lock;
pub(crate) mod set_aside;
pub(crate) mod space;
pub(crate) mod table;
