//! Tercet's buffer manager: 16 KiB pages over DRAM, persistent memory and SSD, after HyMem.
//!
//! Pages are read optimistically, through a [`ReadGuard`], and changed inside a [`Step`], through a
//! [`WriteGuard`]. A [checkpoint](BufferManager::checkpoint) makes all steps so far durable at once;
//! after a crash, the pages are exactly those of the last one.
//!
//! A module imports only from those in the rows above its own:
//!
//! | module | its job |
//! |---|---|
//! | `ids`, `error`, `page`, `lines`, `counters`, `stop`, `worker`, `backoff`, `thread_number` | what all layers share |
//! | `store` | the files of a database, its root record and its page map |
//! | `tiers` | DRAM, PMem and SSD, and the write-back from the first to the others |
//! | `pool` | the page table, guards and steps, page faults, eviction, and claims on disk space |
//! | `checkpoint` | making the steps of an epoch durable |
//! | `upkeep` | backing up, checking and shrinking |
//! | `config`, `manager` | sharing out the budget, and putting the parts together |

#![forbid(unsafe_code)]

mod backoff;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod checkpoint;
mod config;
mod counters;
mod error;
mod ids;
mod lines;
mod manager;
mod page;
mod pool;
mod stop;
mod store;
mod thread_number;
mod tiers;
mod upkeep;
mod worker;

pub use backoff::Backoff;
pub use checkpoint::Need;
pub use config::Config;
pub use counters::{Counter, Counters};
pub use error::{Attempt, Error, Interrupt, Result, report, retry};
pub use ids::{Epoch, PageId};
pub use lines::PMEM_BLOCK_SIZE;
pub use manager::{BufferManager, Usage};
pub use page::{Access, Anchor, PAGE_SIZE, References};
pub use pool::Techniques;
pub use pool::guard::{Bookmark, Cached, Page, ReadGuard, Step, WriteGuard};
pub use pool::space::{Change, Claim};
pub use store::{
    DatabaseId, FileHeader, FileKind, LOG_FILE_NAMES, MAX_STATE_LEN, PmemLog, PmemSpec, Store,
};
pub use thread_number::thread_number;
pub use upkeep::backup::Backup;
pub use upkeep::check::Audit;
pub use upkeep::shrink::Packing;
pub use worker::{Signal, Worker};
