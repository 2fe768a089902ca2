//! The buffer manager's options, and how its DRAM budget is shared out.

use std::time::Duration;

use crate::pool::table::PageTable;
use crate::store::map::PageMap;
use crate::store::pmem_file::PmemFile;
use crate::tiers::dram::Dram;
use crate::tiers::pmem::Slots;
use crate::{Error, PmemSpec, Result, Techniques};

/// How to run a buffer manager.
#[derive(Clone, Debug)]
pub struct Config {
    /// The bytes of DRAM for frames, tables and maps together.
    pub dram: usize,
    /// Which techniques are on.
    pub techniques: Techniques,
    /// A delay for each read from PMem, to resemble slower hardware. Each further block in a row adds
    /// a sixth of it.
    pub pmem_latency: Duration,
}

impl Config {
    /// The smallest budget that works, with little or no PMem.
    pub const MIN_DRAM: usize = 2 << 20;
    /// The longest `pmem_latency`.
    pub(crate) const MAX_PMEM_LATENCY: Duration = Duration::from_millis(1);

    /// The smallest budget that works with a PMem file. One that cannot work itself counts as none.
    pub fn least_dram(pmem: Option<&PmemSpec>) -> usize {
        Self::MIN_DRAM.max(2 * bytes_for_slots(pmem.filter(|spec| spec.check().is_ok())))
    }

    /// Checks that these options work with that PMem file.
    ///
    /// # Errors
    /// If not, with the smallest budget that would.
    pub fn check(&self, pmem: Option<&PmemSpec>) -> Result<()> {
        Budget::new(self, pmem).map(drop)
    }
}

pub(crate) struct Budget {
    pub(crate) chunks: usize,
    pub(crate) with_minis: bool,
    pub(crate) map_cache_bytes: usize,
    /// The changes to the page map that fit in memory.
    pub(crate) map_changes: usize,
}

impl Budget {
    pub(crate) fn new(config: &Config, pmem: Option<&PmemSpec>) -> Result<Self> {
        pmem.map(PmemSpec::check).transpose()?;
        let (for_slots, least) = (bytes_for_slots(pmem), Config::least_dram(pmem));
        if config.dram < least {
            let with = if least > Config::MIN_DRAM { " with that much PMem" } else { "" };
            return Err(Error::InvalidOption(format!(
                "a DRAM budget of {} bytes is too small: give at least {} MiB{with}",
                config.dram,
                least.div_ceil(1 << 20)
            )));
        }
        if config.pmem_latency > Config::MAX_PMEM_LATENCY {
            return Err(Error::InvalidOption(format!(
                "a PMem latency of {:?} is past the limit of {:?}",
                config.pmem_latency,
                Config::MAX_PMEM_LATENCY
            )));
        }

        // The map is a thousandth of the data, so this much covers 32 times the two upper tiers.
        let tiers = config.dram.saturating_add(pmem.map_or(0, |pmem| pmem.size as usize));
        let map_cache_bytes = (tiers / 32).min(config.dram / 8).max(128 << 10);
        let for_changes = config.dram / 20;
        let with_minis =
            for_slots > 0 && config.techniques.cache_lines && config.techniques.mini_pages;
        let per_chunk = Dram::bytes_per_chunk(with_minis) + PageTable::BYTES_PER_ENTRY;
        let chunks = (config.dram - for_slots - map_cache_bytes - for_changes) / per_chunk;
        if chunks > Dram::MAX_CHUNKS {
            return Err(Error::InvalidOption(format!(
                "a DRAM budget of {} bytes is past the limit of 4 TiB",
                config.dram
            )));
        }
        Ok(Self {
            chunks,
            with_minis,
            map_cache_bytes,
            map_changes: for_changes / PageMap::BYTES_PER_CHANGE,
        })
    }
}

/// The DRAM that keeps track of a PMem file's slots.
fn bytes_for_slots(pmem: Option<&PmemSpec>) -> usize {
    pmem.map_or(0, PmemFile::slots_in) * (Slots::BYTES_PER_SLOT + PageTable::BYTES_PER_ENTRY)
}
