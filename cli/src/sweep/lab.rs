//! Scratch databases, and one measurement on one of them.
//!
//! A database is loaded once for each size and reopened for each design, unless the runs so far have
//! made it much larger.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::{TempDir, TempPath};
use tercet::{Builder, Database, Durability, PmemMode};

use super::design::{Design, Techniques};
use super::figure::{Conditions, Point};
use super::meter::{Meter, Reading};
use super::workload::Workload;
use super::{Args, Halt, MIB};
use crate::database::scratch_dir;
use crate::output::note;
use crate::progress::Interrupt;

/// About Optane's delay for a random read.
const OPTANE: Duration = Duration::from_nanos(300);

/// The kernel writes a file on disk back, and then makes each store to it fault again. PMem has
/// neither cost, and nor has a file here.
const MEMORY_FILES: &str = "/dev/shm";

/// A database that has grown by more than one part in this many is loaded anew.
const GROWTH: u64 = 16;

pub struct Lab<'a> {
    workload: Workload,
    args: &'a Args,
    interrupt: &'a Interrupt,
    conditions: Conditions,
    /// Whether the PMem file goes to [`MEMORY_FILES`].
    pmem_in_memory: bool,
    loaded: Option<Loaded>,
}

/// A database's files, which are removed when this is dropped.
struct Scratch {
    dir: TempDir,
    /// The PMem file, unless it is in `dir`.
    pmem: Option<TempPath>,
    _pmem_dir: Option<TempDir>,
}

struct Loaded {
    scratch: Scratch,
    /// The size that was asked for, and the bytes of pages that this gave.
    size: u64,
    bytes: u64,
}

impl<'a> Lab<'a> {
    /// Checks the options on an empty database, which also shows what each tier holds.
    pub fn new(workload: Workload, args: &'a Args, interrupt: &'a Interrupt) -> Result<Self> {
        let options = &args.database;
        let dram = options.dram.unwrap_or(workload.default_dram());
        let pmem = options.pmem.unwrap_or(dram.saturating_mul(7));
        let mode = options.pmem_mode.unwrap_or(PmemMode::Emulated);
        let is_emulated = mode == PmemMode::Emulated;
        let conditions = Conditions {
            dram,
            pmem,
            // The tables of PMem's slots take 0.4% of its size, and may have half of a budget.
            in_place_dram: (pmem / 100).max(2 * MIB).next_multiple_of(MIB),
            dram_holds: 0,
            pmem_holds: 0,
            mode,
            latency: options.pmem_latency.or(is_emulated.then_some(OPTANE)).unwrap_or_default(),
            durability: options.durability,
            threads: args.threads,
            techniques: Techniques {
                cache_lines: !options.no_cache_lines,
                mini_pages: !options.no_cache_lines && !options.no_mini_pages,
                swizzling: !options.no_swizzling,
            },
        };
        let pmem_in_memory = is_emulated && options.pmem_path.is_none();
        let mut lab = Self { workload, args, interrupt, conditions, pmem_in_memory, loaded: None };

        let stats = match lab.probe() {
            Err(_) if pmem_in_memory => {
                lab.pmem_in_memory = false;
                let stats = lab.probe()?;
                note(format_args!("{MEMORY_FILES} cannot take the PMem file, so it goes to disk"));
                stats
            }
            probed => probed?,
        };
        stats
            .io_fallback
            .inspect(|why| note(format_args!("I/O is slower than it could be: {why}")));
        ensure!(
            stats.pmem.capacity > dram,
            "a sweep needs a middle tier that holds more than DRAM: give a larger --pmem, or leave it out"
        );
        lab.conditions.dram_holds = stats.dram.capacity;
        lab.conditions.pmem_holds = stats.pmem.capacity;
        lab.conditions.mode = stats.pmem_mode.unwrap_or(mode);
        Ok(lab)
    }

    pub fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    /// Measures `design` on about `size` bytes of data.
    pub fn measure(&mut self, size: u64, design: Design) -> Result<Point> {
        let loaded = match self.loaded.take().filter(|loaded| loaded.size == size) {
            Some(loaded) => loaded,
            None => self.load(size)?,
        };
        let db = loaded.scratch.open(self.builder(design))?;
        let before = db.stats()?;
        if design != Design::NoPmem || before.page_bytes <= before.dram.capacity {
            self.read_all(&db)?;
        }
        let (warm_up, measured) = self.run(&db, size)?;
        let bytes_after = db.stats()?.page_bytes;
        db.close()?;

        let is_reusable = bytes_after <= loaded.bytes + loaded.bytes / GROWTH;
        self.loaded = (is_reusable && design != Design::NoPmem).then_some(loaded);
        let scale = self.workload.scale(size);
        Ok(Point { design, scale, bytes: before.page_bytes, bytes_after, warm_up, measured })
    }

