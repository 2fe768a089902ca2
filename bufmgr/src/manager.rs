//! The buffer manager: it puts the parts together on a store, and passes each call on to one of them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use tercet_device::{FileSystem, IoPath};
use zerocopy::{FromBytes, IntoBytes};

use crate::checkpoint::Checkpointer;
use crate::config::Budget;
use crate::counters::Tally;
use crate::error::no_memory;
use crate::pool::Pool;
use crate::pool::table::PageTable;
use crate::store::map::PageMap;
use crate::store::pmem_file::PmemFile;
use crate::tiers::Tiers;
use crate::tiers::dram::Dram;
use crate::tiers::pmem::Pmem;
use crate::tiers::ssd::Ssd;
use crate::upkeep::check::check;
use crate::upkeep::shrink::trim;
use crate::{
    Access, Anchor, Audit, Backup, Bookmark, Change, Claim, Config, Counter, Counters, Epoch,
    Error, Need, PAGE_SIZE, Packing, PageId, PmemSpec, ReadGuard, Result, Signal, Step, Store,
    Worker, retry,
};

/// Pages over DRAM, PMem and SSD. Read through [`read`](Self::read), change inside a
/// [`step`](Self::step), and make the changes durable with a [`checkpoint`](Self::checkpoint).
pub struct BufferManager {
    pub(crate) pool: Pool,
    checkpointer: Checkpointer,
    pmem_spec: Option<PmemSpec>,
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
        if let Some(pmem) = &pmem {
            pmem.warm_up(&map, |id| table.contains(id), |id, slot| table.set_slot(id, Some(slot)))?;
        }

