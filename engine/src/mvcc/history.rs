//! The recent past, kept in DRAM for as long as a view needs it.
//!
//! Pages hold only the newest version of each key. A *view* (a snapshot, a transaction or an
//! iterator) reads as of a *time*: it reads the page, and then asks here whether the key has changed
//! since. That is safe because a commit is published here, with its before-images, before it touches
//! a page. The same knowledge validates transactions.
//!
//! Commits stay in a short list while any view is older. Those that a lingering view still needs
//! then move to the [`Archive`]. Past the limit, the oldest views expire.
//!
//! While no view is open, a write to a single key is not published at all. A new view waits for such
//! writes to end.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;
use tercet_bufmgr::{Backoff, thread_number};
use tercet_device::sync::{AtomicU64, AtomicUsize, Mutex, MutexGuard, ThreadLocal, fence};

use super::archive::Archive;
use super::past::Registration;
use super::{ChangeSet, Past};
use crate::catalog::keys::{RankedKeyRef, RankedRange};
use crate::catalog::{TableId, TableVersion};
use crate::model::time::{AtomicTime, Time};
use crate::{Error, Result};

/// The most commits, and bytes of them, that are searched one by one.
const RECENT_COMMITS: usize = 128;
const RECENT_BYTES: usize = 1 << 20;

pub(crate) struct History {
    limit: usize,
    past: CachePadded<Mutex<Past>>,
    /// These change only under the lock, and are read without it: the first by writers, and the
    /// second by readers.
    open_views: CachePadded<AtomicUsize>,
    clock: CachePadded<Clock>,
    /// For each thread, a count that is odd during an unpublished write.
    unpublished: ThreadLocal<CachePadded<AtomicU64>>,
}

#[derive(Default)]
struct Clock {
    now: AtomicTime,
    commits_in_flight: AtomicUsize,
    expired_before: AtomicTime,
    /// The number of the thread whose commit has last made views expire.
    expired_by: AtomicUsize,
}

/// A view's place in the history, which it must [give up](History::end_view).
pub(crate) struct ReadView {
    pub(super) id: u64,
    pub(crate) time: Time,
    /// Commits that the view includes, but which were not on the pages yet when it began.
    awaited: SmallVec<[Arc<ChangeSet>; 2]>,
}

impl ReadView {
    /// One that no history knows, and through which nothing may be read.
    pub(crate) fn unregistered() -> Self {
        Self { id: u64::MAX, time: Time::ZERO, awaited: SmallVec::new() }
    }

    /// Waits until the pages have all that the view includes of `key`; false if they never will.
    #[inline]
    pub(crate) fn await_key(&self, table: &TableVersion, key: &[u8]) -> bool {
        self.await_where(|commit| {
            commit.sweeps(table.id)
                || commit.find(table.id, RankedKeyRef::new(table, key)).is_some()
        })
    }

    /// As [`await_key`](Self::await_key), for a span.
    pub(crate) fn await_span(&self, table: TableId, span: &RankedRange) -> bool {
        self.await_where(|commit| commit.sweeps(table) || !commit.within(table, span).is_empty())
    }

    #[inline]
    fn await_where(&self, matters: impl Fn(&ChangeSet) -> bool) -> bool {
        self.awaited
            .iter()
            .filter(|commit| commit.installed.get() != Some(&true) && matters(commit))
            .all(|commit| {
                let mut backoff = Backoff::default();
                loop {
                    match commit.installed.get() {
                        Some(&installed) => return installed,
                        None => backoff.wait(),
                    }
                }
            })
    }
}

/// A write that no view will know of.
pub(crate) struct Unpublished<'a>(&'a AtomicU64);

impl Drop for Unpublished<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.store(self.0.load(Relaxed) + 1, Release);
    }
}

/// A published commit on its way to the pages. If it is dropped before it is
/// [installed](Self::mark_installed), its keys can no longer be read.
pub(crate) struct Publication<'a> {
    history: &'a History,
    commit: Arc<ChangeSet>,
}

impl Publication<'_> {
    pub(crate) fn time(&self) -> Time {
        self.commit.time
    }

    pub(crate) fn mark_installed(self) {
        let _ = self.commit.installed.set(true);
        let mut past = self.history.past.lock();
        past.in_flight.retain(|commit| !Arc::ptr_eq(commit, &self.commit));
        self.history.clock.commits_in_flight.store(past.in_flight.len(), Release);
    }
}

impl Drop for Publication<'_> {
    fn drop(&mut self) {
        let _ = self.commit.installed.set(false);
    }
}

