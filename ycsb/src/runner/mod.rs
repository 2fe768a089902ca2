//! Runs a phase: starts its threads together, reports their status, and gathers their results.
//!
//! A phase takes nothing from an earlier one but what is in the store, so each can have a process
//! of its own. No thread outlives its phase, and one that panics ends the others.

mod batch;
mod clock;
mod control;
mod inserts;
mod recorder;
mod session;
mod upcoming;
mod worker;

use std::convert::Infallible;
use std::fmt::{self, Display};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{mem, panic, thread};

use clock::Clock;
pub use control::{Control, Progress};
use crossbeam_utils::CachePadded;
use fastrand::Rng;
use inserts::Inserts;
use parking_lot::Mutex;
use recorder::Ledger;
use worker::{Totals, Worker};

use crate::report::Measurements;
use crate::{Error, Report, Status, Store, Workload};

/// The two phases of a workload. They display as `load` and `run`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Phase {
    /// Inserts the records.
    Load,
    /// Runs the mix of operations on them.
    Run,
}

impl Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Load => "load",
            Self::Run => "run",
        })
    }
}

impl Workload {
    /// Runs one phase on `store` with `threadcount` threads, and returns when it has ended.
    ///
    /// # Errors
    /// [`Error::Unsupported`] as from [`check`](Self::check), [`Error::Client`] or
    /// [`Error::Thread`], each before any operation. Failed operations are counted in the report.
    ///
    /// # Panics
    /// Passes on a panic of the store or of the status listener, once all threads have ended.
    pub fn execute(
        &self,
        phase: Phase,
        store: &impl Store,
        control: &Control,
    ) -> Result<Report, Error> {
        self.check(&store.capabilities())?;
        control.begin(self.operation_count(phase));
        let shared = Shared {
            workload: self,
            phase,
            control,
            start: OnceLock::new(),
            abandoned: AtomicBool::new(false),
            inserts: Inserts::new(self.threads()),
            ledger: CachePadded::default(),
        };
        thread::scope(|scope| shared.lead(scope, store))
    }
}

/// What the threads of a phase have in common.
struct Shared<'a> {
    workload: &'a Workload,
    phase: Phase,
    control: &'a Control,
    /// The phase's clock. Threads wait for it, and it is set once all of them have a client.
    start: OnceLock<Clock>,
    /// Ends this phase alone, whereas the caller's stop flag stays set.
    abandoned: AtomicBool,
    inserts: Inserts,
    ledger: CachePadded<Mutex<Ledger>>,
}

/// Abandons the phase when dropped, so that an early return or a panic leaves no thread waiting.
struct AbandonOnDrop<'a>(&'a Shared<'a>);

impl Drop for AbandonOnDrop<'_> {
    fn drop(&mut self) {
        self.0.abandoned.store(true, Relaxed);
        self.0.start.get_or_init(Clock::start);
    }
}

impl<'a> Shared<'a> {
    #[inline]
    fn is_halted(&self) -> bool {
        self.control.is_stopped() || self.abandoned.load(Relaxed)
    }

    /// The part of the calling thread.
    fn lead(
        &'a self,
        scope: &'a thread::Scope<'a, '_>,
        store: &'a impl Store,
    ) -> Result<Report, Error> {
        let _guard = AbandonOnDrop(self);
        // A thread drops its first sender when it has a client, and its second when it ends.
        let (opening, refusals) = mpsc::channel();
        let (working, ended) = mpsc::channel::<Infallible>();
        let mut seeds =
            Rng::with_seed(self.workload.seed().wrapping_add((self.phase as u64) << 63));
        let mut threads = Vec::new();
        for index in 0..self.workload.threads() {
            let (opening, working, rng) = (opening.clone(), working.clone(), seeds.fork());
            let work = move || {
                let _working = working;
                self.work(index, store, opening, rng)
            };
            let builder = thread::Builder::new().name(format!("ycsb-{index}"));
            threads.push(builder.spawn_scoped(scope, work).map_err(Error::Thread)?);
        }
        drop((opening, working));
        if let Ok(refusal) = refusals.recv() {
            return Err(Error::Client(refusal));
        }

        let clock = self.start.get_or_init(Clock::start);
        let (elapsed, measurements) = self.watch(clock, &ended);
        let (mut operations, mut failed) = (0, 0);
        for thread in threads {
            let totals = thread.join().unwrap_or_else(|panic| panic::resume_unwind(panic));
            operations += totals.operations;
            failed += totals.failed;
        }
        let Ledger { first_failure, first_error, .. } = mem::take(&mut *self.ledger.lock());
        let complete = self.workload.operation_count(self.phase) == Some(operations);
        Ok(Report {
            phase: self.phase,
            elapsed,
            operations,
            failed,
            interrupted: self.control.is_stopped() && !complete,
            first_failure,
            first_error,
            percentiles: self.workload.measuring.percentiles.clone(),
            measurements,
        })
    }

    /// The part of every other thread.
    fn work(&self, index: usize, store: &impl Store, opening: Sender<String>, rng: Rng) -> Totals {
        let guard = AbandonOnDrop(self);
        let client = match store.client() {
            Ok(client) => client,
            Err(error) => {
                // Nobody listens if another thread was refused first.
                let _ = opening.send(error.to_string());
                return Totals::default();
            }
        };
        drop(opening);
        let totals = Worker::new(self, index, client, self.start.wait().clone(), rng).run();
        mem::forget(guard);
        totals
    }

    /// Announces the status until all threads have `ended`. Returns when that was, and all that
    /// they measured.
    fn watch(&self, clock: &Clock, ended: &Receiver<Infallible>) -> (Duration, Measurements) {
        let measuring = &self.workload.measuring;
        let mut all = Measurements::default();
        let (mut then, mut done_then) = (Duration::ZERO, 0);
        loop {
            let woken = ended.recv_timeout(measuring.status_interval.unwrap_or(Duration::MAX));
            let (elapsed, progress) = (Duration::from_nanos(clock.now()), self.control.progress());
            let recent = mem::take(&mut self.ledger.lock().measurements);
            if measuring.status_interval.is_some() {
                self.control.announce(&Status {
                    label: &measuring.label,
                    elapsed,
                    progress,
                    recent_time: elapsed.saturating_sub(then),
                    recent_operations: progress.done.saturating_sub(done_then),
                    recent: &recent,
                });
            }
            all.add(&recent);
            (then, done_then) = (elapsed, progress.done);
            if woken == Err(RecvTimeoutError::Disconnected) {
                return (elapsed, all);
            }
        }
    }
}
