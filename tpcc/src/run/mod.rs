//! The timed phase. Its threads share nothing but the store and a count of progress.

mod inputs;
mod report;
#[cfg(test)]
mod tests;
mod worker;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;

use self::inputs::{Inputs, Skew, terminals_of};
pub(crate) use self::report::{DISCLAIMER, per_second};
pub use self::report::{Measurement, Rates, Report};
use self::worker::{Clock, Worker};
use crate::random::stream;
use crate::schema::Manifest;
use crate::{Control, Error, Store, Workers};

/// A thread reports its progress after this many transactions.
const PROGRESS_STEP: u64 = 64;

/// When a run ends, unless it is [stopped](Control::stop) before.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Until {
    /// After this time.
    Elapsed(Duration),
    /// After this many transactions, failed ones included, of which each thread has an even share.
    Transactions(u64),
}

/// Runs the mix on a loaded store, with no keying or think times. A transaction that fails is
/// counted in the report, and the run goes on.
///
/// # Errors
/// If the store holds no finished load, or the run cannot begin.
pub fn run<S: Store>(
    store: &S,
    until: Until,
    workers: Workers,
    control: &Control,
) -> Result<Report, Error<S::Error>> {
    control.begin();
    let Workers { threads, seed } = workers;
    let (manifest, scale) = Manifest::begin_run(store, threads)?;
    let skew = Skew::new(&mut Rng::with_seed(seed), scale, manifest.name_constant);

    let (clock, given_up) = (Clock::start(), AtomicBool::new(false));
    let work = |thread| {
        let (terminals, series) =
            (terminals_of(thread, threads, scale), manifest.next_series.get() + thread);
        // The load's streams are numbered from zero up.
        let inputs = Inputs::new(stream(seed, !thread), skew, scale, terminals.clone(), series);
        let mut worker = Worker::new(store, &clock, inputs, terminals);
        let (end, share) = match until {
            Until::Elapsed(end) => (end, u64::MAX),
            Until::Transactions(all) => {
                (Duration::MAX, all.saturating_add(thread.into()) / u64::from(threads))
            }
        };
        let mut done = 0;
        while done < share && worker.now < end && !control.is_stopped() && !given_up.load(Relaxed) {
            worker.step();
            done += 1;
            if done % PROGRESS_STEP == 0 {
                control.advance(PROGRESS_STEP);
            }
        }
        control.advance(done % PROGRESS_STEP);
        worker.tally
    };
    let tallies = workers.spread(work, || given_up.store(true, Relaxed)).map_err(Error::Thread)?;
    Ok(Report::new(scale, until, clock.elapsed(), tallies))
}
