//! Choosing the size of the pieces in which the kernel caches the log.
//!
//! Linux caches a file in *folios*, and writes a changed folio back whole. With read-ahead they grow
//! to megabytes, which makes filling the log several times cheaper, and a sync of one small commit a
//! hundred times larger. So the log reads ahead only while much is written between syncs.

/// A sync after fewer bytes than this is small.
const SMALL_SYNC: u64 = 256 << 10;

/// Read-ahead begins after so many bytes without a small sync. Ending it empties the cache, so a
/// short burst must not begin it.
const BURST: u64 = 8 << 20;

/// Follows the bytes that writers take and the syncs between them. At first there is no read-ahead.
#[derive(Default)]
pub(super) struct FolioPolicy {
    since_sync: u64,
    since_small_sync: u64,
    /// False at first, since recovery or another program may have filled the cache.
    are_all_small: bool,
}

impl FolioPolicy {
    /// Notes that `bytes` were taken, and tells whether read-ahead is to begin.
    pub(super) fn note_taken(&mut self, bytes: usize) -> bool {
        let before = self.since_small_sync;
        self.since_sync += bytes as u64;
        self.since_small_sync += bytes as u64;
        let begins = before < BURST && self.since_small_sync >= BURST;
        self.are_all_small &= !begins;
        begins
    }

    /// Notes a sync, and tells whether read-ahead is to end with it, and the cache to be emptied.
    pub(super) fn note_sync(&mut self) -> bool {
        if std::mem::take(&mut self.since_sync) >= SMALL_SYNC {
            return false;
        }
        self.since_small_sync = 0;
        !std::mem::replace(&mut self.are_all_small, true)
    }
}
