//! Counts of what each tier did. Every thread counts on cache lines of its own.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use tercet_device::PerThread;

macro_rules! counters {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Something that is counted.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Counter {
            $($(#[$doc])* $variant,)*
        }

        impl Counter {
            const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            /// The counter's name in reports.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

counters! {
    /// Pages reached in DRAM through a swizzled reference.
    SwizzledHits = "swizzled_hits",
    /// Pages found in DRAM through the page table.
    TableHits = "table_hits",
    /// Pages that were not in DRAM, and were found on PMem.
    PmemHits = "pmem_hits",
    /// Pages read from SSD.
    SsdPagesRead = "ssd_pages_read",
    /// Pages written to SSD.
    SsdPagesWritten = "ssd_pages_written",
    /// Mini pages created.
    MiniPagesCreated = "mini_pages_created",
    /// Mini pages promoted to full pages.
    MiniPagesPromoted = "mini_pages_promoted",
    /// Cache lines copied from PMem to DRAM.
    PmemLinesLoaded = "pmem_lines_loaded",
    /// Blocks of 256 bytes written to PMem, logs included.
    PmemBlocksWritten = "pmem_blocks_written",
    /// PMem pages read whole for their checksum, on first use after opening.
    PmemPagesVerified = "pmem_pages_verified",
    /// Pages admitted to PMem.
    PmemAdmissions = "pmem_admissions",
    /// Pages evicted from PMem.
    PmemEvictions = "pmem_evictions",
    /// Write-backs in place, under the µlog.
    MicroLogWriteBacks = "micro_log_write_backs",
    /// Write-backs to a new PMem slot.
    CopyOnWriteBacks = "copy_on_write_backs",
    /// Pages and mini pages evicted from DRAM.
    DramEvictions = "dram_evictions",
    /// Page images that writers set aside for a checkpoint.
    ImagesSetAside = "images_set_aside",
    /// Blocks of 4 KiB read from the page map.
    MapBlocksRead = "map_blocks_read",
    /// Blocks of 4 KiB written to the page map.
    MapBlocksWritten = "map_blocks_written",
    /// Bytes appended to the commit log.
    LogBytes = "log_bytes",
    /// Times that the commit log was made durable by a system call.
    LogSyncs = "log_syncs",
    /// Migrations of records from one level of an index to the next.
    Migrations = "migrations",
    /// Checkpoints completed.
    Checkpoints = "checkpoints",
    /// Pages copied to backups.
    PagesBackedUp = "pages_backed_up",
}

impl fmt::Display for Counter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The value of every [`Counter`] at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters([u64; Counter::ALL.len()]);

impl Counters {
    /// The value of one counter.
    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    /// What has been counted since `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index].saturating_sub(earlier.0[index])))
    }

    /// Every counter with its value.
    pub fn iter(&self) -> impl Iterator<Item = (Counter, u64)> + '_ {
        Counter::ALL.into_iter().zip(self.0)
    }
}

#[derive(Default)]
pub(crate) struct Tally(PerThread<CachePadded<[AtomicU64; Counter::ALL.len()]>>);

impl Tally {
    #[inline]
    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        // No other thread writes this cell, so no locked instruction is needed.
        let cell = &self.0.get_or_default()[counter as usize];
        cell.store(cell.load(Relaxed) + amount, Relaxed);
    }

    pub(crate) fn sum(&self) -> Counters {
        let total = |index: usize| self.0.iter().map(|cells| cells[index].load(Relaxed)).sum();
        Counters(std::array::from_fn(total))
    }
}
