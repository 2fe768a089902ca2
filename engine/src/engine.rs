//! The parts of an open database.

use std::path::Path;
use std::sync::Arc;

use tercet_bufmgr::{BufferManager, Signal};
use tercet_device::FileSystem;
use tercet_device::sync::{AtomicBool, AtomicUsize, Mutex};

use crate::catalog::Catalog;
use crate::commit::{Priority, Stripes};
use crate::files::Files;
use crate::history::History;
use crate::log::{Log, Position, Spills, Watermark};
use crate::recovery::Recovered;
use crate::unlogged::Unlogged;
use crate::vacuum::Vacuum;
use crate::{Builder, Error, Result};

pub(crate) struct Engine {
    pub(crate) fs: Arc<dyn FileSystem>,
    pub(crate) files: Files,
    pub(crate) pages: Arc<BufferManager>,
    pub(crate) catalog: Catalog,
    pub(crate) log: Log,
    pub(crate) spills: Spills,
    pub(crate) stripes: Stripes,
    pub(crate) history: Arc<History>,
    pub(crate) priority: Arc<Priority>,
    /// Wakes the maintenance thread.
    pub(crate) maintenance: Arc<Signal>,
    pub(crate) unlogged: Unlogged,
    /// The bytes of log at which the next checkpoint is due.
    pub(crate) log_target: AtomicUsize,
    /// Locked to make room on a full disk, and throughout an exclusive commit; before `checkpointing`.
    pub(crate) vacuum: Mutex<Vacuum>,
    /// Whether an exclusive commit is under way, beside which no other may lock a stripe.
    pub(crate) has_exclusive_commit: AtomicBool,
    pub(crate) checkpointing: Mutex<()>,
    /// Locked by the one backup or compaction that is under way.
    pub(crate) upkeep: Mutex<()>,
    pub(crate) is_read_only: bool,
}

impl Engine {
    /// Begins a new run, with a checkpoint that holds all that was recovered.
    pub(crate) fn start(
        recovered: Recovered,
        dir: &Path,
        options: &Builder,
        history: Arc<History>,
    ) -> Result<Self> {
        let Recovered { pages, catalog, media, spills, sequence } = recovered;
        let position = Position { run: options.fs.random().max(1), generation: 0, sequence };
        let watermark =
            (!options.read_only).then(|| Watermark::open(&*options.fs, dir, position.run));
        let engine = Self {
            fs: Arc::clone(&options.fs),
            files: Files::open(&*options.fs, dir, &pages)?,
            log: Log::new(media, watermark, Arc::clone(&pages), position),
            pages,
            catalog,
            spills,
            stripes: Stripes::default(),
            history,
            priority: Arc::default(),
            maintenance: Arc::default(),
            unlogged: Unlogged::default(),
            log_target: AtomicUsize::new(0),
            vacuum: Mutex::default(),
            has_exclusive_commit: AtomicBool::new(false),
            checkpointing: Mutex::default(),
            upkeep: Mutex::default(),
            is_read_only: options.read_only,
        };
        if !engine.is_read_only {
            engine.checkpoint()?;
            engine.spills.remove_leftovers()?;
        }
        Ok(engine)
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.is_read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// Stops writing if one of the database's files has been removed or replaced.
    pub(crate) fn check_files(&self) -> Result<()> {
        if self.is_read_only {
            return Ok(());
        }
        Ok(self.pages.stop_on_error(self.files.check_named())?)
    }

    /// The error for a read of a key whose last commit failed half way.
    #[cold]
    pub(crate) fn unreadable(&self) -> Error {
        self.pages.check_running().map_or_else(Error::from, |()| Error::Panicked)
    }
}
