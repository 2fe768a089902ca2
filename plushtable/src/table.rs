//! The table, and the calls that it answers.

use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tercet_access::{
    AccessMethod, Answers, Demand, MAX_BATCH, Part, Patched, Rows, Scan, Shape, VacuumCursor,
};
use tercet_bufmgr::{BufferManager, Error, PageId, Result, Step};
use tercet_records::{PayloadLog, Simd};

use crate::batch::{self, Goal};
use crate::bucket::USUAL_RECORDS;
use crate::collect::Collector;
use crate::lookup::FilterTally;
use crate::placement::{Partitioning, Placement};
use crate::root::{Root, RootPage};
use crate::shard::{SHARDS, Shard};

/// A Plush table. It is used through [`AccessMethod`].
///
/// At most one may be open on a root at a time. Puts and deletes are blind, so a value that they
/// replace may keep its space until a later migration meets it.
pub struct PlushTable {
    pub(crate) manager: Arc<BufferManager>,
    pub(crate) root: Root,
    pub(crate) placement: Placement,
    pub(crate) simd: Simd,
    pub(crate) shards: Box<[Shard; SHARDS]>,
    pub(crate) log: PayloadLog,
    pub(crate) filter_tally: FilterTally,
    /// The pages for a migration that the full disk has put off. Writes must find room for it too, or
    /// they would pile up a cascade that cannot wait.
    pub(crate) owed_pages: AtomicU64,
}

impl PlushTable {
    /// Creates an empty table, which takes one page. `seed` seeds its hash and its filters for good,
    /// and should be random.
    ///
    /// # Errors
    /// If the page cannot be allocated.
    pub fn create(
        manager: Arc<BufferManager>,
        step: &Step<'_>,
        partitioning: Partitioning,
        seed: u64,
    ) -> Result<Self> {
        let root = Root::create(step, Placement::new(partitioning, seed))?;
        Self::open(manager, root.0)
    }

    /// Opens the table whose [root](AccessMethod::root) is `root`, reading only that page.
    ///
    /// # Errors
    /// If the page cannot be read, or is not the root of a Plush table.
    pub fn open(manager: Arc<BufferManager>, root: PageId) -> Result<Self> {
        let root = Root(root);
        let (placement, page) = root.read(&manager)?;
        Ok(Self {
            root,
            placement,
            simd: Simd::best(),
            shards: Box::new(std::array::from_fn(|number| {
                Shard::open(number, placement.partitioning, &page)
            })),
            log: PayloadLog::open(Arc::clone(&manager), root.0, offset_of!(RootPage, log))?,
            filter_tally: FilterTally::default(),
            owed_pages: AtomicU64::new(0),
            manager,
        })
    }

    #[inline]
    pub(crate) fn shard(&self, position: u64) -> &Shard {
        &self.shards[Shard::number_for(position)]
    }
}

impl AccessMethod for PlushTable {
    fn root(&self) -> PageId {
        self.root.0
    }

    fn is_ordered(&self) -> bool {
        self.placement.partitioning == Partitioning::Range
    }

    fn rank(&self, key: &[u8]) -> u64 {
        self.placement.rank(key)
    }

    fn get(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<Option<usize>> {
        out.clear();
        self.placement.key(key).map_or(Ok(None), |key| self.read_value(&key, part, out))
    }

    fn get_many(&self, keys: &[&[u8]], answers: &mut Answers<'_>) -> Result<()> {
        batch::run(self, keys, Goal::Answer(answers))
    }

    fn put(&self, step: &Step<'_>, key: &[u8], value: &[u8]) -> Result<()> {
        let key =
            self.placement.key(key).map_err(|reason| Error::InvalidOption(reason.to_owned()))?;
        self.pay_for_write(step, &key)?;
        self.write_value(step, &key, value)
    }

    fn patch(&self, step: &Step<'_>, key: &[u8], offset: usize, bytes: &[u8]) -> Result<Patched> {
        let Ok(key) = self.placement.key(key) else { return Ok(Patched::Absent) };
        self.pay_for_write(step, &key)?;
        self.patch_value(step, &key, offset, bytes)
    }

    fn delete(&self, step: &Step<'_>, key: &[u8]) -> Result<()> {
        let Ok(key) = self.placement.key(key) else { return Ok(()) };
        self.pay_for_write(step, &key)?;
        self.write_tombstone(step, &key)
    }

    fn scan(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
        crate::scan::scan(self, scan, rows)
    }

    fn prefetch(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        if for_writing {
            keys.iter().for_each(|key| self.prefetch_slot(key));
            return Ok(());
        }
        keys.chunks(MAX_BATCH).try_for_each(|keys| batch::run(self, keys, Goal::Value))
    }

    /// A write alters its shard's DRAM page, and may hand that over, which changes about three more.
    /// Each further page of records can do so again, or force a migration of six times its size.
    fn most_pages(&self, demand: &Demand, existing: u64) -> u64 {
        let shards = demand.keys.min(SHARDS as u64);
        let records =
            shards + 3 * shards.min(existing) + 6 * (demand.keys / USUAL_RECORDS as u64) + 3;
        records + self.owed_pages.load(Relaxed) + self.log.most_pages(demand)
    }

    /// The DRAM pages that the keys would fill: only through those does a write alter any other.
    fn reach(&self, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<Option<u64>> {
        let mut arrivals = [0; SHARDS];
        keys.for_each(|key| arrivals[Shard::number_for(self.placement.rank(key))] += 1);
        let mut filled = 0;
        for (shard, arrivals) in self.shards.iter().zip(arrivals).filter(|(_, count)| *count > 0) {
            let records = shard.dram_page.get().map_or(Ok(0), |page| self.records_in(page))?;
            filled += u64::from(records + arrivals > USUAL_RECORDS);
        }
        Ok(Some(filled))
    }

    fn vacuum(&self, step: &Step<'_>, cursor: &mut VacuumCursor) -> Result<bool> {
        if let Some(chunk) = &mut cursor.chunk {
            return self.log.vacuum(step, &Collector(self), chunk);
        }
        // The next write to that shard finds out whether the room has been made.
        self.owed_pages.store(0, Relaxed);
        match self.vacuum_entry(step, cursor.position)? {
            Some(next) => cursor.position = next,
            None => cursor.chunk = Some(0),
        }
        Ok(true)
    }

    fn deallocate(&self, step: &Step<'_>) -> Result<bool> {
        crate::deallocate::deallocate(self, step)
    }

    fn inspect(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
        crate::inspect::inspect(self, visit)
    }
}
