//! Sending a table's writes to its copy too, while it is compacted.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tercet_device::sync::{AtomicBool, RwLock, RwLockWriteGuard};

use super::TableVersion;

/// The copy that a table's writes also go to.
#[derive(Default)]
pub(crate) struct Mirror {
    /// Spares writers the lock. It is set only while no step is under way.
    is_on: AtomicBool,
    /// Shared by each commit, so that none falls between the reading of a batch and its copying.
    copy: RwLock<Option<Arc<TableVersion>>>,
}

impl Mirror {
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// The copy, if there still is one. No rows are copied to it while this is held.
    #[cold]
    pub(crate) fn copy(&self) -> impl Deref<Target = Option<Arc<TableVersion>>> {
        self.copy.read()
    }

    /// Keeps commits to the table waiting, until the guard is dropped.
    pub(crate) fn hold_writers(&self) -> RwLockWriteGuard<'_, Option<Arc<TableVersion>>> {
        self.copy.write()
    }

    pub(crate) fn start(&self, copy: &Arc<TableVersion>) -> Mirroring<'_> {
        *self.copy.write() = Some(Arc::clone(copy));
        self.is_on.store(true, Relaxed);
        Mirroring(self)
    }
}

/// Dropping this ends the mirroring.
pub(crate) struct Mirroring<'a>(&'a Mirror);

impl Drop for Mirroring<'_> {
    fn drop(&mut self) {
        self.0.is_on.store(false, Relaxed);
        *self.0.copy.write() = None;
    }
}
