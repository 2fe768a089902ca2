//! The options that a database is opened with.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tercet_bufmgr::{Config, PmemSpec, Techniques};
use tercet_device::{FileSystem, OsFileSystem};

use crate::model::limits::Limits;
use crate::{Database, Durability, Error, Result};

/// What the middle tier's file is trusted with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PmemMode {
    /// `Dax` where the file system offers it, and else `Volatile`.
    #[default]
    Auto,
    /// Real persistent memory, which holds the log and checkpointed pages.
    Dax,
    /// A cache that is never trusted after a restart: tmpfs, CXL or far memory, or any file.
    Volatile,
    /// The protocol of `Dax` on any file, for experiments. It survives only a crash of the process.
    Emulated,
}

/// How pages are read from and written to the SSD.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Io {
    /// `Uring` where the kernel allows it, and else `Sync`. [`Stats`](crate::Stats) tells which.
    #[default]
    Auto,
    /// Through io_uring, or opening fails with the cause.
    Uring,
    /// By positioned reads and writes.
    Sync,
}

/// The options for opening a database, from [`Database::builder`]. All have defaults.
///
/// A database remembers its PMem file, size and mode. Each one that is not given stays as it was;
/// if one differs, opening moves the data to the new arrangement.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    dram: Option<usize>,
    techniques: Techniques,
    pub(crate) pmem_latency: Duration,
    pub(crate) durability: Durability,
    pub(crate) flush_interval: Duration,
    pub(crate) limits: Limits,
    pub(crate) create: bool,
    pub(crate) read_only: bool,
    pub(crate) background: bool,
    pub(crate) fs: Arc<dyn FileSystem>,
    pub(crate) on_recovery: Option<Listener>,
    io: Io,
    log_size: Option<usize>,
    pub(crate) pmem_path: Option<PathBuf>,
    pub(crate) pmem_size: Option<u64>,
    pub(crate) pmem_mode: Option<PmemMode>,
}

/// What is told of progress: how much is done, of how much.
#[derive(Clone)]
pub(crate) struct Listener(pub(crate) Arc<dyn Fn(u64, u64) + Send + Sync>);

impl std::fmt::Debug for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Listener")
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            dram: None,
            techniques: Techniques::default(),
            pmem_latency: Duration::ZERO,
            durability: Durability::default(),
            flush_interval: Duration::from_millis(500),
            limits: Limits::default(),
            create: true,
            read_only: false,
            background: true,
            fs: Arc::new(OsFileSystem),
            on_recovery: None,
            io: Io::default(),
            log_size: None,
            pmem_path: None,
            pmem_size: None,
            pmem_mode: None,
        }
    }
}

impl Builder {
    const DEFAULT_DRAM: usize = 256 << 20;
    const MIN_LOG_SIZE: usize = 512 << 10;
    const MAX_LOG_SIZE: usize = 8 << 30;

    /// The DRAM budget in bytes, at least 2 MiB. It covers pages and everything that keeps track of them,
    /// and is taken only as it is needed. By default it is 256 MiB, or what a larger PMem file needs.
    pub fn dram(mut self, bytes: u64) -> Self {
        self.dram = Some(bytes as usize);
        self
    }

    /// A middle tier of `bytes` bytes, in the file `path`. By default there is none.
    pub fn pmem(self, path: impl AsRef<Path>, bytes: u64) -> Self {
        self.pmem_path(path).pmem_size(bytes)
    }

    /// The middle tier's size in bytes: at least 2 MiB, or zero for none.
    pub fn pmem_size(mut self, bytes: u64) -> Self {
        self.pmem_size = Some(bytes);
        self
    }

    /// The middle tier's file. By default it is inside the database directory.
    pub fn pmem_path(mut self, path: impl AsRef<Path>) -> Self {
        self.pmem_path = Some(path.as_ref().to_owned());
        self
    }

    /// What the middle tier's file is trusted with; [`PmemMode::Auto`] by default.
    pub fn pmem_mode(mut self, mode: PmemMode) -> Self {
        self.pmem_mode = Some(mode);
        self
    }

    /// A delay of at most 1 ms for each read from [emulated](PmemMode::Emulated) PMem. A read of
    /// adjacent 256-byte blocks pays it for the first, and a sixth of it for each other. About 300 ns
    /// makes DRAM resemble Optane.
    pub fn pmem_latency(mut self, delay: Duration) -> Self {
        self.pmem_latency = delay;
        self
    }

    /// What commits survive, unless a [table handle](crate::Table::with_durability) says otherwise.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// How often [`Durability::Buffered`] commits are made durable: from 1 ms to an hour, and every
    /// 500 ms by default.
    pub fn flush_interval(mut self, interval: Duration) -> Self {
        self.flush_interval = interval;
        self
    }