impl History {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            limit,
            past: CachePadded::default(),
            open_views: CachePadded::default(),
            clock: CachePadded::default(),
            unpublished: ThreadLocal::default(),
        }
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// The time of the last published commit.
    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.clock.now.load(Acquire)
    }

    #[inline]
    pub(crate) fn open_views(&self) -> usize {
        self.open_views.load(SeqCst)
    }

    #[inline]
    pub(crate) fn has_commits_in_flight(&self) -> bool {
        self.clock.commits_in_flight.load(Acquire) > 0
    }

    /// The time of the oldest view that is open or could still begin.
    pub(crate) fn oldest_view(&self) -> Time {
        self.lock().views.first().map_or_else(|| self.now(), |view| view.time)
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Past> {
        // Beginning or ending a view writes both lines, which another core mostly has.
        tercet_device::prefetch_line_to_write(&*self.past);
        tercet_device::prefetch_line_to_write(&*self.open_views);
        self.past.lock()
    }

    pub(crate) fn begin_view(&self) -> ReadView {
        let mut view = self.register(&mut self.lock());
        loop {
            self.await_unpublished();
            if self.now() == view.time {
                return view;
            }
            // The view shows the writes that it waited for, so it must also show any commit that
            // came before one of them.
            let mut past = self.lock();
            let was_open = past.remove(&view);
            view = self.register(&mut past);
            if was_open {
                return view;
            }
        }
    }

    fn register(&self, past: &mut Past) -> ReadView {
        let (id, time) = (past.next_view, self.now());
        past.next_view += 1;
        past.views.push(Registration { id, time, scope: None });
        self.open_views.store(past.views.len(), Relaxed);
        ReadView { id, time, awaited: past.in_flight.iter().cloned().collect() }
    }

    fn await_unpublished(&self) {
        // Either a writer sees that a view is open, or its own count is seen here.
        fence(SeqCst);
        for writes in self.unpublished.iter() {
            let (seen, mut backoff) = (writes.load(Acquire), Backoff::default());
            while seen % 2 == 1 && writes.load(Acquire) == seen {
                backoff.wait();
            }
        }
    }

    /// Promises that a view will read nothing but `span` of `table` from now on.
    pub(crate) fn narrow_view(&self, view: &ReadView, table: TableId, span: RankedRange) {
        let scope = Some(Box::new((table, span)));
        let mut past = self.lock();
        if let Ok(index) = past.index_of(view) {
            past.views[index].scope = scope;
        }
    }

    /// Ends a view, unless it has ended or expired.
    pub(crate) fn end_view(&self, view: &ReadView) {
        let mut past = self.lock();
        past.remove(view);
        self.tidy(past);
    }

    /// Tells whether what the view has read so far was right.
    #[inline]
    pub(crate) fn check_alive(&self, view: &ReadView) -> Result<()> {
        if view.time >= self.clock.expired_before.load(Acquire) {
            Ok(())
        } else {
            Err(Error::SnapshotTooOld { max: self.limit })
        }
    }

    /// Whether the view of `time` has expired, and the last commit to make views expire was another
    /// thread's.
    pub(crate) fn has_expired_by_others(&self, time: Time) -> bool {
        time < self.clock.expired_before.load(Acquire)
            && self.clock.expired_by.load(Relaxed) != thread_number()
    }

    /// Begins a write that needs no publishing; none if a view is open.
    #[inline]
    pub(crate) fn begin_unpublished(&self) -> Option<Unpublished<'_>> {
        let writes = &**self.unpublished.get_or_default();
        writes.fetch_add(1, SeqCst);
        Some(Unpublished(writes)).filter(|_| self.open_views() == 0)
    }

    /// Publishes a commit, and ends the view that it comes from. `announce` is given its time before
    /// anyone else learns it. Without before-images, the commit expires all other views.
    pub(crate) fn publish(
        &self,
        mut past: MutexGuard<'_, Past>,
        mut commit: ChangeSet,
        own_view: Option<&ReadView>,
        announce: impl FnOnce(Time),
    ) -> Publication<'_> {
        commit.time = self.now().next();
        announce(commit.time);
        let commit = Arc::new(commit);
        own_view.inspect(|view| _ = past.remove(view));
        if !past.views.is_empty() {
            if commit.has_images {
                past.recent_size += commit.size();
                past.recent.push_back(Arc::clone(&commit));
            } else {
                self.expire(&mut past, commit.time);
            }
        }
        past.in_flight.push(Arc::clone(&commit));
        self.clock.commits_in_flight.store(past.in_flight.len(), Release);
        self.clock.now.store(commit.time, Release);
        self.tidy(past);
        Publication { history: self, commit }
    }

    fn expire(&self, past: &mut Past, before: Time) {
        self.clock.expired_by.store(thread_number(), Relaxed);
        self.clock.expired_before.store(before, SeqCst);
        past.views.retain(|view| view.time >= before);
    }

    /// Forgets what no view needs, and keeps to the limit.
    fn tidy(&self, mut past: MutexGuard<'_, Past>) {
        let oldest = past.views.first().map_or(Time::NEVER, |view| view.time);
        let crowded = |past: &Past| {
            past.recent.len() > RECENT_COMMITS
                || past.recent_size > RECENT_BYTES.min(self.limit / 4)
        };
        while past.recent.front().is_some_and(|commit| commit.time <= oldest || crowded(&past))
            && let Some(commit) = past.recent.pop_front()
        {
            let Past { archive, views, recent_size, .. } = &mut *past;
            *recent_size -= commit.size();
            if commit.time > oldest {
                archive.add(&commit, views);
            }
        }

        let mut needless = Archive::default();
        if past.archive.size > 0 && past.archive.newest <= oldest {
            needless = std::mem::take(&mut past.archive);
        } else if past.size() > self.limit
            || past.archive.size > 2 * past.archive.pruned_size + RECENT_BYTES
        {
            self.prune(&mut past);
        }
        self.open_views.store(past.views.len(), SeqCst);
        // Freeing a large archive takes long, and needs no lock.
        drop((past, needless));
    }

    #[cold]
    fn prune(&self, past: &mut Past) {
        // Once the limit is reached, well below it is the aim, or every commit would come here.
        let aim = if past.size() > self.limit { self.limit / 8 * 7 } else { self.limit };
        past.archive.prune(&past.views);
        while past.size() > aim
            && let Some(oldest) = past.views.first()
        {
            self.expire(past, oldest.time.next());
            past.archive.prune(&past.views);
        }
    }
}
