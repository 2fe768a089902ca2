//! The one way that rows change, and that tables are created and dropped.
//!
//! Inside one step, a commit locks the stripes of its keys, checks its condition, reserves room in
//! the log, is published to the views, is logged, becomes durable if it must, and only then changes
//! pages. Whatever would make it wait for a checkpoint or for another transaction is found out before
//! it is published: it then lets go of everything, waits, and starts again.

mod draft;
mod install;
mod priority;
mod publish;
mod stripes;

use tercet_access::Patched;

use self::install::{change_by, install_all};
pub(crate) use self::install::{install, prefetch};
pub(crate) use self::priority::Priority;
use self::stripes::StripeSet;
pub(crate) use self::stripes::{Stripe, Stripes};
use crate::catalog::{TableId, TableVersion};
use crate::engine::Engine;
use crate::history::{Flight, Viewpoint};
use crate::log::Spill;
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
    LogFull,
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

impl<E: Into<Error>> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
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
}

impl Prepared<'_> {
    /// Whether it changes a single key, and comes from no view.
    #[inline]
    fn is_one_key(&self) -> bool {
        matches!(self.writes, [write] if write.action.key().is_some())
            && self.condition.view().is_none()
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
        mut durability: Durability,
        condition: Condition<'_>,
    ) -> Result<Patched> {
        self.check_writable()?;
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
        let spill = record
            .filter(|record| record.len() > self.log.max_payload())
            .map(|record| self.spills.write(record));

        let mut commit = Prepared {
            writes,
            condition,
            durability,
            stripes,
            record,
            spill: spill.transpose()?,
            has_met_view: false,
        };

        let (mut _yielded, mut _awaiting) = (None, None);
        loop {
            let try_once = || match self.try_commit(&mut commit) {
                Ok(patched) => Ok(Ok(patched)),
                Err(Halt::Retry(obstacle)) => Ok(Err(obstacle)),
                Err(Halt::Failed(error)) => Err(error),
            };
            match self.with_room(try_once)? {
                Ok(patched) => return Ok(patched),
                Err(Obstacle::LogFull) => {
                    let len = commit.payload().map_or(0, <[u8]>::len);
                    self.checkpoint_until(|| self.log.has_room(len))?;
                }
                Err(Obstacle::UnloggedCommits) => _awaiting = Some(self.checkpoint_unlogged()?),
                Err(Obstacle::OtherHasPriority) => _yielded = Some(self.priority.give_way()),
                Err(Obstacle::NewView) => commit.has_met_view = true,
            }
        }
    }

    #[inline]
    fn try_commit(&self, commit: &mut Prepared<'_>) -> Result<Patched, Halt> {
        let step = self.pages.step()?;
        let locked = self.stripes.lock(&commit.stripes);
        self.check_preconditions(commit)?;
        self.pages.reserve(change_by(commit.writes, commit.writes.len()))?;
        if commit.record.is_some() && self.unlogged.has_commits() {
            return Err(Halt::Retry(Obstacle::UnloggedCommits));
        }

        let unpublished = commit.is_one_key().then(|| self.history.begin_unpublished()).flatten();
        let news = unpublished.is_none().then(|| self.describe(commit)).transpose()?;

        let will_sync = commit.durability == Durability::Sync;
        let reserve = |payload: &[u8]| {
            self.log.reserve(payload.len(), will_sync)?.ok_or(Halt::Retry(Obstacle::LogFull))
        };
        let room = commit.payload().map(reserve).transpose()?;
        let flight = news.map(|news| self.publish(news, commit.condition, &locked)).transpose()?;

        let sequence = room.zip(commit.payload()).map(|(room, payload)| room.append(payload));
        commit.spill.iter_mut().for_each(Spill::keep);
        match sequence {
            Some(sequence) if will_sync => self.log.make_durable(sequence)?,
            Some(_) => {}
            None => self.unlogged.note_commit(step.epoch()),
        }

        let time = flight.as_ref().map_or(Time::ZERO, Flight::time);
        let patched =
            install_all(&self.catalog, &step, commit.writes, time).inspect_err(|error| {
                self.pages.stop(error);
                // Nothing can depend on this commit, and recovery might fail on it in the same way.
                sequence.inspect(|&sequence| self.log.try_revoke(sequence));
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
