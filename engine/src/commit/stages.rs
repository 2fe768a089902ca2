//! One try at a commit, as a chain of stages.
//!
//! ```text
//! Locked → Reserved → Published → Logged → installed
//! ```
//!
//! Each stage consumes the one before, and holds what it has taken as guards. So dropping `Locked` or
//! `Reserved`, as every refusal does, gives back exactly that: the log space, the disk space, the stripes
//! and the step, in this order. From `Published` on, only a failure that stops all writing ends a try
//! early, and its keys then stay unreadable.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tercet_access::Patched;
use tercet_bufmgr::{BufferManager, Claim, Step};
use tercet_device::sync::AtomicBool;

use super::claim::{Reach, claim, claim_for_any_one};
use super::full_disk::Exclusive;
use super::install::install_all;
use super::prepared::{Condition, Halt, Obstacle, Prepared, Route};
use super::priority::Priority;
use super::publish::{self, Description};
use crate::catalog::Catalog;
use crate::model::time::Time;
use crate::mvcc::{History, Publication, StripeGuard, Stripes, Unpublished};
use crate::wal::{Reservation, Sequence, Wal};
use crate::{Durability, Error, Result};

/// What a commit works on.
pub(crate) struct Parts {
    pub(crate) pages: Arc<BufferManager>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) wal: Arc<Wal>,
    pub(crate) stripes: Arc<Stripes>,
    pub(crate) history: Arc<History>,
    pub(crate) priority: Arc<Priority>,
    /// Whether an [`Exclusive`] commit is under way, beside which no other may lock a stripe.
    pub(crate) has_exclusive_commit: AtomicBool,
}

#[inline]
pub(super) fn try_commit(
    parts: &Parts,
    commit: &Prepared<'_>,
    exclusive: Option<Exclusive<'_>>,
) -> Result<Patched, Halt> {
    let locked = Locked::new(parts, commit, exclusive.as_ref())?;
    Ok(locked
        .reserve(exclusive.as_ref())?
        .publish()?
        .log(exclusive.as_ref())?
        .install(exclusive)?)
}

/// No other commit can change its keys, no checkpoint can cut it, and its condition holds so far.
struct Locked<'a> {
    parts: &'a Parts,
    commit: &'a Prepared<'a>,
    stripes: StripeGuard<'a>,
    step: Step<'a>,
}

/// It has room for its pages and its record.
struct Reserved<'a> {
    room: Option<Reservation<'a>>,
    for_views: ForViews<'a, Description>,
    claim: Claim<'a>,
    locked: Locked<'a>,
}

/// It is valid, and has its place in the order of commits.
struct Published<'a> {
    room: Option<Reservation<'a>>,
    for_views: ForViews<'a, Publication<'a>>,
    claim: Claim<'a>,
    locked: Locked<'a>,
}

/// It is in the log if it is to be, and durable if it must be.
struct Logged<'a> {
    sequence: Option<Sequence>,
    for_views: ForViews<'a, Publication<'a>>,
    claim: Claim<'a>,
    locked: Locked<'a>,
}

/// How the views are kept from seeing a commit half done.
enum ForViews<'a, T> {
    /// None is open, and none begins until this is dropped.
    Absent(Unpublished<'a>),
    /// They learn of it from this.
    Told(T),
}

impl<'a> Locked<'a> {
    #[inline(always)]
    fn new(
        parts: &'a Parts,
        commit: &'a Prepared<'a>,
        exclusive: Option<&Exclusive<'_>>,
    ) -> Result<Self, Halt> {
        let step = parts.pages.step()?;
        if exclusive.is_none() && parts.has_exclusive_commit.load(Relaxed) {
            return Err(Halt::Retry(Obstacle::ExclusiveCommit));
        }
        let locked = Self { parts, commit, stripes: parts.stripes.lock(&commit.stripes), step };
        // The last holder of a stripe may have failed half way.
        parts.pages.check_running()?;
        if let Some(write) = commit.writes.iter().find(|write| !write.table.exists()) {
            return Err(write.table.ending().into());
        }
        let holds = match commit.condition {
            Condition::Always => true,
            Condition::If(holds) => holds()?,
            Condition::Unchanged(view, reads) => {
                reads.versions_exist(&parts.catalog.tables(), view.time)
            }
        };
        if holds { Ok(locked) } else { Err(Error::Conflict.into()) }
    }

