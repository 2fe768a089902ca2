//! The options that every subcommand takes, and the database that they open.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use tempfile::{TempDir, TempPath};
use tercet::{Builder, Database, Durability, Error, Index, Io, PmemMode, Table};

use crate::output::note;
use crate::progress;
use crate::units::{parse_duration, parse_size};

/// The tiers of a scratch database, unless they are given.
const SCRATCH_DRAM: u64 = 32 << 20;
const SCRATCH_PMEM: u64 = 64 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Database options")]
pub struct Options {
    /// The database directory. Without it, the drivers and the shell use a scratch one in $TMPDIR or
    /// /var/tmp
    #[arg(long, value_name = "DIR")]
    pub db: Option<PathBuf>,

    /// The DRAM budget, such as 64M or 1.5G [default: 256M, or what the PMem needs; 32M for a scratch database]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, allow_hyphen_values = true)]
    pub dram: Option<u64>,

    /// The size of the middle tier; 0 for none [default: as the database was last opened; 64M for
    /// a scratch database]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, allow_hyphen_values = true)]
    pub pmem: Option<u64>,

    /// The middle tier's file [default: inside DIR]
    #[arg(long, value_name = "FILE")]
    pub pmem_path: Option<PathBuf>,

    /// What that file is trusted with [default: as before, or auto; emulated for a scratch database]
    #[arg(long, value_name = "MODE", ignore_case = true,
          value_parser = one_of(&[PmemMode::Auto, PmemMode::Dax, PmemMode::Volatile, PmemMode::Emulated]))]
    pub pmem_mode: Option<PmemMode>,

    /// A delay for each random read from emulated PMem; 300ns resembles Optane
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub pmem_latency: Option<Duration>,

    /// What a commit survives: any crash, a crash of the process, or nothing until a checkpoint
    #[arg(long, value_name = "LEVEL", default_value = "sync", ignore_case = true,
          value_parser = one_of(&[Durability::Sync, Durability::Buffered, Durability::Unlogged]))]
    pub durability: Durability,

    /// How pages reach the SSD
    #[arg(long, value_name = "HOW", default_value = "auto", ignore_case = true,
          value_parser = one_of(&[Io::Auto, Io::Uring, Io::Sync]))]
    io: Io,

    /// Move whole pages between DRAM and PMem
    #[arg(long)]
    pub no_cache_lines: bool,

    /// Give every page in DRAM a full frame
    #[arg(long)]
    pub no_mini_pages: bool,

    /// Find every page through the page table
    #[arg(long)]
    pub no_swizzling: bool,
}

/// Reads one of `choices`, by the name that it is displayed with.
fn one_of<T: Copy + ToString + Send + Sync>(
    choices: &'static [T],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(T::to_string)).try_map(|name| {
        choices
            .iter()
            .copied()
            .find(|choice| choice.to_string().eq_ignore_ascii_case(&name))
            .ok_or("it is unknown")
    })
}

/// Reads a kind of index.
pub fn index_parser() -> impl TypedValueParser<Value = Index> {
    one_of(Index::ALL)
}

/// A directory that is removed when it is dropped.
pub fn scratch_dir() -> Result<TempDir> {
    // /tmp is often in memory, which would make the SSD tier a fiction.
    let var_tmp = std::env::var_os("TMPDIR")
        .is_none()
        .then(|| TempDir::with_prefix_in("tercet-", "/var/tmp").ok());
    let dir = var_tmp.flatten().map_or_else(|| TempDir::with_prefix("tercet-"), Ok);
    dir.context("cannot make a scratch directory; give --db or set TMPDIR")
}

/// What a command may do to the database.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Create,
    /// Write to one that exists.
    Change,
    /// Change nothing, beside other readers.
    Read,
}

/// An open database. A scratch one is removed when this is dropped.
pub struct Session {
    pub db: Database,
    /// The directory, and the PMem file if that is elsewhere.
    scratch: Option<(TempDir, Option<TempPath>)>,
}