    fn probe(&self) -> Result<tercet::Stats> {
        let scratch = self.scratch()?;
        let db = scratch.open(self.builder(Design::ThreeTiers))?;
        Ok(db.stats()?)
    }

    fn load(&self, size: u64) -> Result<Loaded> {
        let scratch = self.scratch()?;
        let builder = self.builder(Design::ThreeTiers).pmem_latency(Duration::ZERO);
        let db = scratch.open(builder.durability(Durability::Unlogged))?;
        self.workload.load(&db, size, &|_| !self.interrupt.is_raised())?;
        self.go_on()?;
        let bytes = db.stats()?.page_bytes;
        db.close()?;
        Ok(Loaded { scratch, size, bytes })
    }

    /// Pays what is due once after opening: each page on PMem is mapped and checked on its first use.
    fn read_all(&self, db: &Database) -> Result<()> {
        for table in db.tables()? {
            let mut rows = table.iter();
            while rows.next_row()?.is_some() {
                self.go_on()?;
            }
        }
        Ok(())
    }

    /// Gives the length of the warm-up, and the measurement.
    fn run(&self, db: &Database, size: u64) -> Result<(Duration, Reading)> {
        let meter = Meter::new(self.args.warm_up, self.args.seconds, db.stats()?.counters);
        let (meter, start) = (Mutex::new(meter), Instant::now());
        let watcher = |operations| {
            let time = start.elapsed();
            let mut meter = meter.lock().unwrap_or_else(PoisonError::into_inner);
            !self.interrupt.is_raised()
                && db.stats().is_ok_and(|stats| {
                    meter.note(Reading { time, operations, counters: stats.counters })
                })
        };
        self.workload.run(db, size, self.args.threads, &watcher)?;
        self.go_on()?;
        let meter = meter.into_inner().unwrap_or_else(PoisonError::into_inner);
        meter.finish().context("the workload ended before it was measured")
    }

    fn go_on(&self) -> Result<(), Halt> {
        if self.interrupt.is_raised() { Err(Halt::Interrupted) } else { Ok(()) }
    }

    fn builder(&self, design: Design) -> Builder {
        let conditions = &self.conditions;
        let (dram, pmem) = conditions.tiers(design);
        let techniques = design.techniques(conditions.techniques);
        let builder = self.args.database.apply_to(Database::builder());
        builder
            .dram(dram)
            .pmem_size(pmem)
            .pmem_mode(conditions.mode)
            .pmem_latency(if pmem > 0 { conditions.latency } else { Duration::ZERO })
            .cache_lines(techniques.cache_lines)
            .mini_pages(techniques.mini_pages)
            .swizzling(techniques.swizzling)
    }

    fn scratch(&self) -> Result<Scratch> {
        let options = &self.args.database;
        let dir = match &options.db {
            Some(parent) => TempDir::with_prefix_in("tercet-", parent).with_context(|| {
                format!("cannot make a scratch database in {parent:?}; give another --db")
            })?,
            None => scratch_dir()?,
        };
        let pmem_dir =
            self.pmem_in_memory.then(|| TempDir::with_prefix_in("tercet-", MEMORY_FILES));
        let pmem_dir = pmem_dir.transpose()?;
        let path = pmem_dir.as_ref().map(|dir| dir.path().join("pmem"));
        let pmem = path.or(options.pmem_path.clone()).map(claim).transpose()?;
        Ok(Scratch { dir, pmem, _pmem_dir: pmem_dir })
    }
}

/// Takes a path for a file that will be removed.
fn claim(path: PathBuf) -> Result<TempPath> {
    ensure!(
        path.symlink_metadata().is_err(),
        "{path:?} exists, and a sweep removes its PMem file: give another --pmem-path"
    );
    Ok(TempPath::try_from_path(path)?)
}

impl Scratch {
    fn open(&self, builder: Builder) -> tercet::Result<Database> {
        self.pmem.iter().fold(builder, Builder::pmem_path).open(&self.dir)
    }
}
