//! Files, mappings and barriers for Tercet, with simulated twins.
//!
//! This is the only crate that talks to the operating system. Every file is reached through
//! [`FileSystem`], so that a test can swap [`OsFileSystem`] for `sim::SimFileSystem` (feature `sim`)
//! and cut the power. Memory that threads share is reached through [`Region`]. On a [`Mapping`]
//! stand two ways to update persistent memory with one barrier: [`AtomicCell`] and [`log`].
//!
//! `unsafe` is confined to `racy`, `memory`, `prefetch`, `sys`, `cpu::x86`, `os::uring`, `os::hooks`,
//! `mapping::file_map` and `mapping::bus_error`.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64", target_endian = "little")))]
compile_error!("Tercet runs only on Linux, on 64-bit little-endian processors");

mod cell;
mod cpu;
mod error;
mod fs;
mod health;
pub mod log;
mod mapping;
mod memory;
mod os;
mod overlay;
mod per_thread;
mod prefetch;
mod racy;
#[cfg(feature = "sim")]
pub mod sim;
pub mod sync;
mod sys;
mod transfer;

pub use cell::AtomicCell;
pub use cpu::delay;
pub use error::{Error, Result};
pub use fs::{DirLock, File, FileSystem, IoMode, IoPath, LockKind, Open, PmemMode, map_pmem};
pub use mapping::{MapKind, Mapping};
pub use memory::{Memory, ZeroedArray};
pub use os::{OsFileSystem, Process};
pub use overlay::Overlay;
pub use per_thread::PerThread;
pub use prefetch::{prefetch_line, prefetch_line_to_write};
pub use racy::Region;
pub use transfer::Transfer;

/// The size of a cache line: the unit in which persistent memory is flushed.
pub const LINE_SIZE: usize = 64;

/// What direct I/O is aligned to.
const BLOCK_SIZE: usize = 4096;
