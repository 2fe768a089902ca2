//! Running a few threads under many schedules, which `shuttle` chooses. Memory is sequentially
//! consistent here, so this finds faults of logic, not of memory ordering.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, FailurePersistence, MaxSteps, Runner};

/// The most threads in a race, the one that starts them included.
pub(super) const MAX_THREADS: usize = 5;

thread_local!(static EXPLORING: Cell<bool> = const { Cell::new(false) });

/// Threads to be run against each other, on state that `setup` makes anew for each schedule.
/// `verify` is given the state after they have all ended. Half of the `schedules` switch at random;
/// the others hold a thread back for long, at a few random points. They follow from `seed`.
///
/// # Panics
/// If a thread or `verify` does, or a schedule does not end.
pub fn explore<S: Send + Sync + 'static>(
    seed: u64,
    schedules: usize,
    setup: fn() -> S,
    threads: &'static [fn(&S)],
    verify: fn(&S),
) {
    let race = move || {
        let state = Arc::new(setup());
        let exploring = Exploring::begin();
        let spawn = |&thread: &fn(&S)| {
            let state = Arc::clone(&state);
            shuttle::thread::spawn(move || thread(&state))
        };
        let ended = threads
            .iter()
            .map(spawn)
            .collect::<Vec<_>>()
            .into_iter()
            .all(|thread| thread.join().is_ok());
        drop(exploring);
        assert!(ended, "a thread has panicked");
        verify(&state);
    };
    let mut config = Config::new();
    (config.stack_size, config.max_steps) = (1 << 20, MaxSteps::FailAfter(5_000_000));
    config.failure_persistence = FailurePersistence::None;
    Runner::new(RandomScheduler::new_from_seed(seed, schedules / 2), config.clone()).run(race);
    Runner::new(PctScheduler::new_from_seed(seed, 4, schedules / 2), config).run(race);
}

struct Exploring;

impl Exploring {
    fn begin() -> Self {
        EXPLORING.set(true);
        Self
    }
}

impl Drop for Exploring {
    fn drop(&mut self) {
        EXPLORING.set(false);
    }
}

#[inline]
fn is_exploring() -> bool {
    EXPLORING.get() && !std::thread::panicking()
}

/// Inside [`explore`], a point where another thread may run.
#[inline]
pub fn maybe_switch() {
    if is_exploring() {
        shuttle::thread::sleep(Duration::ZERO);
    }
}

/// Lets another thread run if a test is choosing the schedule, and tells whether one is.
#[inline]
pub fn yield_to_scheduler() -> bool {
    is_exploring().then(shuttle::thread::yield_now).is_some()
}

#[inline]
pub(super) fn current_thread() -> Option<usize> {
    is_exploring().then(|| shuttle::current::me().into())
}
