//! The stand-in for processors whose cache flushes we do not know. It orders stores, which is all
//! that `emulated` promises.

use std::sync::atomic::{Ordering, fence};

use crate::Region;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Instructions;

impl Instructions {
    pub(crate) const DURABLE: bool = false;

    pub(crate) fn detect(_caches_persist: bool) -> Self {
        Self
    }

    #[inline]
    pub(crate) fn flush(self, _bytes: Region<'_>) {}

    #[inline]
    pub(crate) fn stream(self, target: Region<'_>, source: Region<'_>) {
        target.copy_from(source);
    }

    #[inline]
    pub(crate) fn fence(self) {
        fence(Ordering::SeqCst);
    }
}
