//! The one way that rows change, and that tables are created and dropped.
//!
//! Inside one step, a commit locks the stripes of its keys, checks its condition, reserves room in
//! the log, is published to the views, is logged, becomes durable if it must, and only then changes
//! pages. Whatever would make it wait for a checkpoint or for another transaction is found out before
//! it is published: it then lets go of everything, waits, and starts again. Only on a
//! [full disk](full_disk) does a commit take checkpoints itself.

mod claim;
mod draft;
mod full_disk;
mod install;
mod paced;
mod priority;
mod publish;
mod stripes;

use std::sync::atomic::Ordering::Relaxed;

use tercet_access::Patched;
use tercet_bufmgr::Change;

use self::claim::{Reach, change_by, claim, claim_for_any_one};
use self::full_disk::Exclusive;
use self::install::install_all;
pub(crate) use self::install::{install, prefetch};
pub(crate) use self::paced::Pacer;
pub(crate) use self::priority::Priority;
use self::stripes::StripeSet;
pub(crate) use self::stripes::{Stripe, Stripes};
use crate::catalog::{TableId, TableVersion};
use crate::engine::Engine;
use crate::history::{Flight, Viewpoint};
use crate::log::{Full, Spill};
use crate::record::Action;
use crate::scratch::Scratch;
use crate::span::Value;
use crate::time::Time;
use crate::transaction::ReadSet;
use crate::{Durability, Error, Result};

/// An action on a table.
#[derive(Clone, Copy)]
pub(crate) struct Write<'a> {
    pub(crate) table: &'a TableVersion,
    pub(crate) action: Action<'a>,
}

/// What must hold for a commit to go ahead; else it fails with [`Error::Conflict`].
#[derive(Clone, Copy)]
pub(crate) enum Condition<'a> {
    Always,
    /// This is true, while the commit's keys are locked.
    If(&'a dyn Fn() -> Result<bool>),
    /// Nothing that a view has read has changed. A commit that goes ahead ends the view.
    Unchanged(&'a Viewpoint, &'a ReadSet),
}

impl<'a> Condition<'a> {
    fn view(self) -> Option<&'a Viewpoint> {
        if let Self::Unchanged(view, _) = self { Some(view) } else { None }
    }

    fn value_read(self, table: TableId, key: &[u8]) -> Option<Value<'a>> {
        if let Self::Unchanged(_, reads) = self { reads.value_of(table, key) } else { None }
    }
}

/// Why a commit has to start again.
enum Obstacle {
    LogFull(Full),
    /// The disk has no room for its record.
    NoRoomForRecord,
    /// Another commit is on a route that it must have to itself.
    ExclusiveCommit,
    /// It could depend on unlogged commits that no checkpoint holds yet.
    UnloggedCommits,
    OtherHasPriority,
    /// A view has opened since the commit found that it needs no before-images.
    NewView,
}

/// Why one try at a commit did not go through.
enum Halt {
    Retry(Obstacle),
    Failed(Error),
}

/// What a try came to that did not fail.
type Outcome = std::result::Result<Patched, Obstacle>;

fn outcome_of(tried: Result<Patched, Halt>) -> Result<Outcome> {
    match tried {
        Ok(patched) => Ok(Ok(patched)),
        Err(Halt::Retry(obstacle)) => Ok(Err(obstacle)),
        Err(Halt::Failed(error)) => Err(error),
    }
}

impl<E: Into<Error>> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// How a commit reaches the disk. Only a full one takes it off the first route; see [`full_disk`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Plain,
    /// Its record finds no room, and a checkpoint makes it durable instead.
    Checkpointed,
    /// Its pages find no room all at once, and are changed between checkpoints.
    Paced,
}

/// A commit, with all that can be worked out before it takes a lock.
struct Prepared<'a> {
    writes: &'a [Write<'a>],
    condition: Condition<'a>,
    durability: Durability,
    stripes: StripeSet,
    /// None if it is not to be logged.
    record: Option<&'a [u8]>,
    spill: Option<Spill<'a>>,
    /// Whether a view that it did not expect has made it start again.
    has_met_view: bool,
    route: Route,
}

impl Prepared<'_> {
    /// Whether it changes a single key, and comes from no view.
    #[inline]
    fn is_one_key(&self) -> bool {
        matches!(self.writes, [write] if write.action.key().is_some())
            && self.condition.view().is_none()
    }

    fn bypass_log(&mut self) {
        (self.route, self.record, self.spill) = (Route::Checkpointed, None, None);
    }

    fn payload(&self) -> Option<&[u8]> {
        self.spill.as_ref().map(Spill::pointer).or(self.record)
    }
}

impl Engine {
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
                    && self.pages.check_running().is_ok() =>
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
        if durability == Durability::Unlogged && self.unlogged.has_waiters() {
            durability = Durability::Buffered;
        }
        let stripes = StripeSet::of(writes);
        self.stripes.prefetch_to_lock(&stripes);
        self.log.prefetch_sequencer();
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
        if let Some(record) = record.filter(|record| record.len() > self.log.max_payload()) {
            match self.spills.write(record) {
                Err(error) if error.is_no_space() && route == Route::Plain => commit.bypass_log(),
                spill => commit.spill = Some(spill?),
            }
        }

