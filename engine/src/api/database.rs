//! The database handle.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, mem};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tercet_bufmgr::{Backoff, Worker, report};
use tercet_device::{DirLock, FileSystem, Process};

use crate::api::engine::Engine;
use crate::catalog::Write;
use crate::commit::{Condition, Priority};
use crate::model::limits::Limits;
use crate::model::record::Action;
use crate::mvcc::History;
use crate::{
    Builder, CheckReport, Durability, Error, Index, Limit, Result, Snapshot, Stats, Table,
    Transaction,
};

/// An open database: a directory of named [tables](Table). Clones share it.
///
/// It is closed by [`close`](Self::close), or when the last of its clones, tables, transactions,
/// snapshots and iterators is dropped. In a forked child, calls on any of them fail with
/// [`Error::Forked`], and dropping them does nothing.
///
/// ```
/// use tercet::{Database, Index};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::open(dir.path())?;
/// let users = db.table("users", Index::BTree)?;
/// users.put("ada", "1815")?;
/// assert_eq!(users.get("ada")?.as_deref(), Some(&b"1815"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Shared>);

/// What all handles to one database share.
/// The alignment keeps it off the line of its reference count, which every view writes.
#[repr(align(128))]
pub(crate) struct Shared {
    /// Borrowed for each call, without a write to a shared cache line, so that `close` can take it
    /// away from handles that live on.
    engine: ArcSwapOption<Engine>,
    opener: Process,
    running: Mutex<Option<Running>>,
    pub(crate) history: Arc<History>,
    pub(crate) priority: Arc<Priority>,
    pub(crate) limits: Limits,
    pub(crate) durability: Durability,
    /// Where backups go.
    fs: Arc<dyn FileSystem>,
}

// No call leaves a change half done when a callback panics, and a panic inside one stops all writing.
impl std::panic::RefUnwindSafe for Shared {}

struct Running {
    background: Option<Vec<Worker>>,
    lock: DirLock,
}

