//! The parts of an open database, and its checkpoints: taking them, and keeping writers to their pace.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use tercet_access::Part;
use tercet_bufmgr::{Backoff, BufferManager, Need};
use tercet_device::FileSystem;
use tercet_device::sync::{AtomicU64, AtomicUsize, Mutex};
use zerocopy::{FromZeros, IntoBytes};

use crate::background::Signal;
use crate::catalog::{Catalog, OpenTable};
use crate::commit::{Priority, Stripe, Stripes};
use crate::history::History;
use crate::log::{Log, Position, Spills};
use crate::recovery::{Recovered, State};
use crate::{Builder, Error, Result};

/// The least log that is worth a checkpoint, where the log is large enough.
const MIN_LOG_PER_CHECKPOINT: usize = 16 << 20;

pub(crate) struct Engine {
    pub(crate) fs: Arc<dyn FileSystem>,
    pub(crate) pages: Arc<BufferManager>,
    pub(crate) catalog: Catalog,
    pub(crate) log: Log,
    pub(crate) spills: Spills,
    pub(crate) stripes: Stripes,
    pub(crate) history: Arc<History>,
    pub(crate) priority: Arc<Priority>,
    /// Wakes the maintenance thread.
    pub(crate) maintenance: Signal,
    /// The epoch of the last unlogged commit, and the last that a checkpoint holds.
    pub(crate) unlogged_epoch: AtomicU64,
    durable_epoch: AtomicU64,
    /// Logged commits that wait for the unlogged ones to be checkpointed.
    pub(crate) awaiting_unlogged: AtomicUsize,
    /// The bytes of log at which the next checkpoint is due.
    log_target: AtomicUsize,
    checkpointing: Mutex<()>,
    /// Locked by the one backup or compaction that is under way.
    pub(crate) upkeep: Mutex<()>,
    pub(crate) is_read_only: bool,
}

/// While this lives, unlogged commits are logged.
pub(crate) struct AwaitingUnlogged<'a>(&'a AtomicUsize);

impl Drop for AwaitingUnlogged<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Engine {
    /// Begins a new run, with a checkpoint that holds all that was recovered.
    pub(crate) fn start(
        recovered: Recovered,
        options: &Builder,
        history: Arc<History>,
    ) -> Result<Self> {
        let Recovered { pages, catalog, media, spills, sequence } = recovered;
        let position = Position { run: options.fs.random().max(1), generation: 0, sequence };
        let engine = Self {
            fs: Arc::clone(&options.fs),
            log: Log::new(media, Arc::clone(&pages), position),
            pages,
            catalog,
            spills,
            stripes: Stripes::default(),
            history,
            priority: Arc::default(),
            maintenance: Signal::default(),
            unlogged_epoch: AtomicU64::new(0),
            durable_epoch: AtomicU64::new(0),
            awaiting_unlogged: AtomicUsize::new(0),
            log_target: AtomicUsize::new(0),
            checkpointing: Mutex::default(),
            upkeep: Mutex::default(),
            is_read_only: options.read_only,
        };
        if !engine.is_read_only {
            engine.checkpoint()?;
            engine.spills.remove_leftovers()?;
        }
        Ok(engine)
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.is_read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// Reads the newest value of a key without a view, and tells whether it is there. It gives none if
    /// a published commit may have been half way through changing it.
    #[inline]
    pub(crate) fn try_get(
        &self,
        table: &OpenTable,
        key: &[u8],
        part: Part,
        out: &mut Vec<u8>,
    ) -> Result<Option<bool>> {
        let (start, stripe) = (self.history.now(), || Stripe::of(table.id, key));
        if self.history.has_commits_in_flight() && self.stripes.is_in_flight(stripe()) {
            return Ok(None);
        }
        let found = table.method.get(key, part, out)?.is_some();
        Ok((self.history.now() == start || self.stripes.time(stripe()) <= start).then_some(found))
    }

    /// The error for a read of a key whose last commit failed half way.
    #[cold]
    pub(crate) fn unreadable(&self) -> Error {
        self.pages.check_running().map_or_else(Error::from, |()| Error::Panicked)
    }

    /// Makes all commits so far durable.
    pub(crate) fn flush(&self) -> Result<()> {
        if self.has_unlogged_commits() {
            return self.checkpoint();
        }
        Ok(self.log.make_durable(self.log.last())?)
    }

    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.checkpoint_and(|| Ok(())).map(drop)
    }

    /// Takes a checkpoint, runs `then` before any other is taken, and gives the checkpoint's state.
    pub(crate) fn checkpoint_and(&self, then: impl FnOnce() -> Result<()>) -> Result<State> {
        let _one_at_a_time = self.checkpointing.lock();
        let state = self.checkpoint_at(|| self.log.cut())?;
        then().map(|()| state)
    }