    /// The most bytes that the commit log takes on SSD, from 512 KiB to 8 GiB. By default it is three
    /// times the DRAM budget, and at least 48 MiB. A larger log means fewer checkpoints and a longer recovery.
    pub fn log_size(mut self, bytes: u64) -> Self {
        self.log_size = Some(bytes as usize);
        self
    }

    /// Sets [`Limit::Transaction`](crate::Limit::Transaction).
    pub fn transaction_limit(mut self, bytes: u64) -> Self {
        self.limits.transaction = bytes as usize;
        self
    }

    /// Sets [`Limit::History`](crate::Limit::History).
    pub fn history_limit(mut self, bytes: u64) -> Self {
        self.limits.history = bytes as usize;
        self
    }

    /// How pages reach the SSD.
    pub fn io(mut self, io: Io) -> Self {
        self.io = io;
        self
    }

    /// Calls `progress` now and then while opening replays the log after a crash, with the commits
    /// replayed so far and their total. The last call has the two equal.
    pub fn on_recovery(mut self, progress: impl Fn(u64, u64) + Send + Sync + 'static) -> Self {
        self.on_recovery = Some(Listener(Arc::new(progress)));
        self
    }

    /// Whether a database is created if there is none; it is by default.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Whether the database is opened for reading only; it is not by default. Any number of processes can
    /// then have it open at once, but none for writing. No file is created or changed, so none need be
    /// writable, and writes fail with [`Error::ReadOnly`].
    ///
    /// If the database was not closed, each reader recovers it for itself. Recovered pages that the DRAM
    /// budget cannot hold go to a file in [`std::env::temp_dir`].
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Whether single cache lines, not whole pages, move between DRAM and PMem; on by default.
    pub fn cache_lines(mut self, on: bool) -> Self {
        self.techniques.cache_lines = on;
        self
    }

    /// Whether a page of which few lines are used takes little DRAM; on by default.
    pub fn mini_pages(mut self, on: bool) -> Self {
        self.techniques.mini_pages = on;
        self
    }

    /// Whether hot pages are reached without the page table; on by default.
    pub fn swizzling(mut self, on: bool) -> Self {
        self.techniques.swizzling = on;
        self
    }

    /// Runs on simulated media. Without `background` threads, the callers do all the work, and a
    /// run on one thread can be repeated exactly.
    #[cfg(feature = "sim")]
    #[doc(hidden)]
    pub fn simulated(mut self, fs: &tercet_device::sim::SimFileSystem, background: bool) -> Self {
        (self.fs, self.background) = (Arc::new(fs.clone()), background);
        self
    }

    /// Opens the database in the directory `path`, and recovers it if it was not closed.
    ///
    /// # Errors
    /// If an option cannot work, the database is open elsewhere, or a file is foreign, damaged or of
    /// a newer format; no data is changed then. Also if a file cannot be read or written.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Database> {
        crate::api::open::open(self, path.as_ref())
    }

    /// Checks what can be checked without the database.
    pub(crate) fn check(&self) -> Result<()> {
        let problem = if !(Duration::from_millis(1)..=Duration::from_secs(3600))
            .contains(&self.flush_interval)
        {
            format!(
                "a flush interval of {:?} cannot work: give from 1 ms to an hour",
                self.flush_interval
            )
        } else if let Some(size) =
            self.log_size.filter(|size| !(Self::MIN_LOG_SIZE..=Self::MAX_LOG_SIZE).contains(size))
        {
            format!("a log size of {size} bytes cannot work: give from 512 KiB to 8 GiB")
        } else {
            return Ok(self.config(None).check(None)?);
        };
        Err(Error::Invalid(problem))
    }

    /// How the buffer manager is to run with this PMem file.
    pub(crate) fn config(&self, pmem: Option<&PmemSpec>) -> Config {
        let dram = self.dram.unwrap_or_else(|| Self::DEFAULT_DRAM.max(Config::least_dram(pmem)));
        Config { dram, techniques: self.techniques, pmem_latency: self.pmem_latency }
    }

    /// Whether a middle tier that is only a cache is what was asked for, now or when it was set up.
    pub(crate) fn wants_volatile_pmem(&self) -> bool {
        self.pmem_mode.map_or(self.pmem_size.is_none(), |mode| mode == PmemMode::Volatile)
    }

    pub(crate) fn io_mode(&self) -> tercet_device::IoMode {
        match self.io {
            Io::Auto => tercet_device::IoMode::Auto,
            Io::Uring => tercet_device::IoMode::Uring,
            Io::Sync => tercet_device::IoMode::Sync,
        }
    }

    pub(crate) fn log_bytes(&self) -> usize {
        self.log_size.unwrap_or_else(|| {
            self.config(None).dram.saturating_mul(3).clamp(48 << 20, Self::MAX_LOG_SIZE)
        })
    }
}
