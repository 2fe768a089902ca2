//! Tercet's buffer manager: 16 KiB pages over DRAM, persistent memory and SSD, after HyMem.
//!
//! Pages are read optimistically, through a [`ReadGuard`], and changed inside a [`Step`], through a
//! [`WriteGuard`]. A [checkpoint](BufferManager::checkpoint) makes all steps so far durable at once;
//! after a crash, the pages are exactly those of the last one.
//!
//! | to follow | read |
//! |---|---|
//! | a read | `guard`, then `fault` on a miss |
//! | a change | `step`, `set_aside` |
//! | a full disk | `reserve` |
//! | an eviction | `evict`, `write_back`, `evict_pmem` |
//! | a checkpoint | `gate`, `checkpoint`, `map`, `store` |
//! | a recovery | `store`, `manager`, `pmem` |
//! | a backup | `backup`, `map::pins`, `store::backup_dir` |

#![forbid(unsafe_code)]

mod backup;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod check;
mod checkpoint;
mod config;
mod counters;
mod dram;
mod error;
mod evict;
mod evict_pmem;
mod fault;
mod gate;
mod grip;
mod guard;
mod latch;
mod lines;
mod manager;
mod map;
mod page;
mod pmem;
mod reserve;
mod set_aside;
mod shrink;
mod ssd;
mod step;
mod store;
mod table;
mod thread_number;
mod worker;
mod write_back;

pub use backup::Backup;
pub use check::Audit;
pub use checkpoint::Need;
pub use config::{Config, Techniques};
pub use counters::{Counter, Counters};
pub use error::{Attempt, Error, Interrupt, Result, report, retry};
pub use gate::Epoch;
pub use guard::{Bookmark, Cached, Page, ReadGuard, WriteGuard};
pub use latch::Backoff;
pub use lines::PMEM_BLOCK_SIZE;
pub use manager::{BufferManager, Usage};
pub use page::{Access, Anchor, PAGE_SIZE, PageId, References};
pub use pmem::{PmemLog, PmemSpec};
pub use reserve::{Change, Claim};
pub use shrink::Packing;
pub use step::Step;
pub use store::{DatabaseId, FileHeader, FileKind, LOG_FILE_NAMES, MAX_STATE_LEN, Store};
pub use thread_number::thread_number;
pub use worker::{Signal, Worker};