impl Database {
    /// Opens the database in the directory `path` with default options, creating it if it is absent.
    ///
    /// # Errors
    /// As [`Builder::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(path)
    }

    /// Options for opening a database.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn new(engine: Engine, lock: DirLock, options: &Builder) -> Result<Self> {
        let opener = Process::current()
            .map_err(|_| Error::Exhausted("the system has no memory for a fork handler".into()))?;
        let engine = Arc::new(engine);
        let background =
            options.background.then(|| engine.spawn_workers(options.flush_interval)).transpose()?;
        Ok(Self(Arc::new(Shared {
            history: Arc::clone(&engine.history),
            priority: Arc::clone(&engine.priority),
            engine: ArcSwapOption::new(Some(engine)),
            opener,
            running: Mutex::new(Some(Running { background, lock })),
            limits: options.limits,
            durability: options.durability,
            fs: Arc::clone(&options.fs),
        })))
    }

    /// Opens the table `name`, or creates it with this index.
    ///
    /// # Errors
    /// If it exists with another index, or the name is empty or too long.
    pub fn table(&self, name: &str, index: Index) -> Result<Table> {
        self.0.limits.check(Limit::TableName, name.len())?;
        if name.is_empty() {
            return Err(Error::Invalid("a table's name cannot be empty".into()));
        }
        let table = self.0.with_engine(|engine| {
            let catalog = &engine.catalog;
            let _changing = catalog.changing.lock();
            if catalog.find(name).is_none() {
                self.0.limits.check(Limit::Tables, catalog.tables().existing().count() + 1)?;
                let action =
                    Action::Create { id: catalog.next_id(), index, seed: engine.fs.random(), name };
                engine.committer.commit(
                    &[Write { table: &catalog.own, action }],
                    self.0.durability,
                    Condition::Always,
                )?;
            }
            self.open_table(name)
        })?;
        if table.index() != index {
            return Err(Error::WrongIndex {
                table: name.into(),
                actual: table.index(),
                wanted: index,
            });
        }
        Ok(table)
    }

    /// Opens the table `name`, whatever its index.
    ///
    /// # Errors
    /// If there is no such table.
    pub fn open_table(&self, name: &str) -> Result<Table> {
        let table = self.0.with_engine(|engine| {
            engine.catalog.find(name).ok_or_else(|| Error::NoSuchTable(name.into()))
        })?;
        Ok(Table::new(self, &table))
    }

    /// All tables, in the order of their names.
    ///
    /// # Errors
    /// If the database is closed.
    pub fn tables(&self) -> Result<Vec<Table>> {
        self.0.with_engine(|engine| {
            Ok(engine.catalog.list().iter().map(|table| Table::new(self, table)).collect())
        })
    }

    /// Drops the table `name` with all its rows, at once, and tells whether there was one. Snapshots
    /// from before can still read it; after them its pages are freed, in the background.
    ///
    /// # Errors
    /// If the commit fails.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.0.with_engine(|engine| {
            let changing = engine.catalog.changing.lock();
            let Some(table) = engine.catalog.find(name) else { return Ok(false) };
            engine.committer.commit(
                &[Write { table: &table, action: Action::Drop }],
                self.0.durability,
                Condition::Always,
            )?;
            drop((changing, table));
            engine.checkpointer.reclaim_soon();
            Ok(true)
        })
    }

    /// Runs `work` as one serializable transaction, and runs it again if it meets a conflict. If it
    /// fails or panics, nothing is committed.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = tercet::Database::open(dir.path())?;
    /// let users = db.table("users", tercet::Index::BTree)?;
    /// let years = db.table("years", tercet::Index::Plush)?;
    /// db.transact(|tx| {
    ///     tx.put(&users, "ada", "1815")?;
    ///     tx.put(&years, "1815", "ada")
    /// })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// The error of `work` or of the commit. A transaction that keeps losing is given priority, so
    /// [`Error::Conflict`] comes back only if `work` itself, outside the transaction, changes what it
    /// has read. If the writes of other threads make its view expire, it is run again up to three times.
    pub fn transact<T>(&self, work: impl FnMut(&Transaction) -> Result<T>) -> Result<T> {
        self.try_transact(work)
    }

    /// Like [`transact`](Self::transact), for work that has an error type of its own.
    ///
    /// # Errors
    /// As [`transact`](Self::transact).
    pub fn try_transact<T, E: From<Error>>(
        &self,
        work: impl FnMut(&Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        crate::api::transaction::run(self, work)
    }

    /// Begins a transaction, to be [committed](Transaction::commit) or else dropped.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self)
    }

    /// A view of all tables as they are now.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self)
    }

    /// Makes all commits so far durable, whatever their [`Durability`].
    ///
    /// # Errors
    /// If a write fails, which stops all writing.
    pub fn flush(&self) -> Result<()> {
        self.0.with_engine(|engine| engine.checkpointer.flush().and_then(|()| engine.check_files()))
    }

    /// Writes all commits so far to their pages, so that recovery need not replay them. Other
    /// threads go on meanwhile. The engine also does this by itself, as the log grows.
    ///
    /// # Errors
    /// If the database is read-only, or a write fails, which stops all writing.
    pub fn checkpoint(&self) -> Result<()> {
        self.0.with_engine(|engine| {
            engine.committer.check_writable()?;
            engine.checkpointer.checkpoint().and_then(|()| engine.check_files())
        })
    }

    /// Copies the database, as it is at one moment during the call, to the directory `path`, which must be
    /// absent or empty. Other threads go on reading and writing. The copy is a database like any other,
    /// needs no PMem file, and is durable when this returns. [`Counter::PagesBackedUp`](crate::Counter)
    /// shows the progress.
    ///
    /// Pages that change meanwhile take their space twice, until the call ends.
    ///
    /// # Errors
    /// If the directory holds anything or cannot be written, or a page is damaged. Nothing is left in it
    /// then. A crash leaves it empty, or such that [`open`](Self::open) refuses it.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let dir = crate::api::open::absolute(path.as_ref())?;
        self.0.with_engine(|engine| engine.backup(&self.0.fs, &dir))
    }

    /// Rewrites every table into dense pages, and gives the space that this frees back to the file system.
    /// Other threads go on reading and writing, and a crash loses nothing.
    ///
    /// Each table needs room for a copy of its rows, in the page file or on the disk. Its old pages stay
    /// for as long as an older snapshot, transaction or iterator is open; a transaction that has read it
    /// meets one conflict. A table that is not ordered has another order afterwards.
    ///
    /// # Errors
    /// If a file cannot be read or written. If the disk is too full for a table's copy, the rest is
    /// compacted all the same, and another call may succeed.
    pub fn compact(&self) -> Result<()> {
        self.0.with_engine(Engine::compact)
    }

    /// How the database is set up, how full its tiers are, and what they have served.
    ///
    /// # Errors
    /// If the database is closed.
    pub fn stats(&self) -> Result<Stats> {
        self.0.with_engine(|engine| Ok(Stats::of(engine, self.0.durability)))
    }

    /// Reads the whole database, and checks every page's checksum in every tier, every index's
    /// structure, and that each page belongs to exactly one table. It goes on past damage. Writers wait
    /// meanwhile.
    ///
    /// # Errors
    /// If the database is closed. What is wrong with it is in the report.
    pub fn check(&self) -> Result<CheckReport> {
        self.0.with_engine(|engine| Ok(engine.check()))
    }

    /// The value of a limit.
    pub fn limit(&self, limit: Limit) -> usize {
        self.0.limits.max(limit)
    }

    /// Takes a last checkpoint, and releases the files, locks, memory and threads. Calls under way
    /// finish first; later ones, on any handle, fail with [`Error::Closed`].
    ///
    /// # Errors
    /// If the checkpoint cannot be taken. The database is closed all the same, and the next open
    /// recovers from the log.
    pub fn close(self) -> Result<()> {
        self.0.close()
    }
}

