//! The parts of an open database, put together.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tercet_bufmgr::{BufferManager, Change, Store, Worker};
use tercet_device::FileSystem;
use tercet_device::sync::AtomicBool;

use crate::catalog::Catalog;
use crate::checkpoint::Checkpointer;
use crate::commit::{Committer, Parts, Priority};
use crate::model::worker_pool::WorkerPool;
use crate::mvcc::{History, Stripes};
use crate::recovery::{Recovered, Settings, recover};
use crate::upkeep::{Compaction, Files, back_up, background};
use crate::wal::{Log, Position, Unlogged, Wal, Watermark};
use crate::{Builder, CheckReport, Error, Result};

pub(crate) struct Engine {
    pub(crate) fs: Arc<dyn FileSystem>,
    pub(crate) files: Arc<Files>,
    pub(crate) pages: Arc<BufferManager>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) wal: Arc<Wal>,
    pub(crate) stripes: Arc<Stripes>,
    pub(crate) history: Arc<History>,
    pub(crate) priority: Arc<Priority>,
    pub(crate) checkpointer: Arc<Checkpointer>,
    pub(crate) committer: Committer,
    is_read_only: bool,
}

impl Engine {
    /// Recovers the store, and begins a new run with a checkpoint that holds all that was recovered.
    pub(crate) fn start(store: Store, dir: &Path, options: &Builder) -> Result<Self> {
        let (fs, is_read_only) = (&options.fs, options.read_only);
        let settings = Settings {
            fs,
            config: options.config(store.pmem()),
            log_size: options.log_bytes(),
            workers: if options.background {
                WorkerPool::for_this_machine()
            } else {
                WorkerPool::ALONE
            },
            on_progress: &|done, total| options.on_recovery.iter().for_each(|it| it.0(done, total)),
        };
        let Recovered { pages, catalog, media, spills, sequence } = recover(store, dir, &settings)?;

        let position = Position { run: fs.random().max(1), generation: 0, sequence };
        let watermark = (!is_read_only).then(|| Watermark::open(&**fs, dir, position.run));
        let files = Arc::new(Files::open(&**fs, dir, &pages)?);
        let log = Log::new(media, watermark, Arc::clone(&pages), position);
        let wal = Arc::new(Wal { log, spills, unlogged: Unlogged::default() });
        let (catalog, history) =
            (Arc::new(catalog), Arc::new(History::new(options.limits.history)));
        let (stripes, priority) = (Arc::<Stripes>::default(), Arc::<Priority>::default());
        let checkpointer = Arc::new(Checkpointer::new(
            pages.clone(),
            catalog.clone(),
            wal.clone(),
            history.clone(),
        ));
        let parts = Parts {
            pages: pages.clone(),
            catalog: catalog.clone(),
            wal: wal.clone(),
            stripes: stripes.clone(),
            history: history.clone(),
            priority: priority.clone(),
            has_exclusive_commit: AtomicBool::new(false),
        };
        let committer = Committer::new(parts, checkpointer.clone(), is_read_only);
        if !is_read_only {
            checkpointer.checkpoint()?;
            wal.spills.remove_leftovers()?;
            // The slots for deleting should be there before the disk fills, and a restored backup or a
            // change of PMem leaves none. If it is full already, the database opens all the same.
            let _ = pages.reserve(Change::Grow, 0);
        }
        let fs = Arc::clone(fs);
        Ok(Self {
            fs,
            files,
            pages,
            catalog,
            wal,
            stripes,
            history,
            priority,
            checkpointer,
            committer,
            is_read_only,
        })
    }

    /// Starts the background threads, which end in their order when they are dropped.
    pub(crate) fn spawn_workers(&self, flush_interval: Duration) -> Result<Vec<Worker>> {
        let (pages, mut workers) = (&self.pages, Vec::new());
        if !self.is_read_only {
            workers.push(background::spawn_maintenance(
                pages,
                &self.checkpointer,
                self.files.clone(),
            )?);
            workers.push(background::spawn_flusher(pages, self.wal.clone(), flush_interval)?);
        }
        workers.push(pages.spawn_evictor()?);
        Ok(workers)
    }

    /// Stops writing if one of the database's files has been removed or replaced.
    pub(crate) fn check_files(&self) -> Result<()> {
        if self.is_read_only { Ok(()) } else { Ok(self.files.check_named()?) }
    }

    pub(crate) fn backup(&self, fs: &Arc<dyn FileSystem>, dir: &Path) -> Result<()> {
        let _one_at_a_time = self.committer.lock_upkeep();
        back_up(&self.pages, &self.checkpointer, fs, dir)
    }

    pub(crate) fn compact(&self) -> Result<()> {
        let (drafts, _one_at_a_time) = (self.committer.drafts()?, self.committer.lock_upkeep());
        let Self { pages, catalog, checkpointer, fs, .. } = self;
        Compaction { pages, catalog, checkpointer, drafts, fs: &**fs }.run()
    }

    pub(crate) fn check(&self) -> CheckReport {
        CheckReport::with_lost_pages(&self.pages, &self.catalog, &self.checkpointer).0
    }

    /// Takes the last checkpoint, unless the database is read-only. No other thread may be left.
    pub(crate) fn close(&self) -> Result<()> {
        if self.is_read_only { Ok(()) } else { self.checkpointer.close() }
    }

    /// The error for a read of a key whose last commit failed half way.
    #[cold]
    pub(crate) fn unreadable(&self) -> Error {
        self.pages.check_running().map_or_else(Error::from, |()| Error::Panicked)
    }
}
