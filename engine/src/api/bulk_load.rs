//! Filling an empty table without the log, and all at once.

use std::fmt;
use std::ops::Bound;

use tercet_access::Rows;

use crate::api::engine::Engine;
use crate::catalog::{Draft, TableVersion, for_each_row};
use crate::model::record::Action;
use crate::{Durability, Error, Result, Table};

/// The most rows that wait in memory.
const BATCH_ROWS: usize = 1024;

/// Rows on their way into an empty table, from [`Table::bulk_load`].
///
/// They go straight to dense pages, with no log and within the DRAM budget, so there can be any number.
/// Nobody sees any until [`finish`](Self::finish), and dropping the load or a crash before that leaves
/// the table empty.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = tercet::Database::open(dir.path())?;
/// let squares = db.table("squares", tercet::Index::BTree)?;
/// let mut load = squares.bulk_load()?;
/// for number in 0..10_000_u64 {
///     load.push(number.to_be_bytes(), (number * number).to_be_bytes())?;
/// }
/// load.finish()?;
/// assert_eq!(squares.get(12_u64.to_be_bytes())?, Some(144_u64.to_be_bytes().into()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a load has no effect until it is finished"]
pub struct BulkLoad {
    table: Table,
    draft: Draft,
    waiting: Rows,
    rows: u64,
    last_key: Vec<u8>,
}

impl BulkLoad {
    pub(crate) fn new(table: &Table) -> Result<Self> {
        let draft = table.with_open(|engine, open| {
            require_empty(open)
                .and_then(|()| engine.committer.drafts()?.begin(open, engine.fs.random()))
        })?;
        let table = table.clone();
        Ok(Self { table, draft, waiting: Rows::default(), rows: 0, last_key: Vec::new() })
    }

    /// Adds a row. If the table is ordered, its key must be greater than the last. If not, keys come in
    /// any order, and of two rows with one key the later counts.
    ///
    /// # Errors
    /// If the key is out of order, and as [`Table::put`]. The row is left out, and the load can go on.
    pub fn push(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value, table) = (key.as_ref(), value.as_ref(), &self.table);
        table.with_open(|_, _| table.check(Action::Put { key, value }))?;
        if table.index().is_ordered() && self.rows > 0 && key <= &self.last_key[..] {
            return Err(Error::OutOfOrder { row: self.rows + 1 });
        }
        if self.waiting.is_full(BATCH_ROWS) {
            self.store_waiting()?;
        }
        self.waiting.push(key, value);
        self.rows += 1;
        key.clone_into(&mut self.last_key);
        Ok(())
    }

    /// Makes all the rows the table's, in one commit. It is durable when this returns, unless the table's
    /// handle is [`Unlogged`](Durability::Unlogged). Other threads can read the rows a moment before that.
    ///
    /// # Errors
    /// If the table is no longer empty, and as [`Table::put`].
    pub fn finish(mut self) -> Result<()> {
        self.store_waiting()?;
        let is_durable = self.table.durability != Durability::Unlogged;
        self.table.db.0.with_engine(|engine| {
            let checkpoint = |engine: &Engine| {
                if is_durable { engine.checkpointer.checkpoint() } else { Ok(()) }
            };
            // Logged commits wait for the second checkpoint, which the first leaves little to write.
            checkpoint(engine)?;
            engine.committer.drafts()?.put_in_place(
                &self.table.identity,
                &self.draft,
                require_empty,
            )?;
            checkpoint(engine).map_err(Error::in_doubt)?;
            engine.checkpointer.reclaim_soon();
            Ok(())
        })
    }

    fn store_waiting(&mut self) -> Result<()> {
        self.table.with_open(|engine, _| {
            let version = self.draft.version()?;
            let drafts = engine.committer.drafts()?;
            engine
                .checkpointer
                .with_room(|| drafts.fill(&engine.pages.step()?, &version, &self.waiting))
        })?;
        self.waiting.truncate(0);
        Ok(())
    }
}

fn require_empty(table: &TableVersion) -> Result<()> {
    let mut is_empty = true;
    for_each_row(&*table.method, Bound::Unbounded, Bound::Unbounded, |_, _| {
        is_empty = false;
        Ok(false)
    })?;
    if is_empty { Ok(()) } else { Err(Error::NotEmpty(table.name.to_string())) }
}

impl fmt::Debug for BulkLoad {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BulkLoad")
            .field("table", &self.table.name())
            .field("rows", &self.rows)
            .finish_non_exhaustive()
    }
}
