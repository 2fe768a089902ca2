//! The atomics and locks that the engine's threads meet on.
//!
//! These are the usual ones. With the feature `sim` they are wrapped, so that `sim::explore` can
//! switch threads at each use, in the very code that is shipped.

pub use std::sync::atomic::{Ordering, fence};

pub use parking_lot::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

#[cfg(not(feature = "sim"))]
pub use self::real::*;
#[cfg(feature = "sim")]
pub use crate::sim::scheduled::*;

#[cfg(not(feature = "sim"))]
mod real {
    pub use std::sync::atomic::{
        AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize,
    };

    pub use parking_lot::{Condvar, Mutex, RwLock};

    pub use crate::PerThread as ThreadLocal;

    /// Lets another thread run if a test is choosing the schedule, and tells whether one is.
    #[inline]
    pub fn yield_to_scheduler() -> bool {
        false
    }
}
