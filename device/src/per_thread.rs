//! A value for each thread, inside an object that the threads share.
//!
//! The crate `thread_local` does the same, but aborts the process if it is used while a thread's own
//! thread-locals are dropped, which is where a host drops the handles that it keeps in them.
//!
//! Each thread has a number that no other living thread has, and the lowest free one is taken.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::os::at_thread_end;

/// Linux never has more threads than this.
const MAX_THREADS: usize = 1 << 22;

/// The values in the first bucket. Each further one has twice as many as the one before.
const FIRST_BUCKET: usize = 4;
const BUCKETS: usize = (MAX_THREADS / FIRST_BUCKET).ilog2() as usize + 1;

/// A bit for each number that a thread has. There is no lock, which a fork could leave held.
static TAKEN: [AtomicU64; MAX_THREADS / 64] = [const { AtomicU64::new(0) }; _];

thread_local! {
    /// It has no destructor, and so can be read for as long as the thread runs.
    static OWN: Cell<Slot> = const { Cell::new(Slot::NONE) };
}

/// Where the values of the thread with some number are.
#[derive(Clone, Copy)]
struct Slot {
    bucket: usize,
    index: usize,
}

impl Slot {
    const NONE: Self = Self { bucket: 0, index: usize::MAX };

    fn of(number: usize) -> Self {
        let bucket = (number / FIRST_BUCKET + 1).ilog2() as usize;
        Self { bucket, index: number + FIRST_BUCKET - (FIRST_BUCKET << bucket) }
    }

    fn number(self) -> usize {
        (FIRST_BUCKET << self.bucket) - FIRST_BUCKET + self.index
    }

    /// The calling thread's, which it is given if it has none.
    fn own() -> Self {
        if OWN.get().index == Self::NONE.index {
            OWN.set(Self::of(take_number()));
            at_thread_end(|| {
                let number = OWN.replace(Self::NONE).number();
                TAKEN[number / 64].fetch_and(!(1 << (number % 64)), Release);
            });
        }
        OWN.get()
    }
}

fn take_number() -> usize {
    let take = |(place, word): (usize, &AtomicU64)| {
        let with_one_more = |bits: u64| bits.checked_add(1).map(|next| bits | next);
        let before = word.fetch_update(Acquire, Relaxed, with_one_more).ok()?;
        Some(place * 64 + before.trailing_ones() as usize)
    };
    loop {
        if let Some(number) = TAKEN.iter().enumerate().find_map(take) {
            return number;
        }
    }
}

/// A value for each thread. That of a thread which has ended goes to a later one, as it was left.
#[derive(Debug, Default)]
pub struct PerThread<T> {
    /// Those that have been made come first.
    buckets: [OnceLock<Box<[T]>>; BUCKETS],
}

impl<T: Default> PerThread<T> {
    /// This thread's value.
    #[inline]
    pub fn get_or_default(&self) -> &T {
        let Slot { bucket, index } = OWN.get();
        let value = self.buckets.get(bucket).and_then(|values| values.get()?.get(index));
        value.unwrap_or_else(|| self.make_own())
    }

    #[cold]
    #[inline(never)]
    fn make_own(&self) -> &T {
        let Slot { bucket, index } = Slot::own();
        let made = |bucket: usize| {
            let defaults = || (0..FIRST_BUCKET << bucket).map(|_| T::default()).collect();
            self.buckets[bucket].get_or_init(defaults)
        };
        (0..bucket).for_each(|earlier| _ = made(earlier));
        &made(bucket)[index]
    }

    /// All threads' values, and some default ones that no thread has used.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.buckets.iter().map_while(OnceLock::get).flatten()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    #[test]
    fn each_number_has_a_slot_of_its_own() {
        for number in (0..1000).chain([MAX_THREADS - 1]) {
            let slot = Slot::of(number);
            assert!(slot.bucket < BUCKETS && slot.index < FIRST_BUCKET << slot.bucket);
            assert_eq!(slot.number(), number);
        }
    }

    #[test]
    fn living_threads_share_no_value_and_those_that_end_pass_theirs_on() {
        const THREADS: usize = 70;
        static COUNTS: std::sync::LazyLock<PerThread<AtomicU64>> =
            std::sync::LazyLock::new(PerThread::default);
        struct CountsAtExit;
        impl Drop for CountsAtExit {
            fn drop(&mut self) {
                COUNTS.get_or_default().fetch_add(1, Relaxed);
            }
        }
        thread_local!(static AT_EXIT: CountsAtExit = const { CountsAtExit });

        let all_alive = Barrier::new(THREADS);
        let count = || {
            AT_EXIT.with(|_| COUNTS.get_or_default().fetch_add(1, Relaxed));
            all_alive.wait();
        };
        for round in 1..=3 {
            thread::scope(|scope| {
                let threads = [(); THREADS].map(|()| scope.spawn(count));
                threads.into_iter().for_each(|thread| thread.join().unwrap());
            });
            let used = COUNTS.iter().map(|count| count.load(Relaxed)).filter(|&count| count > 0);
            assert_eq!(used.collect::<Vec<_>>(), [2 * round; THREADS]);
        }
    }
}
