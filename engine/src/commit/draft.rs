//! Filling a table's next version, and the commit that puts it in place.
//!
//! None of this is logged. Nothing depends on a draft until it takes over, and that is an unlogged
//! commit: any logged one after it first waits for a checkpoint.

use smallvec::SmallVec;
use tercet_access::{MAX_BATCH, Rows};
use tercet_bufmgr::{Backoff, Change, Step};

use super::claim::{PAGES_PER_TABLE, Reach, claim};
use super::stripes::StripeSet;
use super::{Write, install_all, prefetch};
use crate::catalog::{Draft, Identity, TableVersion};
use crate::engine::Engine;
use crate::history::Footprint;
use crate::record::Action;
use crate::time::Time;
use crate::{Error, Result};

impl Engine {
    /// Begins an empty next version of `table`. A hash index gets a new seed, so that it is not filled
    /// in its own order.
    pub(crate) fn begin_draft(&self, table: &TableVersion) -> Result<Draft> {
        self.check_writable()?;
        let _changing = self.catalog.changing.lock();
        self.with_room(|| {
            let step = self.pages.step()?;
            let _claim = self.pages.reserve(Change::Grow, PAGES_PER_TABLE)?;
            Ok(self.pages.stop_on_error(self.catalog.add_draft(&step, table, self.fs.random()))?)
        })
    }

    /// Puts `rows` into a draft's version. If the disk is full, it puts none.
    pub(crate) fn fill(&self, step: &Step<'_>, table: &TableVersion, rows: &Rows) -> Result<()> {
        let put = |(key, value)| Write { table, action: Action::Put { key, value } };
        let writes: SmallVec<[_; MAX_BATCH]> = rows.iter().map(put).collect();
        let _claim = claim(&self.pages, &writes, Reach::End)?;
        prefetch(&writes[..writes.len().min(MAX_BATCH)])?;
        Ok(self
            .pages
            .stop_on_error(install_all(&self.catalog, step, &writes, Time::ZERO).map(drop))?)
    }

    /// Makes a draft its table's version, provided that `permit` agrees while no commit is under way.
    pub(crate) fn put_in_place(
        &self,
        table: &Identity,
        draft: &Draft,
        permit: impl FnOnce(&TableVersion) -> Result<()>,
    ) -> Result<()> {
        // Logged commits that wait for the last handover's checkpoint go first, or they might never.
        let mut backoff = Backoff::default();
        while self.unlogged.has_waiters() {
            backoff.wait();
        }
        let _yielded = self.priority.give_way();
        let (catalog, all) = (&self.catalog, StripeSet::all());
        let _changing = catalog.changing.lock();
        let _no_exclusive_commit = self.vacuum.lock();
        let (tables, new) = (catalog.tables(), draft.version()?);
        let old = table.find_at(&tables, Time::NOW)?;
        let step = self.pages.step()?;
        let _locked = self.stripes.lock(&all);
        self.pages.check_running()?;
        permit(old)?;

        self.unlogged.note_commit(step.epoch());
        let flight = catalog.list_draft(&new, || {
            let no_keys = Footprint::new(true, 0);
            self.history
                .publish(self.history.lock(), no_keys, None, |time| old.hand_over(&new, time))
        });
        let stored = [old, &new].into_iter().try_for_each(|version| catalog.store(&step, version));
        self.pages.stop_on_error(stored).map_err(Error::in_doubt)?;
        flight.land();
        Ok(())
    }
}
