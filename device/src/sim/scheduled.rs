//! The twins of [`sync`](crate::sync): outside [`explore`](super::explore) they act as the real ones,
//! and inside it each use is a point where another thread may run.

use std::ops::Deref;
use std::sync::atomic;

use parking_lot::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};
use zerocopy::FromZeros;

pub use super::explore::yield_to_scheduler;
use super::explore::{MAX_THREADS, current_thread, maybe_switch};

macro_rules! atomics {
    ($($name:ident($value:ty)),*) => {$(
        /// The standard atomic of this name, behind a point where threads may switch.
        #[derive(Debug, Default, FromZeros)]
        #[repr(transparent)]
        pub struct $name(atomic::$name);

        impl $name {
            /// One that holds `value`.
            pub const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }
        }

        impl Deref for $name {
            type Target = atomic::$name;

            #[inline]
            fn deref(&self) -> &atomic::$name {
                maybe_switch();
                &self.0
            }
        }
    )*};
}

atomics!(
    AtomicBool(bool),
    AtomicU8(u8),
    AtomicU16(u16),
    AtomicU32(u32),
    AtomicU64(u64),
    AtomicUsize(usize)
);

/// Explored threads share one real thread, which must never block.
#[inline]
fn acquire<G>(try_lock: impl Fn() -> Option<G>, lock: impl FnOnce() -> G) -> G {
    maybe_switch();
    loop {
        match try_lock() {
            Some(guard) => return guard,
            None if yield_to_scheduler() => {}
            None => return lock(),
        }
    }
}

/// A mutex at which threads may switch.
#[derive(Debug, Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    /// One that guards `value`.
    pub const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    /// Locks it.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        acquire(|| self.0.try_lock(), || self.0.lock())
    }

    /// Locks it, unless another thread has.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        maybe_switch();
        self.0.try_lock()
    }

    /// The value, for a caller that needs no lock.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

/// A condition variable on which an explored thread does not sleep, but lets others run.
#[derive(Debug, Default)]
pub struct Condvar(parking_lot::Condvar);

impl Condvar {
    /// One on which nobody waits.
    pub const fn new() -> Self {
        Self(parking_lot::Condvar::new())
    }

    /// Waits, with the mutex unlocked, for as long as `condition` holds.
    pub fn wait_while<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: impl FnMut(&mut T) -> bool,
    ) {
        let mutex = MutexGuard::mutex(guard);
        // Locking it again must not block.
        let yield_until_free = || {
            let is_explored = yield_to_scheduler();
            while mutex.is_locked() && yield_to_scheduler() {}
            is_explored
        };
        while condition(guard) {
            if !MutexGuard::unlocked(guard, yield_until_free) {
                return self.0.wait_while(guard, condition);
            }
        }
    }

    /// Wakes one that waits.
    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    /// Wakes all that wait.
    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}

/// A reader-writer lock at which threads may switch.
#[derive(Debug, Default)]
pub struct RwLock<T>(parking_lot::RwLock<T>);

impl<T> RwLock<T> {
    /// One that guards `value`.
    pub const fn new(value: T) -> Self {
        Self(parking_lot::RwLock::new(value))
    }

    /// Locks it for reading.
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        acquire(|| self.0.try_read(), || self.0.read())
    }

    /// Locks it for writing.
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        acquire(|| self.0.try_write(), || self.0.write())
    }
}

/// A value for each thread, real or explored.
#[derive(Default)]
pub struct ThreadLocal<T: Default + Send + Sync> {
    real: crate::PerThread<T>,
    explored: [T; MAX_THREADS],
}

impl<T: Default + Send + Sync> ThreadLocal<T> {
    /// This thread's value.
    #[inline]
    pub fn get_or_default(&self) -> &T {
        current_thread().map_or_else(|| self.real.get_or_default(), |thread| &self.explored[thread])
    }

    /// All threads' values.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.real.iter().chain(&self.explored)
    }
}