    /// Takes the last checkpoint, which leaves no log to replay. No other thread may be left.
    pub(crate) fn close(&self) -> Result<()> {
        if self.is_read_only {
            return Ok(());
        }
        // Even if no checkpoint can be taken, buffered commits should outlast a power loss.
        let flushed = self.log.make_durable(self.log.last());
        self.checkpoint_at(|| Position { run: 0, ..self.log.cut() })?;
        flushed?;
        self.log.media.shrink()?;
        Ok(self.pages.sync_emulated_pmem()?)
    }

    fn checkpoint_at(&self, cut_log: impl FnOnce() -> Position) -> Result<State> {
        let (mut state, mut spills, start) = (State::new_zeroed(), Vec::new(), Instant::now());
        let epoch = self.pages.checkpoint(|| {
            (state, spills) = (State::new(&self.catalog, cut_log()), self.spills.cut());
            state.as_bytes().to_vec()
        })?;
        self.durable_epoch.store(epoch, SeqCst);
        self.log.note_checkpoint(state.log);
        self.spills.remove(spills);
        tracing::debug!(commit = state.log.sequence, took = ?start.elapsed(), "checkpoint");
        Ok(state)
    }

    /// Whether a checkpoint should be taken now. It is worth as much log as there may be dirty data,
    /// and leaves a third of the log for the commits that come before its cut.
    pub(crate) fn is_checkpoint_due(&self) -> bool {
        let dirty_at_most = self.pages.usage().dram_used as usize;
        let target = dirty_at_most.max(MIN_LOG_PER_CHECKPOINT).min(self.log.capacity() / 3 * 2);
        self.log_target.store(target, Relaxed);
        self.log_used() >= target || self.pages.checkpoint_need() >= Need::Due
    }

    /// The bytes that recovery would replay from the last cut on.
    #[inline]
    pub(crate) fn log_used(&self) -> usize {
        self.log.used() + self.spills.used()
    }

    /// Before a commit: asks for a checkpoint if one is due, and waits if it is overdue.
    #[inline]
    fn keep_pace(&self) -> Result<()> {
        let is_overdue = || {
            self.pages.checkpoint_need() == Need::Urgent || self.spills.used() > self.log.capacity()
        };
        let may_be_due = self.pages.checkpoint_need() >= Need::Due
            || self.log_used() >= self.log_target.load(Relaxed);
        if may_be_due && !self.maintenance.wake() && self.is_checkpoint_due() {
            self.checkpoint()?;
        }
        if may_be_due { self.checkpoint_until(|| !is_overdue()) } else { Ok(()) }
    }

    /// Runs `change`, which begins a step and reserves its pages, at the checkpoints' pace. If the disk is
    /// full it runs once more after a checkpoint, which frees the slots that it replaces and half of the log.
    #[inline(always)]
    pub(crate) fn with_room<T>(&self, mut change: impl FnMut() -> Result<T>) -> Result<T> {
        let mut has_made_room = false;
        loop {
            self.keep_pace()?;
            match change() {
                Err(Error::Io(error))
                    if error.kind() == ErrorKind::StorageFull
                        && !has_made_room
                        && self.pages.check_running().is_ok()
                        && self.pages.has_changes() =>
                {
                    has_made_room = true;
                    self.checkpoint()?;
                }
                outcome => return outcome,
            }
        }
    }

    /// Waits, outside any step, until checkpoints have brought something about.
    #[cold]
    pub(crate) fn checkpoint_until(&self, done: impl Fn() -> bool) -> Result<()> {
        let mut backoff = Backoff::default();
        while !done() {
            self.pages.check_running()?;
            // The maintenance thread is preferred, as this one can then go on right after the cut.
            if !(self.is_checkpoint_due() && self.maintenance.wake())
                && let Some(_one_at_a_time) = self.checkpointing.try_lock()
                && !done()
            {
                self.checkpoint_at(|| self.log.cut())?;
            } else {
                backoff.wait();
            }
        }
        Ok(())
    }

    /// Whether a crash now would lose unlogged commits.
    #[inline]
    pub(crate) fn has_unlogged_commits(&self) -> bool {
        self.unlogged_epoch.load(SeqCst) > self.durable_epoch.load(SeqCst)
    }

    /// Makes the unlogged commits durable, and keeps new ones from being made.
    #[cold]
    pub(crate) fn checkpoint_unlogged(&self) -> Result<AwaitingUnlogged<'_>> {
        self.awaiting_unlogged.fetch_add(1, Relaxed);
        let awaiting = AwaitingUnlogged(&self.awaiting_unlogged);
        self.checkpoint_until(|| !self.has_unlogged_commits()).map(|()| awaiting)
    }

    /// Has the pages of dropped tables freed: in the background, if there is one.
    pub(crate) fn reclaim_soon(&self) -> Result<()> {
        if self.maintenance.wake() { Ok(()) } else { self.reclaim(|| true) }
    }

    /// Frees the pages of dropped tables, for as long as `go_on` says.
    pub(crate) fn reclaim(&self, go_on: impl Fn() -> bool) -> Result<()> {
        while go_on() && self.catalog.reclaim(self.history.oldest_view())? {
            if self.is_checkpoint_due() {
                self.checkpoint()?;
            }
        }
        Ok(())
    }
}
