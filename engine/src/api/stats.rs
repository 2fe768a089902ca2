//! What a database reports of itself.

use tercet_access::Shape;
use tercet_bufmgr::{Counters, PAGE_SIZE};

use crate::api::engine::Engine;
use crate::{Durability, Io, PmemMode};

/// The worst that a commit survives once its call has returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Survives {
    /// Nothing, until a checkpoint.
    Nothing,
    /// A crash of the process, while the machine keeps running.
    ProcessCrash,
    /// A loss of power.
    PowerLoss,
}

/// The bytes that something takes, and the most that it can.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// Bytes in use.
    pub used: u64,
    /// The most bytes.
    pub capacity: u64,
}

/// How a database is set up, how full its tiers are, and what they have served.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// How pages reach the SSD; never `Auto`.
    pub io: Io,
    /// Whether they bypass the kernel's page cache.
    pub direct_io: bool,
    /// Why the I/O is less than was asked for, if it is.
    pub io_fallback: Option<String>,
    /// The vector instructions in use: `avx512`, `avx2` or `portable`.
    pub simd: &'static str,
    /// The middle tier's mode, if there is one; never `Auto`.
    pub pmem_mode: Option<PmemMode>,
    /// What a commit with the database's default durability survives. On tmpfs or ramfs, that is never
    /// a power loss.
    pub survives: Survives,
    /// The bytes of all pages in use, wherever they are.
    pub page_bytes: u64,
    /// The frames in DRAM.
    pub dram: Space,
    /// The slots on PMem.
    pub pmem: Space,
    /// The size of the page file.
    pub ssd_bytes: u64,
    /// The log since the last checkpoint began.
    pub log: Space,
    /// The old versions that open snapshots, transactions and iterators hold.
    pub history: Space,
    /// The number of open snapshots, transactions and iterators.
    pub open_views: usize,
    /// All that has been counted since the database was opened.
    pub counters: Counters,
}

impl Stats {
    pub(crate) fn of(engine: &Engine, durability: Durability) -> Self {
        let (io, usage) = (engine.pages.io_path(), engine.pages.usage());
        let pmem_mode = engine.pages.pmem().map(|spec| match spec.mode {
            tercet_device::PmemMode::Dax => PmemMode::Dax,
            tercet_device::PmemMode::Emulated => PmemMode::Emulated,
            tercet_device::PmemMode::Volatile | tercet_device::PmemMode::Auto => PmemMode::Volatile,
        });
        let space =
            |used: usize, capacity: usize| Space { used: used as u64, capacity: capacity as u64 };
        let history = space(engine.history.lock().size(), engine.history.limit());
        Self {
            io: if io.uring { Io::Uring } else { Io::Sync },
            direct_io: io.direct,
            io_fallback: io.fallback,
            simd: tercet_records::simd_level(),
            pmem_mode,
            survives: match (durability, pmem_mode) {
                (Durability::Unlogged, _) => Survives::Nothing,
                _ if engine.files.are_volatile() => Survives::ProcessCrash,
                (_, Some(PmemMode::Dax)) => Survives::PowerLoss,
                (_, Some(PmemMode::Emulated)) | (Durability::Buffered, _) => Survives::ProcessCrash,
                (Durability::Sync, _) => Survives::PowerLoss,
            },
            page_bytes: engine.pages.pages_in_use() * PAGE_SIZE as u64,
            dram: Space { used: usage.dram_used, capacity: usage.dram_capacity },
            pmem: Space { used: usage.pmem_used, capacity: usage.pmem_capacity },
            ssd_bytes: usage.ssd_size,
            log: space(engine.wal.used(), engine.wal.log.capacity()),
            history,
            open_views: engine.history.open_views(),
            counters: engine.pages.counters(),
        }
    }
}

/// The size and shape of one table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TableStats {
    /// The bytes of its pages.
    pub page_bytes: u64,
    /// The entries on each level, from the top down. In a B+-tree, the last level's are the rows. In
    /// Plush, outdated versions and tombstones count until a migration drops them.
    pub records_per_level: Vec<u64>,
    /// Figures that only this kind of index has, by name. Which there are can change between releases.
    pub figures: Vec<(&'static str, u64)>,
}

impl TableStats {
    pub(crate) fn of(shape: Shape) -> Self {
        Self {
            page_bytes: shape.pages * PAGE_SIZE as u64,
            records_per_level: shape.records_per_level,
            figures: shape.figures,
        }
    }
}
