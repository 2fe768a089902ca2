//! The one way that anything changes.
//!
//! Inside one step, a commit locks the stripes of its keys, checks its condition, reserves room in
//! the log, is published to the views, is logged, becomes durable if it must, and only then changes
//! pages. Whatever would make it wait for a checkpoint or for another transaction is found out before
//! it is published: it then lets go of everything, waits, and starts again.

mod draft;
mod priority;
mod stripes;

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use smallvec::SmallVec;
use tercet_access::{MAX_BATCH, Part, Patched};
use tercet_bufmgr::{Change, PAGE_SIZE, Step};

pub(crate) use self::priority::Priority;
use self::stripes::{Locked, StripeSet};
pub(crate) use self::stripes::{Stripe, Stripes};
use crate::catalog::{Catalog, OpenTable, TableId};
use crate::engine::Engine;
use crate::history::{Commit, Flight, Viewpoint};
use crate::log::Spill;
use crate::record::Action;
use crate::scan::for_each_row;
use crate::scratch::Scratch;
use crate::transaction::ReadSet;
use crate::{Durability, Error, Result};

/// An action on a table.
#[derive(Clone, Copy)]
pub(crate) struct Write<'a> {
    pub(crate) table: &'a OpenTable,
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

    fn value_read(self, table: TableId, key: &[u8]) -> Option<Option<&'a [u8]>> {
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
    fn payload(&self) -> Option<&[u8]> {
        self.spill.as_ref().map(Spill::pointer).or(self.record)
    }
}

