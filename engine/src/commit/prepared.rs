//! A commit before it takes any lock, and the ways in which a try at it can end.

use tercet_access::Patched;

use crate::catalog::keys::Value;
use crate::catalog::{TableId, Write};
use crate::mvcc::{ReadSet, ReadView, StripeSet};
use crate::wal::{Full, Spill};
use crate::{Durability, Error, Result};

/// What must hold for a commit to go ahead; else it fails with [`Error::Conflict`].
#[derive(Clone, Copy)]
pub(crate) enum Condition<'a> {
    Always,
    /// This is true, while the commit's keys are locked.
    If(&'a dyn Fn() -> Result<bool>),
    /// Nothing that a view has read has changed. A commit that goes ahead ends the view.
    Unchanged(&'a ReadView, &'a ReadSet),
}

impl<'a> Condition<'a> {
    pub(super) fn view(self) -> Option<&'a ReadView> {
        if let Self::Unchanged(view, _) = self { Some(view) } else { None }
    }

    pub(super) fn value_read(self, table: TableId, key: &[u8]) -> Option<Value<'a>> {
        if let Self::Unchanged(_, reads) = self { reads.value_of(table, key) } else { None }
    }
}

/// How a commit reaches the disk. Only a full one takes it off the first route; see [`full_disk`](super::full_disk).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Plain,
    /// Its record finds no room, and a checkpoint makes it durable instead.
    Checkpointed,
    /// Its pages find no room all at once, and are changed between checkpoints.
    Paced,
}

/// A commit, with all that can be worked out before it takes a lock.
pub(super) struct Prepared<'a> {
    pub(super) writes: &'a [Write<'a>],
    pub(super) condition: Condition<'a>,
    pub(super) durability: Durability,
    pub(super) stripes: StripeSet,
    /// None if it is not to be logged.
    pub(super) record: Option<&'a [u8]>,
    pub(super) spill: Option<Spill<'a>>,
    /// Whether a view that it did not expect has made it start again.
    pub(super) has_met_view: bool,
    pub(super) route: Route,
}

impl Prepared<'_> {
    /// Whether it changes a single key, and comes from no view.
    #[inline]
    pub(super) fn is_one_key(&self) -> bool {
        matches!(self.writes, [write] if write.action.key().is_some())
            && self.condition.view().is_none()
    }

    pub(super) fn bypass_log(&mut self) {
        (self.route, self.record, self.spill) = (Route::Checkpointed, None, None);
    }

    pub(super) fn payload(&self) -> Option<&[u8]> {
        self.spill.as_ref().map(Spill::pointer).or(self.record)
    }
}

/// Why a commit has to start again.
pub(super) enum Obstacle {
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
pub(super) enum Halt {
    Retry(Obstacle),
    Failed(Error),
}

/// What a try came to that did not fail.
pub(super) type Outcome = std::result::Result<Patched, Obstacle>;

pub(super) fn outcome_of(tried: Result<Patched, Halt>) -> Result<Outcome> {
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