impl Shared {
    /// Whether this is a forked child's copy. The child lacks the threads and the frames, shares the
    /// files with its parent, and may have any lock in a held state. So it must touch nothing.
    #[inline(always)]
    pub(crate) fn is_inherited(&self) -> bool {
        !self.opener.is_current()
    }

    #[inline(always)]
    pub(crate) fn check_not_inherited(&self) -> Result<()> {
        if self.is_inherited() { Err(Error::Forked) } else { Ok(()) }
    }

    #[inline(always)]
    pub(crate) fn with_engine<T>(&self, call: impl FnOnce(&Engine) -> Result<T>) -> Result<T> {
        self.check_not_inherited()?;
        match self.engine.load().as_deref() {
            Some(engine) => call(engine),
            None => Err(Error::Closed),
        }
    }

    fn close(&self) -> Result<()> {
        self.check_not_inherited()?;
        // Held throughout, so that a second caller returns only when the database is closed.
        let mut running = self.running.lock();
        let Some((Running { background, lock }, mut shared)) =
            running.take().zip(self.engine.swap(None))
        else {
            return Ok(());
        };
        drop(background);
        let mut backoff = Backoff::default();
        let engine = loop {
            match Arc::try_unwrap(shared) {
                Ok(engine) => break engine,
                Err(in_use) => shared = in_use,
            }
            backoff.wait();
        };
        let closed = engine.close().and_then(|()| engine.check_files());
        drop((engine, lock));
        closed.inspect(|()| report(|| tracing::info!("closed")))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.is_inherited() {
            mem::forget((mem::take(&mut self.engine), self.running.get_mut().take()));
        } else if let Err(error) = self.close() {
            report(|| tracing::error!(%error, "the database was not closed cleanly"));
        }
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("durability", &self.0.durability).finish_non_exhaustive()
    }
}