impl Engine {
    /// Commits `writes` atomically, in their order. Gives what the last patch among them found.
    #[inline]
    pub(crate) fn commit(
        &self,
        writes: &[Write<'_>],
        mut durability: Durability,
        condition: Condition<'_>,
    ) -> Result<Patched> {
        self.check_writable()?;
        // A logged commit that waits for the unlogged ones to be checkpointed must not be overtaken
        // by ever more of them.
        if durability == Durability::Unlogged && self.awaiting_unlogged.load(Relaxed) > 0 {
            durability = Durability::Buffered;
        }
        let stripes = StripeSet::of(writes);
        self.stripes.claim(&stripes);
        self.log.claim_sequencer();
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
            match self.with_room(|| self.try_commit(&mut commit))? {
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
    fn try_commit(&self, commit: &mut Prepared<'_>) -> Result<Result<Patched, Obstacle>> {
        let step = self.pages.step()?;
        let locked = self.stripes.lock(&commit.stripes);
        self.check_preconditions(commit)?;
        self.pages.reserve(change_by(commit.writes, commit.writes.len()))?;
        if commit.record.is_some() && self.has_unlogged_commits() {
            return Ok(Err(Obstacle::UnloggedCommits));
        }

        let is_one_key = matches!((commit.writes, commit.condition.view()), ([write], None) if write.action.key().is_some());
        let unpublished = is_one_key.then(|| self.history.begin_unpublished()).flatten();
        let news = unpublished.is_none().then(|| self.describe(commit)).transpose()?;

        let will_sync = commit.durability == Durability::Sync;
        let room = match commit
            .payload()
            .map(|payload| self.log.reserve(payload.len(), will_sync))
            .transpose()?
        {
            Some(None) => return Ok(Err(Obstacle::LogFull)),
            room => room.flatten(),
        };
        let flight = match news
            .map(|news| self.publish(news, commit.condition, &locked))
            .transpose()?
            .transpose()
        {
            Ok(flight) => flight,
            Err(obstacle) => return Ok(Err(obstacle)),
        };

        let sequence = room.zip(commit.payload()).map(|(room, payload)| room.append(payload));
        commit.spill.iter_mut().for_each(Spill::keep);
        match sequence {
            Some(sequence) if will_sync => self.log.make_durable(sequence)?,
            None if self.unlogged_epoch.load(Relaxed) != step.epoch() => {
                self.unlogged_epoch.store(step.epoch(), SeqCst)
            }
            _ => {}
        }

        let time = flight.as_ref().map_or(0, Flight::time);
        let patched = self.install_all(&step, commit.writes, time).inspect_err(|error| {
            self.pages.stop(error);
            // Nothing can depend on this commit, and recovery might fail on it in the same way.
            sequence.inspect(|&sequence| self.log.try_revoke(sequence));
        })?;
        if let Some(flight) = flight {
            locked.mark_landed();
            flight.land();
        }
        Ok(Ok(patched))
    }

    #[inline]
    fn install_all(
        &self,
        step: &Step<'_>,
        writes: &[Write<'_>],
        time: u64,
    ) -> tercet_bufmgr::Result<Patched> {
        let (mut patched, mut mirrored) = (Patched::Done, None);
        for (number, batch) in writes.chunks(MAX_BATCH).enumerate() {
            // A small commit has read its keys, or fetched their pages before it took its locks.
            if number > 0 {
                prefetch(batch)?;
            }
            for &write @ Write { table, action } in batch {
                // Only one table at a time has a mirror.
                if table.mirror.is_on()
                    && action != Action::Drop
                    && let Some(copy) = &**mirrored.get_or_insert_with(|| table.mirror.copy())
                {
                    install(&self.catalog, step, Write { table: copy, action }, time)?;
                }
                patched = install(&self.catalog, step, write, time)?;
            }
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

    /// What the views must learn of a commit whose keys are locked.
    fn describe(&self, commit: &Prepared<'_>) -> Result<News> {
        let own_views = usize::from(commit.condition.view().is_some());
        let for_views = commit.has_met_view || self.history.open_views() > own_views;
        let with_images = if for_views { self.collect(commit, true)? } else { None };
        let commit = match with_images {
            Some(commit) => commit,
            None => self.collect(commit, false)?.unwrap_or_default(),
        };
        Ok(News { commit, for_views })
    }

    /// The keys that a commit changes; none if they are wanted with before-images that do not fit.
    fn collect(&self, prepared: &Prepared<'_>, with_images: bool) -> Result<Option<Commit>> {
        let &Prepared { writes, condition, .. } = prepared;
        let (mut commit, mut value) = (Commit::new(with_images, writes.len()), <Scratch>::take());
        let fits = |commit: &Commit| !with_images || commit.size() <= self.history.limit();
        for &Write { table, action } in writes {
            let method = &*table.method;
            if let Some(key) = action.key() {
                // What a transaction has read is still so, or else it will not be published.
                let image = match with_images.then(|| condition.value_read(table.id, key)) {
                    None => None,
                    Some(Some(read)) => read,
                    Some(None) => method.get(key, Part::ALL, &mut value)?.map(|_| &value[..]),
                };
                commit.add(table.id, (method.rank(key), key), image);
            } else {
                commit.sweep(table.id);
            }
            if let (Action::DeleteRange { lower, upper }, true) = (action, with_images) {
                for_each_row(method, lower, upper, |key, value| {
                    commit.add(table.id, (method.rank(key), key), Some(value));
                    Ok(fits(&commit))
                })?;
            }
            if !fits(&commit) {
                return Ok(None);
            }
        }
        commit.sort();
        Ok(Some(commit))
    }

    /// Validates a commit and gives it its time, as one act.
    fn publish(
        &self,
        news: News,
        condition: Condition<'_>,
        locked: &Locked<'_>,
    ) -> Result<Result<Flight<'_>, Obstacle>> {
        let past = self.history.lock();
        if let Condition::Unchanged(view, reads) = condition {
            if !reads.is_empty() {
                self.history.check_alive(view)?;
            }
            if self.history.now() > view.time && reads.has_changed(view.time, &self.stripes, &past)
            {
                return Err(Error::Conflict);
            }
        }
        if self.priority.bars_this_thread() {
            return Ok(Err(Obstacle::OtherHasPriority));
        }
        if !news.for_views && past.has_views_besides(condition.view()) {
            return Ok(Err(Obstacle::NewView));
        }
        Ok(Ok(self
            .history
            .publish(past, news.commit, condition.view(), |time| locked.mark_in_flight(time))))
    }
}

/// How many pages `writes` may add or alter, if they go to that many `places`. Most that are many go to few.
#[inline]
fn change_by(writes: &[Write<'_>], places: usize) -> Change {
    const MAX_SCATTERED: usize = 1024;
    let added_bytes = writes.iter().filter_map(|write| match write.action {
        Action::Put { key, value } | Action::Patch { key, bytes: value, .. } => {
            Some(key.len() + value.len())
        }
        Action::Create { .. } => Some(0),
        Action::Delete { .. } | Action::DeleteRange { .. } | Action::Drop => None,
    });
    let copies = 1 + usize::from(writes.iter().any(|write| write.table.mirror.is_on()));
    let pages = |bytes: usize| copies * (places.min(MAX_SCATTERED) + bytes / PAGE_SIZE * 3 / 2);
    added_bytes
        .reduce(|sum, bytes| sum + bytes)
        .map_or(Change::Shrinks, |bytes| Change::Grows(pages(bytes) as u64))
}

/// A commit, as it will be published.
struct News {
    commit: Commit,
    /// Whether it was made with other views in mind.
    for_views: bool,
}

/// Fetches together the pages that installing `writes` will need.
pub(crate) fn prefetch(writes: &[Write<'_>]) -> tercet_bufmgr::Result<()> {
    let is_blind = |write: &Write<'_>| !matches!(write.action, Action::Patch { .. });
    for alike in writes.chunk_by(|a, b| a.table.id == b.table.id) {
        let keys: SmallVec<[_; MAX_BATCH]> =
            alike.iter().filter_map(|write| write.action.key()).collect();
        alike[0].table.method.prefetch(&keys, alike.iter().all(is_blind))?;
    }
    Ok(())
}

/// Puts a logged write on the pages: at its commit, or again in recovery. `time` is the commit's.
#[inline]
pub(crate) fn install(
    catalog: &Catalog,
    step: &Step<'_>,
    write: Write<'_>,
    time: u64,
) -> tercet_bufmgr::Result<Patched> {
    let method = &*write.table.method;
    match write.action {
        Action::Put { key, value } => method.put(step, key, value)?,
        Action::Patch { key, offset, bytes } => return method.patch(step, key, offset, bytes),
        Action::Delete { key } => method.delete(step, key)?,
        Action::DeleteRange { lower, upper } => {
            for_each_row(method, lower, upper, |key, _| method.delete(step, key).map(|()| true))?;
        }
        Action::Create { id, index, seed, name } => catalog.add(step, id, name, index, seed)?,
        Action::Drop => catalog.mark_dropped(step, write.table, time)?,
    }
    Ok(Patched::Done)
}
