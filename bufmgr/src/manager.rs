//! The buffer manager's parts, and starting it on a store.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use tercet_device::sync::Mutex;
use tercet_device::{IoPath, Memory};

use crate::config::Budget;
use crate::counters::Tally;
use crate::error::no_memory;
use crate::pool::gate::Gate;
use crate::pool::set_aside::SetAside;
use crate::pool::space::Claims;
use crate::pool::table::PageTable;
use crate::store::Directory;
use crate::store::map::PageMap;
use crate::store::pmem_file::PmemFile;
use crate::tiers::dram::{Clock, Dram};
use crate::tiers::pmem::Pmem;
use crate::tiers::ssd::Ssd;
use crate::{
    Config, Counter, Counters, Error, PAGE_SIZE, PageId, PmemSpec, Result, Signal, Store,
    Techniques,
};

/// Pages over DRAM, PMem and SSD. Read through [`read`](Self::read), change inside a
/// [`step`](Self::step), and make the changes durable with a [`checkpoint`](Self::checkpoint).
pub struct BufferManager {
    pub(crate) techniques: Techniques,
    pub(crate) budget: Budget,
    pub(crate) dram: Dram,
    pub(crate) pmem: Option<Pmem>,
    pub(crate) ssd: Ssd,
    pub(crate) table: PageTable,
    pub(crate) map: PageMap,
    pub(crate) clock: Clock,
    /// Wakes the thread that evicts ahead of demand.
    pub(crate) evictor: Arc<Signal>,
    pub(crate) gate: Gate,
    pub(crate) set_aside: SetAside,
    pub(crate) claims: Claims,
    /// Where a mini page is put together when it must go to SSD.
    pub(crate) scratch: Mutex<Memory>,
    /// Locked by the one checkpoint in flight.
    pub(crate) directory: Mutex<Directory>,
    pub(crate) counters: Arc<Tally>,
    pmem_spec: Option<PmemSpec>,
    path: PathBuf,
    /// The failure after which nothing may change.
    stopped: OnceLock<Error>,
}

/// How full the tiers are, in bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The frames in use.
    pub dram_used: u64,
    /// All frames.
    pub dram_capacity: u64,
    /// The PMem slots in use.
    pub pmem_used: u64,
    /// All PMem slots.
    pub pmem_capacity: u64,
    /// The page file.
    pub ssd_size: u64,
}

impl BufferManager {
    /// Recovers the store's current checkpoint, and starts on it.
    ///
    /// # Errors
    /// If the options cannot work, which changes nothing, or a file cannot be read or written.
    pub fn start(store: Store, config: &Config) -> Result<Arc<Self>> {
        let budget = Budget::new(config, store.pmem())?;
        let dram = Dram::new(budget.chunks, budget.with_minis).map_err(no_memory)?;
        let counters = Arc::<Tally>::default();
        let Store { mut directory, pages, map, pmem } = store;

        // Rolling back ends the next checkpoint's chance to become current, so the choice of this one
        // must be durable first.
        directory.roots.settle()?;
        let root = directory.roots.current().clone();
        let owner = directory.owner()?;
        // Readers share the directory, and cannot each have its volatile file.
        let is_read_only = directory.is_read_only();
        let volatile = root.pmem.as_ref().filter(|_| !is_read_only);
        let file =
            pmem.map(Ok).or_else(|| Some(PmemFile::create(&owner, volatile?))).transpose()?;
        let pmem = file
            .map(|file| Pmem::new(file, config.pmem_latency, is_read_only, Arc::clone(&counters)));
        let pmem = pmem.transpose().map_err(no_memory)?;
        if let Some(pmem) = pmem.as_ref().filter(|pmem| pmem.is_persistent()) {
            pmem.file.reserve()?;
            pmem.roll_back(root.epoch);
            // Its fence makes the rollback durable.
            pmem.file.bind(&owner);
        }
        directory.amend(pmem.as_ref().map(|pmem| &pmem.file), |_| {})?;

        let epoch = directory.roots.current().epoch.next();
        let map = PageMap::new(map, root.map, epoch, budget.map_cache_bytes, Arc::clone(&counters));
        let table = PageTable::default();
        pmem.as_ref().map(|pmem| pmem.warm_up(&map, &table)).transpose()?;

        Ok(Arc::new(Self {
            techniques: config.techniques,
            budget,
            dram,
            pmem,
            ssd: Ssd::new(pages)?,
            table,
            map,
            clock: Clock::default(),
            evictor: Arc::default(),
            gate: Gate::new(epoch),
            set_aside: SetAside::default(),
            claims: Claims::default(),
            scratch: Mutex::new(Memory::new(PAGE_SIZE).map_err(no_memory)?),
            pmem_spec: root.pmem,
            path: directory.path.clone(),
            directory: Mutex::new(directory),
            counters,
            stopped: OnceLock::new(),
        }))
    }

    /// Refuses all further steps and checkpoints, because `cause` has left a change half done.
    /// Reads go on.
    #[cold]
    pub fn stop(&self, cause: &Error) {
        if self.stopped.set(cause.clone()).is_ok() {
            crate::report(|| tracing::error!(%cause, "writing has stopped"));
        }
    }

    /// Passes on the outcome of a change, and [stops](Self::stop) if that has failed.
    ///
    /// # Errors
    /// That of `outcome`.
    pub fn stop_on_error<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| self.stop(error))
    }

    /// Tells whether writing has been [stopped](Self::stop).
    ///
    /// # Errors
    /// If so, with the cause.
    #[inline]
    pub fn check_running(&self) -> Result<()> {
        self.stopped.get().map_or(Ok(()), |cause| Err(Error::Stopped(Box::new(cause.clone()))))
    }

    /// The error for a page whose contents make no sense.
    #[cold]
    pub fn damage(&self, id: PageId, problem: &str) -> Error {
        Error::damaged(&self.path, format!("in {id}, {problem}"))
    }

    /// The pages that are allocated.
    pub fn pages_in_use(&self) -> u64 {
        self.map.pages_in_use()
    }

    /// The database's PMem file. A read-only database makes no use of a volatile one.
    pub fn pmem(&self) -> Option<&PmemSpec> {
        self.pmem_spec.as_ref()
    }

    /// How pages reach the SSD.
    pub fn io_path(&self) -> IoPath {
        self.ssd.file().io_path()
    }

    /// How full the tiers are.
    pub fn usage(&self) -> Usage {
        let bytes = |pages: usize| (pages * PAGE_SIZE) as u64;
        let slots = self.pmem.as_ref().map(|pmem| &pmem.slots);
        Usage {
            dram_used: bytes(self.dram.used_chunks()),
            dram_capacity: bytes(self.dram.chunks()),
            pmem_used: bytes(slots.map_or(0, |slots| slots.len() - slots.free_count())),
            pmem_capacity: bytes(self.pmem().map_or(0, PmemFile::slots_in)),
            ssd_size: self.ssd.size(),
        }
    }

    /// All that has been counted since the start.
    pub fn counters(&self) -> Counters {
        self.counters.sum()
    }

    /// Counts something that a layer above did.
    #[inline]
    pub fn count(&self, counter: Counter, amount: u64) {
        self.counters.add(counter, amount);
    }

    /// The middle tier, if pages may be written to it.
    pub(crate) fn writable_pmem(&self) -> Option<&Pmem> {
        self.pmem.as_ref().filter(|pmem| !pmem.is_read_only)
    }

    /// The most frames that one thread should hold for one batch of I/O.
    pub(crate) fn batch_size(&self) -> usize {
        (self.dram.chunks() / 32).clamp(2, 32)
    }
}
