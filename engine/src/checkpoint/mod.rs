//! Checkpoints: taking them, keeping writers to their pace, and making room on a full disk.

mod state;
mod vacuum;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tercet_bufmgr::{Backoff, BufferManager, Need, Signal};
use tercet_device::sync::{AtomicUsize, Mutex, MutexGuard};
use zerocopy::FromZeros;

pub(crate) use self::state::State;
pub(crate) use self::vacuum::{RoomMaker, Vacuum};
use crate::catalog::Catalog;
use crate::mvcc::History;
use crate::wal::{Position, Waiter, Wal};
use crate::{Error, Result};

/// The least log that is worth a checkpoint, where the log is large enough.
const MIN_LOG_PER_CHECKPOINT: usize = 16 << 20;

pub(crate) struct Checkpointer {
    pages: Arc<BufferManager>,
    catalog: Arc<Catalog>,
    wal: Arc<Wal>,
    history: Arc<History>,
    /// Wakes the maintenance thread.
    pub(crate) maintenance: Arc<Signal>,
    /// The bytes of log at which the next checkpoint is due.
    log_target: AtomicUsize,
    /// Locked before `checkpointing`.
    vacuum: Mutex<Vacuum>,
    checkpointing: Mutex<()>,
}

impl Checkpointer {
    pub(crate) fn new(
        pages: Arc<BufferManager>,
        catalog: Arc<Catalog>,
        wal: Arc<Wal>,
        history: Arc<History>,
    ) -> Self {
        Self {
            pages,
            catalog,
            wal,
            history,
            maintenance: Arc::default(),
            log_target: AtomicUsize::new(0),
            vacuum: Mutex::default(),
            checkpointing: Mutex::default(),
        }
    }

    /// Waits until no thread is making room on a full disk, and keeps any other from it.
    pub(crate) fn lock_vacuum(&self) -> MutexGuard<'_, Vacuum> {
        self.vacuum.lock()
    }

    /// Makes all commits so far durable.
    pub(crate) fn flush(&self) -> Result<()> {
        if self.wal.unlogged.has_commits() {
            return self.checkpoint();
        }
        Ok(self.wal.log.flush()?)
    }

    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.checkpoint_and(|_| Ok(())).map(drop)
    }

    /// Takes a checkpoint, runs `then` before any other is taken, and gives the checkpoint's state.
    pub(crate) fn checkpoint_and(&self, then: impl FnOnce(&State) -> Result<()>) -> Result<State> {
        let _one_at_a_time = self.checkpointing.lock();
        let state = self.checkpoint_at(|| self.wal.log.cut())?;
        then(&state).map(|()| state)
    }

    /// Takes the last checkpoint, which leaves no log to replay. No other thread may be left.
    pub(crate) fn close(&self) -> Result<()> {
        // Even if no checkpoint can be taken, buffered commits should outlast a power loss.
        let flushed = self.wal.log.flush();
        self.checkpoint_at(|| self.wal.log.cut().closed())?;
        flushed?;
        self.wal.log.media.shrink()?;
        Ok(self.pages.sync_emulated_pmem()?)
    }

    fn checkpoint_at(&self, cut_log: impl FnOnce() -> Position) -> tercet_bufmgr::Result<State> {
        let (mut state, mut spills, start) = (State::new_zeroed(), Vec::new(), Instant::now());
        let epoch = self.pages.checkpoint(|| {
            (state, spills) = (State::new(&self.catalog, cut_log()), self.wal.spills.cut());
            state.to_bytes()
        })?;
        self.wal.unlogged.note_checkpoint(epoch);
        self.wal.log.note_checkpoint(state.log);
        self.wal.spills.remove(spills);
        tercet_bufmgr::report(
            || tracing::debug!(commit = state.log.sequence, took = ?start.elapsed(), "checkpoint"),
        );
        Ok(state)
    }

    /// Whether a checkpoint should be taken now. It is worth as much log as there may be dirty data,
    /// and leaves a third of the log for the commits that come before its cut.
    pub(crate) fn is_due(&self) -> bool {
        let dirty_at_most = self.pages.usage().dram_used as usize;
        let target = dirty_at_most.max(MIN_LOG_PER_CHECKPOINT).min(self.wal.log.capacity() / 3 * 2);
        self.log_target.store(target, Relaxed);
        self.wal.used() >= target || self.pages.checkpoint_need() >= Need::Due
    }

    /// Before a commit: asks for a checkpoint if one is due, and waits if it is overdue.
    #[inline]
    fn keep_pace(&self) -> Result<()> {
        let is_overdue = || {
            self.pages.checkpoint_need() == Need::Urgent
                || self.wal.spills.used() > self.wal.log.capacity()
        };
        let may_be_due = self.pages.checkpoint_need() >= Need::Due
            || self.wal.used() >= self.log_target.load(Relaxed);
        if may_be_due && !self.maintenance.wake() && self.is_due() {
            self.checkpoint()?;
        }
        if may_be_due { self.checkpoint_until(|| !is_overdue()) } else { Ok(()) }
    }

    /// Runs `change`, which begins a step and claims its pages, at the checkpoints' pace. While the disk
    /// is too full for it, room is made and it runs again.
    #[inline(always)]
    pub(crate) fn with_room<T>(&self, mut change: impl FnMut() -> Result<T>) -> Result<T> {
        self.keep_pace()?;
        match change() {
            Err(error) if error.is_no_space() => self.make_room_for(&mut change, error),
            outcome => outcome,
        }
    }

    #[cold]
    fn make_room_for<T>(&self, change: &mut dyn FnMut() -> Result<T>, refusal: Error) -> Result<T> {
        if self.pages.check_running().is_err() {
            return Err(refusal);
        }
        self.reclaim(|| true)?;
        let checkpoint = || {
            let _one_at_a_time = self.checkpointing.lock();
            self.checkpoint_at(|| self.wal.log.cut()).map(drop)
        };
        let mut room = RoomMaker::new(&self.pages, &self.catalog, &checkpoint);
        loop {
            // Even if this thread finds nothing to do, one that it has waited for may have.
            let has_made_room = room.make_room(&mut self.vacuum.lock())?;
            match change() {
                Err(error) if error.is_no_space() && has_made_room => {}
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
            if !(self.is_due() && self.maintenance.wake())
                && let Some(_one_at_a_time) = self.checkpointing.try_lock()
                && !done()
            {
                self.checkpoint_at(|| self.wal.log.cut())?;
            } else {
                backoff.wait();
            }
        }
        Ok(())
    }

    /// Makes the unlogged commits durable, and keeps new ones from being made.
    #[cold]
    pub(crate) fn checkpoint_unlogged(&self) -> Result<Waiter<'_>> {
        let waiter = self.wal.unlogged.add_waiter();
        self.checkpoint_until(|| !self.wal.unlogged.has_commits()).map(|()| waiter)
    }

    /// Has the pages of dropped tables freed: in the background, if there is one. A failure stops
    /// writing, and the next writer reports it.
    pub(crate) fn reclaim_soon(&self) {
        if !self.maintenance.wake() {
            let _ = self.reclaim(|| true);
        }
    }

    /// Frees the pages of dropped tables, for as long as `go_on` says.
    pub(crate) fn reclaim(&self, go_on: impl Fn() -> bool) -> Result<()> {
        while go_on() && self.catalog.reclaim(self.history.oldest_view())? {
            if self.is_due() {
                self.checkpoint()?;
            }
        }
        Ok(())
    }
}