impl Options {
    /// Opens the database in `--db`, or else a scratch one.
    pub fn open_or_scratch(&self, intent: Intent) -> Result<Session> {
        if self.db.is_some() || intent != Intent::Create {
            return self.open(intent);
        }
        let dir = scratch_dir()?;
        let defaults = Database::builder()
            .dram(SCRATCH_DRAM)
            .pmem_size(SCRATCH_PMEM)
            .pmem_mode(PmemMode::Emulated);
        let db = self.apply_to(defaults).open(dir.path())?;
        let pmem_file = self
            .pmem_path
            .as_ref()
            .filter(|_| self.pmem != Some(0))
            .map(TempPath::try_from_path)
            .transpose()?;
        self.session(db, Some((dir, pmem_file)))
    }

    /// Opens the database in `--db`.
    pub fn open(&self, intent: Intent) -> Result<Session> {
        let builder = self
            .apply_to(Database::builder())
            .create(intent == Intent::Create)
            .read_only(intent == Intent::Read);
        self.session(builder.open(self.dir()?)?, None)
    }

    /// Notes where an open database is less than these options have asked for.
    fn session(
        &self,
        db: Database,
        scratch: Option<(TempDir, Option<TempPath>)>,
    ) -> Result<Session> {
        let stats = db.stats()?;
        if let Some(reason) = stats.io_fallback {
            note(format_args!("I/O is slower than it could be: {reason}"));
        }
        let is_auto = self.pmem_mode.map_or(self.pmem.is_some(), |mode| mode == PmemMode::Auto);
        if is_auto && stats.pmem_mode == Some(PmemMode::Volatile) {
            note("the middle tier is only a cache, in volatile mode; dax needs a DAX file system");
        }
        if self.pmem_latency.is_some() && stats.pmem_mode.is_none() {
            note("--pmem-latency has no effect, since there is no PMem; give --pmem");
        }
        Ok(Session { db, scratch })
    }

    /// Opens the database in `--db` and a table in it, and creates what is absent.
    pub fn open_to_fill(&self, table: &str, index: Option<Index>) -> Result<(Session, Table)> {
        ensure!(!table.is_empty(), "a table's name cannot be empty");
        let session = self.open(Intent::Create)?;
        let table = session.table_or_new(table, index)?;
        Ok((session, table))
    }

    pub fn dir(&self) -> Result<&Path> {
        self.db.as_deref().context("this needs a database: name its directory with --db")
    }

    pub fn apply_to(&self, builder: Builder) -> Builder {
        let builder = self.dram.into_iter().fold(builder, Builder::dram);
        let builder = self.pmem.into_iter().fold(builder, Builder::pmem_size);
        let builder = self.pmem_path.iter().fold(builder, Builder::pmem_path);
        let builder = self.pmem_mode.into_iter().fold(builder, Builder::pmem_mode);
        let builder = self.pmem_latency.into_iter().fold(builder, Builder::pmem_latency);
        builder
            .on_recovery(progress::recovery_bar())
            .durability(self.durability)
            .io(self.io)
            .cache_lines(!self.no_cache_lines)
            .mini_pages(!self.no_mini_pages)
            .swizzling(!self.no_swizzling)
    }
}

impl Session {
    /// A table that exists.
    pub fn table(&self, name: &str) -> Result<Table> {
        match self.db.open_table(name) {
            Err(error @ Error::NoSuchTable(_)) => bail!("{error}; tercet stats lists the tables"),
            table => Ok(table?),
        }
    }

    /// A table, which is created if it is absent. Without `index`, any will do.
    pub fn table_or_new(&self, name: &str, index: Option<Index>) -> Result<Table> {
        let own = || self.db.open_table(name).ok().map(|table| table.index());
        Ok(self.db.table(name, index.or_else(own).unwrap_or_default())?)
    }

    /// Closes the database, and reports if that fails.
    pub fn close(self) -> Result<()> {
        let closed = self.db.close();
        drop(self.scratch);
        Ok(closed?)
    }
}
