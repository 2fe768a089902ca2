//! Filling a table's next version, and the commit that puts it in place.
//!
//! None of this is logged. Nothing depends on a draft until it takes over, and that is an unlogged
//! commit: any logged one after it first waits for a checkpoint.

use smallvec::SmallVec;
use tercet_access::{MAX_BATCH, Rows};
use tercet_bufmgr::{Backoff, Change, Step};

use super::claim::{PAGES_PER_TABLE, Reach, claim};
use super::install::{install_all, prefetch};
use super::stages::Parts;
use crate::catalog::{Draft, Identity, TableVersion, Write};
use crate::checkpoint::Checkpointer;
use crate::model::record::Action;
use crate::model::time::Time;
use crate::mvcc::{ChangeSet, StripeSet};
use crate::{Error, Result};

/// The calls on drafts, which only a database that can be written gives out.
pub(crate) struct Drafts<'a> {
    parts: &'a Parts,
    checkpointer: &'a Checkpointer,
}

impl<'a> Drafts<'a> {
    pub(super) fn new(parts: &'a Parts, checkpointer: &'a Checkpointer) -> Self {
        Self { parts, checkpointer }
    }

    /// Begins an empty next version of `table`. A hash index needs a new `seed`, so that it is not filled
    /// in its own order.
    pub(crate) fn begin(&self, table: &TableVersion, seed: u64) -> Result<Draft> {
        let Parts { pages, catalog, .. } = self.parts;
        let _changing = catalog.changing.lock();
        self.checkpointer.with_room(|| {
            let step = pages.step()?;
            let _claim = pages.reserve(Change::Grow, PAGES_PER_TABLE)?;
            Ok(pages.stop_on_error(catalog.add_draft(&step, table, seed))?)
        })
    }

    /// Puts `rows` into a draft's version. If the disk is full, it puts none.
    pub(crate) fn fill(&self, step: &Step<'_>, table: &TableVersion, rows: &Rows) -> Result<()> {
        let Parts { pages, catalog, .. } = self.parts;
        let put = |(key, value)| Write { table, action: Action::Put { key, value } };
        let writes: SmallVec<[_; MAX_BATCH]> = rows.iter().map(put).collect();
        let _claim = claim(pages, &writes, Reach::End)?;
        prefetch(&writes[..writes.len().min(MAX_BATCH)])?;
        Ok(pages.stop_on_error(install_all(catalog, step, &writes, Time::ZERO).map(drop))?)
    }

    /// Makes a draft its table's version, provided that `permit` agrees while no commit is under way.
    pub(crate) fn put_in_place(
        &self,
        table: &Identity,
        draft: &Draft,
        permit: impl FnOnce(&TableVersion) -> Result<()>,
    ) -> Result<()> {
        let Parts { pages, catalog, wal, stripes, history, priority, .. } = self.parts;
        // Logged commits that wait for the last handover's checkpoint go first, or they might never.
        let mut backoff = Backoff::default();
        while wal.unlogged.has_waiters() {
            backoff.wait();
        }
        let _yielded = priority.give_way();
        let all = StripeSet::all();
        let _changing = catalog.changing.lock();
        let _no_exclusive_commit = self.checkpointer.lock_vacuum();
        let (tables, new) = (catalog.tables(), draft.version()?);
        let old = table.find_at(&tables, Time::NOW)?;
        let step = pages.step()?;
        let _locked = stripes.lock(&all);
        pages.check_running()?;
        permit(old)?;

        wal.unlogged.note_commit(step.epoch());
        let publication = catalog.list_draft(&new, || {
            let no_keys = ChangeSet::new(true, 0);
            history.publish(history.lock(), no_keys, None, |time| old.hand_over(&new, time))
        });
        let stored = [old, &new].into_iter().try_for_each(|version| catalog.store(&step, version));
        pages.stop_on_error(stored).map_err(Error::in_doubt)?;
        publication.mark_installed();
        Ok(())
    }
}