        let (ssd, dir) = (Ssd::new(pages)?, directory.path.clone());
        let tiers = Tiers::new(dram, pmem, ssd, map, counters, config.techniques.cache_lines, dir)?;
        Ok(Arc::new(Self {
            pool: Pool::new(tiers, table, epoch, config.techniques, budget.with_minis),
            checkpointer: Checkpointer::new(directory, budget.map_changes),
            pmem_spec: root.pmem,
        }))
    }

    /// Starts to read the page of `bookmark`, if it is still in the same frame and swizzling is on.
    #[inline(always)]
    pub fn reopen(&self, bookmark: &Bookmark, access: Access) -> Option<ReadGuard<'_>> {
        ReadGuard::reopen(&self.pool, bookmark, access)
    }

    /// Starts to read the page that `anchor` refers to.
    ///
    /// # Errors
    /// If the page cannot be loaded, or does not exist.
    #[inline(always)]
    pub fn read(&self, anchor: &Anchor, access: Access) -> Result<ReadGuard<'_>> {
        match ReadGuard::swizzled(&self.pool, anchor.page(), anchor.frame(), access) {
            Some(guard) => Ok(guard),
            None => ReadGuard::by_anchor(&self.pool, anchor, access),
        }
    }

    /// Like [`read`](Self::read), but gives none where it would read from SSD.
    ///
    /// # Errors
    /// As [`read`](Self::read).
    #[inline(always)]
    pub fn read_cached(&self, anchor: &Anchor, access: Access) -> Result<Option<ReadGuard<'_>>> {
        match ReadGuard::swizzled(&self.pool, anchor.page(), anchor.frame(), access) {
            None if self.is_cached(anchor.page()) => {
                ReadGuard::by_anchor(&self.pool, anchor, access).map(Some)
            }
            guard => Ok(guard),
        }
    }

    /// Starts to read a page that the caller knows cannot be freed meanwhile.
    ///
    /// # Errors
    /// If the page cannot be loaded, or does not exist.
    #[inline(always)]
    pub fn read_by_id(&self, id: PageId, access: Access) -> Result<ReadGuard<'_>> {
        ReadGuard::by_id(&self.pool, id, access)
    }

    /// A copy of the value at `offset` of a page that the caller knows cannot be freed meanwhile.
    ///
    /// # Errors
    /// As [`read_by_id`](Self::read_by_id), and if the value is not inside the page.
    pub fn get<T: FromBytes + IntoBytes>(
        &self,
        id: PageId,
        offset: usize,
        access: Access,
    ) -> Result<T> {
        retry(|| {
            let page = self.read_by_id(id, access)?;
            let value = page.get(offset);
            page.validate().map(|()| value)
        })
    }

    /// Asks the CPU for the latch of the page that `anchor` refers to, and for its lines at `offsets`. It
    /// waits for none, and does nothing unless the anchor is swizzled.
    #[inline(always)]
    pub fn prefetch(&self, anchor: &Anchor, offsets: impl IntoIterator<Item = usize>) {
        self.pool.tiers.dram.prefetch(anchor.frame(), offsets);
    }

    /// Like [`prefetch`](Self::prefetch), for lines that are about to be written.
    #[inline(always)]
    pub fn prefetch_to_write(&self, anchor: &Anchor, offsets: impl IntoIterator<Item = usize>) {
        self.pool.tiers.dram.prefetch_to_write(anchor.frame(), offsets);
    }

    /// Whether a page can be read without waiting for the SSD.
    pub fn is_cached(&self, id: PageId) -> bool {
        self.pool.table.contains(id)
    }

    /// Reads those of `ids` that are only on SSD, many at a time. Pages that do not exist, are
    /// damaged or find no frame are left for the read that really needs them.
    ///
    /// # Errors
    /// If the SSD fails.
    pub fn load_many(&self, ids: &[PageId], access: Access) -> Result<()> {
        self.pool.loader().load_many(ids, access)
    }

    /// Begins a step, after any cut that is under way.
    ///
    /// # Errors
    /// If writing has [stopped](Self::stop).
    #[inline]
    pub fn step(&self) -> Result<Step<'_>> {
        Step::begin(&self.pool)
    }

    /// Claims slots for a change that adds or alters at most so many `pages`, and grows the files
    /// if they lack those.
    ///
    /// # Errors
    /// If they cannot grow. A checkpoint may then make room, if [`has_changes`](Self::has_changes).
    #[inline]
    pub fn reserve(&self, change: Change, pages: u64) -> Result<Claim<'_>> {
        self.pool.space.reserve(&self.pool.tiers, change, pages)
    }

    /// Whether [`reserve`](Self::reserve) would succeed without growing a file.
    #[inline]
    pub fn has_room(&self, change: Change, pages: u64) -> bool {
        self.pool.space.has_room(&self.pool.tiers, change, pages)
    }

    /// Whether [`reserve`](Self::reserve) would succeed. It may grow the files, but claims nothing.
    #[inline]
    pub fn can_reserve(&self, change: Change, pages: u64) -> bool {
        self.has_room(change, pages) || self.reserve(change, pages).is_ok()
    }

    /// The bytes that the page file can still grow by; none if that is not known.
    pub fn room_to_grow(&self) -> u64 {
        self.pool.tiers.ssd.file().room().unwrap_or(0)
    }

    /// Whether a checkpoint would write or free anything.
    pub fn has_changes(&self) -> bool {
        self.pool.tiers.map.backlog() + self.pool.tiers.unwritten() > 0
    }

    /// How much a checkpoint is wanted. Cheap enough to ask before every step.
    #[inline]
    pub fn checkpoint_need(&self) -> Need {
        self.checkpointer.need(&self.pool.tiers)
    }

    /// Makes all steps so far durable, while later ones go on, and gives the epoch that this ends.
    /// `at_cut` runs while no step is under way; its result, of at most
    /// [`MAX_STATE_LEN`](crate::MAX_STATE_LEN) bytes, is the [state](Store::state) stored with the
    /// checkpoint. The calling thread must not be inside a step.
    ///
    /// # Errors
    /// If writing has stopped, or a write fails, which stops it.
    pub fn checkpoint(&self, at_cut: impl FnOnce() -> Vec<u8>) -> Result<Epoch> {
        self.checkpointer.checkpoint(&self.pool, at_cut)
    }

    /// Runs `work` while no step and no checkpoint is under way. Reads go on. The calling thread must
    /// not be inside a step, and `work` must begin none.
    pub fn pause<T>(&self, work: impl FnOnce() -> T) -> T {
        self.checkpointer.pause(&self.pool.gate, |_| work())
    }

    /// Makes an emulated PMem file as durable as the other files. Worth doing before closing.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn sync_emulated_pmem(&self) -> Result<()> {
        self.pool.tiers.pmem.as_ref().map_or(Ok(()), |pmem| pmem.file.sync())
    }

    /// Begins a backup to `dir`, which must be absent or empty. The caller then takes a checkpoint, and
    /// [pins](Backup::pin) it before any other. Only one backup may be under way.
    ///
    /// # Errors
    /// If the directory holds anything, is in use, or cannot be written.
    pub fn begin_backup(&self, fs: Arc<dyn FileSystem>, dir: &Path) -> Result<Backup<'_>> {
        Backup::begin(&self.pool.tiers, &self.checkpointer, fs, dir)
    }

    /// Checks everything while no step is under way, and shows `report` each problem. `inspect` must
    /// [name](Audit::own) every page that is in use. Gives the pages without an owner, unless it gave up.
    pub fn check(
        &self,
        inspect: impl FnOnce(&mut Audit<'_>),
        report: &mut dyn FnMut(Error),
    ) -> Option<Vec<PageId>> {
        let Pool { tiers, table, gate, .. } = &self.pool;
        self.checkpointer.pause(gate, |directory| check(tiers, table, directory, inspect, report))
    }

    /// Begins to move the current checkpoint's pages to the start of the page file.
    ///
    /// # Errors
    /// If the page map cannot be read.
    pub fn begin_packing(&self) -> Result<Packing> {
        Packing::begin(&self.pool.tiers.map, &self.checkpointer)
    }

    /// Has some pages moved by the next checkpoint at the latest, and tells whether more are left.
    ///
    /// # Errors
    /// If a page cannot be read, or the disk is full. The call can be repeated.
    pub fn pack(&self, packing: &mut Packing) -> Result<bool> {
        packing.advance(&self.pool)
    }

    /// Cuts the free slots off the end of the page file, but for those that dirty pages will need and
    /// those that deleting needs on a full disk. No backup may be under way.
    ///
    /// # Errors
    /// If the page map cannot be read, or the file not be cut.
    pub fn trim(&self) -> Result<()> {
        self.pause(|| {
            self.check_running()?;
            trim(&self.pool.tiers, &self.pool.space)
        })
    }

    /// Moves pages whose home is on PMem to SSD, until a checkpoint is due, and tells whether some
    /// are left. Once none is and a checkpoint has followed, the file can be replaced. No page may
    /// be dirty or in use.
    ///
    /// # Errors
    /// If the SSD fails, or a slot is damaged.
    pub fn evacuate_pmem(&self) -> Result<bool> {
        self.pool.pmem_eviction().evacuate(|| self.checkpoint_need() >= Need::Due)
    }

    /// Runs `work`, which must heed `signal`, on a thread of its own. If it panics, writing stops.
    ///
    /// # Errors
    /// If the system has no thread to spare.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        signal: &Arc<Signal>,
        work: impl FnOnce() + Send + 'static,
    ) -> Result<Worker> {
        let manager = Arc::clone(self);
        Worker::spawn(name, signal, move || {
            if catch_unwind(AssertUnwindSafe(work)).is_err() {
                manager.stop(&Error::Panicked);
            }
        })
    }

    /// Starts the thread that evicts ahead of demand. Without it, each thread evicts when it needs a frame.
    ///
    /// # Errors
    /// As [`spawn`](Self::spawn).
    pub fn spawn_evictor(self: &Arc<Self>) -> Result<Worker> {
        let manager = Arc::clone(self);
        self.spawn("tercet-evict", self.pool.evictor.signal(), move || {
            manager.pool.eviction().evict_ahead()
        })
    }

    /// Refuses all further steps and checkpoints, because `cause` has left a change half done.
    /// Reads go on.
    #[cold]
    pub fn stop(&self, cause: &Error) {
        self.pool.stop.set(cause);
    }

    /// Passes on the outcome of a change, and [stops](Self::stop) if that has failed.
    ///
    /// # Errors
    /// That of `outcome`.
    pub fn stop_on_error<T>(&self, outcome: Result<T>) -> Result<T> {
        self.pool.stop.set_on_error(outcome)
    }

    /// Tells whether writing has been [stopped](Self::stop).
    ///
    /// # Errors
    /// If so, with the cause.
    #[inline]
    pub fn check_running(&self) -> Result<()> {
        self.pool.stop.check()
    }

    /// The error for a page whose contents make no sense.
    #[cold]
    pub fn damage(&self, id: PageId, problem: &str) -> Error {
        self.pool.tiers.damage(id, problem)
    }

    /// The pages that are allocated.
    pub fn pages_in_use(&self) -> u64 {
        self.pool.tiers.map.pages_in_use()
    }

    /// The database's PMem file. A read-only database makes no use of a volatile one.
    pub fn pmem(&self) -> Option<&PmemSpec> {
        self.pmem_spec.as_ref()
    }

    /// How pages reach the SSD.
    pub fn io_path(&self) -> IoPath {
        self.pool.tiers.ssd.file().io_path()
    }

    /// How full the tiers are.
    pub fn usage(&self) -> Usage {
        let Tiers { dram, pmem, ssd, .. } = &self.pool.tiers;
        let bytes = |pages: usize| (pages * PAGE_SIZE) as u64;
        let slots = pmem.as_ref().map(|pmem| &pmem.slots);
        Usage {
            dram_used: bytes(dram.used_chunks()),
            dram_capacity: bytes(dram.chunks()),
            pmem_used: bytes(slots.map_or(0, |slots| slots.len() - slots.free_count())),
            pmem_capacity: bytes(self.pmem().map_or(0, PmemFile::slots_in)),
            ssd_size: ssd.size(),
        }
    }

    /// All that has been counted since the start.
    pub fn counters(&self) -> Counters {
        self.pool.tiers.counters.sum()
    }

    /// Counts something that a layer above did.
    #[inline]
    pub fn count(&self, counter: Counter, amount: u64) {
        self.pool.tiers.counters.add(counter, amount);
    }
}
