//! Compaction: copy each table into dense pages, move the pages to the start of the file, and cut it.
//!
//! While a table is copied, commits go to both the table and its copy. Every step leaves a database
//! that a checkpoint may hold, so a crash costs only the work done on one table.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tercet_access::Rows;
use tercet_bufmgr::BufferManager;
use tercet_device::FileSystem;
use tercet_device::sync::RwLockWriteGuard;

use super::check::CheckReport;
use crate::catalog::{Catalog, Cursor, Identity, TableVersion};
use crate::checkpoint::Checkpointer;
use crate::commit::Drafts;
use crate::model::time::Time;
use crate::{Error, Result};

/// A table of more batches than this is worth checkpoints of its own.
const FEW_BATCHES: usize = 16;

/// How long an old version is waited for, while views from before its end read it.
const PATIENCE: Duration = Duration::from_secs(1);

/// A compaction, with what it works on. No other, and no backup, may be under way.
pub(crate) struct Compaction<'a> {
    pub(crate) pages: &'a BufferManager,
    pub(crate) catalog: &'a Catalog,
    pub(crate) checkpointer: &'a Checkpointer,
    pub(crate) drafts: Drafts<'a>,
    /// Draws the seeds of the copies.
    pub(crate) fs: &'a dyn FileSystem,
}

impl Compaction<'_> {
    pub(crate) fn run(&self) -> Result<()> {
        let size_before = self.pages.usage().ssd_size;
        self.free_old_versions()?;
        self.catalog.list().iter().for_each(|table| table.vacuum_debt.forgive());

        let mut outcome = Ok(());
        // Holding on to the versions themselves would keep them from being freed.
        let tables: Vec<_> = self.catalog.list().iter().map(|table| table.identity()).collect();
        for table in tables {
            match self.rewrite(&table) {
                // Someone has dropped the table, or loaded it anew.
                Ok(()) | Err(Error::NoSuchTable(_) | Error::Conflict) => {}
                // What the other tables give back may be enough for a second try.
                Err(error) if error.is_no_space() => {
                    outcome = Err(error);
                    self.free_old_versions()?;
                }
                Err(error) => return Err(error),
            }
        }
        self.free_old_versions()?;
        self.free_lost_pages()?;

        let mut packing = self.pages.begin_packing()?;
        while self.checkpointer.with_room(|| Ok(self.pages.pack(&mut packing)?))? {}
        self.checkpointer.checkpoint()?;
        self.pages.trim()?;
        tercet_bufmgr::report(|| {
            tracing::info!(size_before, size = self.pages.usage().ssd_size, "compacted")
        });
        outcome
    }

    /// Gives a table a new version with the same rows.
    fn rewrite(&self, identity: &Identity) -> Result<()> {
        let table = Arc::clone(identity.find_at(&self.catalog.tables(), Time::NOW)?);
        let draft = self.drafts.begin(&table, self.fs.random())?;
        let copy = draft.version()?;
        let mirroring = self.pages.pause(|| table.mirror.start(&copy));

        let is_large = self.copy_rows(&table, &copy)? > FEW_BATCHES;
        if is_large {
            // Logged commits will wait for the checkpoint after this one, which then has little to write.
            self.checkpointer.checkpoint()?;
        }
        let is_source =
            |current: &TableVersion| (current.id == table.id).then_some(()).ok_or(Error::Conflict);
        self.drafts.put_in_place(identity, &draft, is_source)?;
        drop(mirroring);
        drop((table, copy));
        if is_large { self.free_old_versions() } else { Ok(()) }
    }

    /// Copies all rows, and counts the batches.
    fn copy_rows(&self, table: &TableVersion, copy: &TableVersion) -> Result<usize> {
        let mut cursor = Cursor::new(&*table.method, Bound::Unbounded, Bound::Unbounded);
        let (mut rows, mut batches) = (Rows::default(), 0);
        let mut copy_batch = || {
            let (step, mut ahead) = (self.pages.step()?, cursor.clone());
            let writers_wait = table.mirror.hold_writers();
            let more = table.exists() && ahead.fetch(&mut rows)?;
            more.then(|| self.drafts.fill(&step, copy, &rows)).transpose()?;
            RwLockWriteGuard::unlock_fair(writers_wait);
            cursor = ahead;
            Ok(more)
        };
        while self.checkpointer.with_room(&mut copy_batch)? {
            batches += 1;
        }
        Ok(batches)
    }

    /// Frees what was left of tables that were too damaged to be freed. Finding it takes a whole check.
    fn free_lost_pages(&self) -> Result<()> {
        let losses = self.catalog.losses.load(Relaxed);
        let Some(lost) = (losses > 0)
            .then(|| CheckReport::with_lost_pages(self.pages, self.catalog, self.checkpointer).1)
            .flatten()
        else {
            return Ok(());
        };
        for id in lost {
            self.checkpointer
                .with_room(|| Ok(self.pages.stop_on_error(self.pages.step()?.free(id))?))?;
        }
        self.catalog.losses.fetch_sub(losses, Relaxed);
        self.checkpointer.checkpoint()
    }

    /// Frees the versions that have ended, and makes their slots reusable.
    fn free_old_versions(&self) -> Result<()> {
        self.checkpointer.reclaim(|| true)?;
        let start = Instant::now();
        while self.catalog.has_garbage_at(Time::NOW) && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(1));
            self.checkpointer.reclaim(|| true)?;
        }
        self.checkpointer.checkpoint()
    }
}