    #[inline(always)]
    fn reserve(self, exclusive: Option<&Exclusive<'_>>) -> Result<Reserved<'a>, Halt> {
        let (Parts { pages, wal, history, .. }, commit) = (self.parts, self.commit);
        let claim = match exclusive {
            Some(exclusive) if exclusive.is_paced => claim_for_any_one(pages, commit.writes)?,
            _ => claim(pages, commit.writes, Reach::Keys)?,
        };
        if commit.record.is_some() && wal.unlogged.has_commits() {
            return Err(Halt::Retry(Obstacle::UnloggedCommits));
        }
        let is_quick = commit.is_one_key() && exclusive.is_none();
        let for_views = match is_quick.then(|| history.begin_unpublished()).flatten() {
            Some(unpublished) => ForViews::Absent(unpublished),
            None => ForViews::Told(publish::describe(history, commit)?),
        };

        let will_sync = commit.durability == Durability::Sync;
        let reserve = |payload: &[u8]| match wal.log.reserve(payload.len(), will_sync) {
            Err(error) if error.is_no_space() && commit.route == Route::Plain => {
                Err(Halt::Retry(Obstacle::NoRoomForRecord))
            }
            room => room?.map_err(|full| Halt::Retry(Obstacle::LogFull(full))),
        };
        let room = commit.payload().map(reserve).transpose()?;
        Ok(Reserved { room, for_views, claim, locked: self })
    }
}

impl<'a> Reserved<'a> {
    #[inline(always)]
    fn publish(self) -> Result<Published<'a>, Halt> {
        let Locked { parts, commit, ref stripes, .. } = self.locked;
        let for_views = match self.for_views {
            ForViews::Absent(unpublished) => ForViews::Absent(unpublished),
            ForViews::Told(description) => {
                let Parts { history, priority, stripes: times, .. } = parts;
                let past = history.lock();
                publish::validate(history, &past, times, commit.condition)?;
                if priority.bars_this_thread() {
                    return Err(Halt::Retry(Obstacle::OtherHasPriority));
                }
                ForViews::Told(description.publish(history, past, commit.condition, stripes)?)
            }
        };
        Ok(Published { room: self.room, for_views, claim: self.claim, locked: self.locked })
    }
}

impl<'a> Published<'a> {
    #[inline(always)]
    fn log(self, exclusive: Option<&Exclusive<'_>>) -> Result<Logged<'a>> {
        let (wal, commit) = (&*self.locked.parts.wal, self.locked.commit);
        commit.spill.iter().for_each(|spill| spill.keep());
        let appended = self.room.zip(commit.payload()).map(|(room, payload)| room.append(payload));
        let sequence = appended.transpose().map_err(Error::in_doubt)?;
        match sequence {
            Some(sequence) if commit.durability == Durability::Sync => {
                wal.log.make_durable(sequence).map_err(Error::in_doubt)?;
            }
            None if exclusive.is_none() => wal.unlogged.note_commit(self.locked.step.epoch()),
            _ => {}
        }
        Ok(Logged { sequence, for_views: self.for_views, claim: self.claim, locked: self.locked })
    }
}

impl Logged<'_> {
    #[inline(always)]
    fn install(self, exclusive: Option<Exclusive<'_>>) -> Result<Patched> {
        // The step is to be dropped last, and so is bound first.
        let step = self.locked.step;
        let (stripes, claim, for_views) = (self.locked.stripes, self.claim, self.for_views);
        let (parts, commit, sequence) = (self.locked.parts, self.locked.commit, self.sequence);
        let Parts { pages, catalog, wal, history, .. } = parts;
        let time = match &for_views {
            ForViews::Told(publication) => publication.time(),
            ForViews::Absent(_) => {
                stripes.mark_installing();
                Time::ZERO
            }
        };
        let installed = match exclusive {
            None => install_all(catalog, &step, commit.writes, time).map_err(|it| (it, true)),
            Some(exclusive) => {
                exclusive.install(pages, catalog, (step, claim), commit.writes, time)
            }
        };
        let patched = installed.map_err(|(error, can_be_revoked)| {
            pages.stop(&error);
            if let ForViews::Absent(_) = for_views {
                publish::publish_failure(history, commit, &stripes);
            }
            // Nothing can depend on this commit, and recovery might fail on it in the same way.
            let is_revoked = can_be_revoked && sequence.is_none_or(|it| wal.log.try_revoke(it));
            if is_revoked { error.into() } else { Error::in_doubt(error) }
        })?;
        if let ForViews::Told(publication) = for_views {
            stripes.mark_installed();
            publication.mark_installed();
        }
        Ok(patched)
    }
}
