//! The one way that rows change, and that tables are created and dropped.
//!
//! A try at a commit goes through five [`stages`]. Whatever would make it wait for a checkpoint or for
//! another transaction is found out before it is published: it then lets go of everything, waits here,
//! and starts again. Only on a [full disk](full_disk) does a commit take checkpoints itself.

mod claim;
mod draft;
mod full_disk;
mod install;
mod paced;
mod prepared;
mod priority;
mod publish;
mod stages;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tercet_access::Patched;
use tercet_bufmgr::Change;
use tercet_device::sync::{Mutex, MutexGuard};

use self::claim::change_by;
pub(crate) use self::draft::Drafts;
use self::full_disk::Exclusive;
pub(crate) use self::install::{install, prefetch};
pub(crate) use self::paced::Pacer;
pub(crate) use self::prepared::Condition;
use self::prepared::{Halt, Obstacle, Outcome, Prepared, Route, outcome_of};
pub(crate) use self::priority::Priority;
pub(crate) use self::stages::Parts;
use self::stages::try_commit;
use crate::catalog::Write;
use crate::checkpoint::Checkpointer;
use crate::model::scratch::Scratch;
use crate::mvcc::StripeSet;
use crate::{Durability, Error, Result};

pub(crate) struct Committer {
    parts: Parts,
    checkpointer: Arc<Checkpointer>,
    /// Locked by the one backup, compaction or paced commit that is under way.
    upkeep: Mutex<()>,
    is_read_only: bool,
}

impl Committer {
    pub(crate) fn new(parts: Parts, checkpointer: Arc<Checkpointer>, is_read_only: bool) -> Self {
        Self { parts, checkpointer, upkeep: Mutex::default(), is_read_only }
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.is_read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// Waits for the turn of a backup or a compaction.
    pub(crate) fn lock_upkeep(&self) -> MutexGuard<'_, ()> {
        self.upkeep.lock()
    }

    /// The way to replace a table whole, if the database can be written.
    pub(crate) fn drafts(&self) -> Result<Drafts<'_>> {
        self.check_writable().map(|()| Drafts::new(&self.parts, &self.checkpointer))
    }

    /// Commits `writes` atomically, in their order. Gives what the last found, if it is a patch.
    #[inline]
    pub(crate) fn commit(
        &self,
        writes: &[Write<'_>],
        durability: Durability,
        condition: Condition<'_>,
    ) -> Result<Patched> {
        self.check_writable()?;
        match self.commit_by(Route::Plain, writes, durability, condition) {
            Err(error)
                if error.is_no_space()
                    && change_by(writes) == Change::Delete
                    && self.parts.pages.check_running().is_ok() =>
            {
                paced::read_rows(writes)?;
                self.commit_by(Route::Paced, writes, Durability::Sync, condition)
            }
            outcome => outcome,
        }
    }

    /// Prepares a commit, and tries it until no obstacle is left.
    #[inline]
    fn commit_by(
        &self,
        route: Route,
        writes: &[Write<'_>],
        mut durability: Durability,
        condition: Condition<'_>,
    ) -> Result<Patched> {
        let (parts, checkpointer) = (&self.parts, &*self.checkpointer);
        if durability == Durability::Unlogged && parts.wal.unlogged.has_waiters() {
            durability = Durability::Buffered;
        }
        let stripes = StripeSet::of(writes);
        parts.stripes.prefetch_to_lock(&stripes);
        parts.wal.log.prefetch_sequencer();
        let mut buffer = <Scratch>::take();
        let record = (durability != Durability::Unlogged).then(|| {
            writes.iter().for_each(|write| write.action.encode(write.table.id, &mut buffer));
            &buffer[..]
        });
        let mut commit = Prepared {
            writes,
            condition,
            durability,
            stripes,
            record,
            spill: None,
            has_met_view: false,
            route,
        };
        if let Some(record) = record.filter(|record| record.len() > parts.wal.log.max_payload()) {
            match parts.wal.spills.write(record) {
                Err(error) if error.is_no_space() && route == Route::Plain => commit.bypass_log(),
                spill => commit.spill = Some(spill?),
            }
        }

        let (mut _yielded, mut _awaiting) = (None, None);
        loop {
            let outcome = match commit.route {
                Route::Plain => {
                    checkpointer.with_room(|| outcome_of(try_commit(parts, &commit, None)))
                }
                Route::Checkpointed => checkpointer.with_room(|| self.try_exclusively(&commit)),
                Route::Paced => self.try_exclusively(&commit),
            };
            match outcome? {
                Ok(patched) => return Ok(patched),
                Err(Obstacle::LogFull(full)) => {
                    checkpointer.checkpoint_until(|| parts.wal.log.has_moved_on(full))?
                }
                Err(Obstacle::NoRoomForRecord) => commit.bypass_log(),
                Err(Obstacle::ExclusiveCommit) => drop(checkpointer.lock_vacuum()),
                Err(Obstacle::UnloggedCommits) => {
                    _awaiting = Some(checkpointer.checkpoint_unlogged()?)
                }
                Err(Obstacle::OtherHasPriority) => _yielded = Some(parts.priority.give_way()),
                Err(Obstacle::NewView) => commit.has_met_view = true,
            }
        }
    }

    #[cold]
    fn try_exclusively(&self, commit: &Prepared<'_>) -> Result<Outcome> {
        let (parts, vacuum) = (&self.parts, &mut *self.checkpointer.lock_vacuum());
        // Pacing counts on checkpoints to free slots, which a backup or a compaction can prevent.
        let no_upkeep = (commit.route == Route::Paced).then(|| self.upkeep.try_lock()).flatten();
        if commit.route == Route::Paced && no_upkeep.is_none() {
            return outcome_of(try_commit(parts, commit, None));
        }
        let mut tried = Err(Halt::Retry(Obstacle::ExclusiveCommit));
        // The cut waits for the commits that have not seen this.
        parts.has_exclusive_commit.store(true, Relaxed);
        let began = self.checkpointer.checkpoint_and(|state| {
            let exclusive =
                Exclusive { is_paced: no_upkeep.is_some(), position: state.log, vacuum };
            tried = try_commit(parts, commit, Some(exclusive));
            Ok(())
        });
        parts.has_exclusive_commit.store(false, Relaxed);
        // The next try cuts the log itself. One more cut would lead it to the same half again.
        if let Err(Halt::Retry(Obstacle::LogFull(_))) = tried {
            tried = Err(Halt::Retry(Obstacle::ExclusiveCommit));
        }
        began.and(outcome_of(tried))
    }
}
