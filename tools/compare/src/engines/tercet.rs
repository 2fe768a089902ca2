//! Tercet, through the adapters of the `tercet` command.

// The command uses more of them.
#[allow(dead_code)]
#[path = "../../../../cli/src/tpcc/store.rs"]
mod tpcc_store;
#[path = "../../../../cli/src/ycsb/store.rs"]
mod ycsb_store;

use std::time::Duration;

use anyhow::Result;
use tercet::{Database, Index, PmemMode};

use super::{Durability, Engine, Setup, Upkeep};
use crate::job::Counters;

const YCSB_TABLE: &str = "usertable";

/// What makes DRAM resemble Optane.
const PMEM_LATENCY: Duration = Duration::from_nanos(300);

pub struct Tercet {
    db: Database,
    index: Index,
}

impl Tercet {
    pub fn open(setup: &Setup, index: Index) -> Result<Self> {
        let builder = Database::builder().dram(setup.memory);
        let mut builder = match setup.durability {
            Durability::Loading => {
                builder.durability(tercet::Durability::Unlogged).dram(setup.data.ample_memory())
            }
            Durability::Buffered => builder.durability(tercet::Durability::Buffered),
            Durability::Sync => builder.durability(tercet::Durability::Sync),
        };
        if setup.engine.has_pmem() {
            let lines = setup.engine != Engine::BtreeWholePages;
            builder = builder
                .pmem_size((4 * setup.data.bytes()).max(32 << 20))
                .pmem_mode(PmemMode::Emulated)
                .pmem_latency(PMEM_LATENCY)
                .cache_lines(lines)
                .mini_pages(lines);
        }

        Ok(Self { db: builder.open(&setup.dir)?, index })
    }

    pub fn ycsb(&self) -> Result<impl tercet_ycsb::Store + use<>> {
        Ok(ycsb_store::TableStore(self.db.table(YCSB_TABLE, self.index)?))
    }

    pub fn tpcc(&self) -> Result<impl tercet_tpcc::Store + use<>> {
        Ok(tpcc_store::Tables::create(&self.db, self.index)?)
    }
}

impl Upkeep for Tercet {
    fn settle(&self) -> Result<()> {
        Ok(self.db.checkpoint()?)
    }

    fn counters(&self) -> Result<Counters> {
        let counters = self.db.stats()?.counters;
        Ok(counters.iter().map(|(counter, count)| (counter.name().to_owned(), count)).collect())
    }

    fn visit_unordered(&self, mut row: impl FnMut(&[u8], &[u8])) -> Result<bool> {
        if self.index.is_ordered() {
            return Ok(false);
        }
        let mut rows = self.db.open_table(YCSB_TABLE)?.iter();
        while let Some((key, value)) = rows.next_row()? {
            row(key, value);
        }
        Ok(true)
    }
}