        let (mut _yielded, mut _awaiting) = (None, None);
        loop {
            let outcome = match commit.route {
                Route::Plain => self.with_room(|| outcome_of(self.try_commit(&mut commit, None))),
                Route::Checkpointed => self.with_room(|| self.try_exclusively(&mut commit)),
                Route::Paced => self.try_exclusively(&mut commit),
            };
            match outcome? {
                Ok(patched) => return Ok(patched),
                Err(Obstacle::LogFull(full)) => {
                    self.checkpoint_until(|| self.log.has_moved_on(full))?
                }
                Err(Obstacle::NoRoomForRecord) => commit.bypass_log(),
                Err(Obstacle::ExclusiveCommit) => drop(self.vacuum.lock()),
                Err(Obstacle::UnloggedCommits) => _awaiting = Some(self.checkpoint_unlogged()?),
                Err(Obstacle::OtherHasPriority) => _yielded = Some(self.priority.give_way()),
                Err(Obstacle::NewView) => commit.has_met_view = true,
            }
        }
    }

    #[inline]
    fn try_commit(
        &self,
        commit: &mut Prepared<'_>,
        exclusive: Option<Exclusive<'_>>,
    ) -> Result<Patched, Halt> {
        let step = self.pages.step()?;
        if exclusive.is_none() && self.has_exclusive_commit.load(Relaxed) {
            return Err(Halt::Retry(Obstacle::ExclusiveCommit));
        }
        let locked = self.stripes.lock(&commit.stripes);
        self.check_preconditions(commit)?;
        let claim = match &exclusive {
            Some(exclusive) if exclusive.is_paced => claim_for_any_one(&self.pages, commit.writes)?,
            _ => claim(&self.pages, commit.writes, Reach::Keys)?,
        };
        if commit.record.is_some() && self.unlogged.has_commits() {
            return Err(Halt::Retry(Obstacle::UnloggedCommits));
        }

        let is_quick = commit.is_one_key() && exclusive.is_none();
        let unpublished = is_quick.then(|| self.history.begin_unpublished()).flatten();
        let news = unpublished.is_none().then(|| self.describe(commit)).transpose()?;

        let will_sync = commit.durability == Durability::Sync;
        let reserve = |payload: &[u8]| match self.log.reserve(payload.len(), will_sync) {
            Err(error) if error.is_no_space() && commit.route == Route::Plain => {
                Err(Halt::Retry(Obstacle::NoRoomForRecord))
            }
            room => room?.map_err(|full| Halt::Retry(Obstacle::LogFull(full))),
        };
        let room = commit.payload().map(reserve).transpose()?;
        let flight = news.map(|news| self.publish(news, commit.condition, &locked)).transpose()?;

        commit.spill.iter_mut().for_each(Spill::keep);
        let sequence = room.zip(commit.payload()).map(|(room, payload)| room.append(payload));
        let sequence = sequence.transpose().map_err(Error::in_doubt)?;
        match sequence {
            Some(sequence) if will_sync => {
                self.log.make_durable(sequence).map_err(Error::in_doubt)?
            }
            None if exclusive.is_none() => self.unlogged.note_commit(step.epoch()),
            _ => {}
        }

        let time = flight.as_ref().map_or(Time::ZERO, Flight::time);
        unpublished.as_ref().inspect(|_| locked.mark_installing());
        let installed = match exclusive {
            None => install_all(&self.catalog, &step, commit.writes, time).map_err(|it| (it, true)),
            Some(exclusive) => exclusive.install(self, (step, claim), commit.writes, time),
        };
        let patched = installed.map_err(|(error, can_be_revoked)| {
            self.pages.stop(&error);
            unpublished.as_ref().inspect(|_| self.publish_failure(commit, &locked));
            // Nothing can depend on this commit, and recovery might fail on it in the same way.
            let is_revoked = can_be_revoked && sequence.is_none_or(|it| self.log.try_revoke(it));
            if is_revoked { error.into() } else { Error::in_doubt(error) }
        })?;
        if let Some(flight) = flight {
            locked.mark_landed();
            flight.land();
        }
        Ok(patched)
    }

    #[inline]
    fn check_preconditions(&self, commit: &Prepared<'_>) -> Result<()> {
        // The last holder of a stripe may have failed half way.
        self.pages.check_running()?;
        if let Some(write) = commit.writes.iter().find(|write| !write.table.exists()) {
            return Err(write.table.ending());
        }
        let holds = match commit.condition {
            Condition::Always => true,
            Condition::If(holds) => holds()?,
            Condition::Unchanged(view, reads) => {
                reads.versions_exist(&self.catalog.tables(), view.time)
            }
        };
        if holds { Ok(()) } else { Err(Error::Conflict) }
    }
}
