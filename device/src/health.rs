//! Makes a failed sync stick. Linux may drop the pages that it could not write and let the next
//! sync succeed, so after one failure nothing more may be promised about a file.

use std::io;
use std::sync::OnceLock;

use parking_lot::RwLock;

use crate::error::in_words;

/// That of one open file.
#[derive(Debug, Default)]
pub(crate) struct Health {
    failure: OnceLock<(io::ErrorKind, String)>,
    /// Held shared during each sync.
    syncing: RwLock<()>,
}

impl Health {
    /// Fails if a sync has ever failed.
    pub(crate) fn check(&self) -> io::Result<()> {
        match self.failure.get() {
            None => Ok(()),
            Some((kind, cause)) => {
                Err(io::Error::new(*kind, format!("an earlier sync failed ({cause})")))
            }
        }
    }

    /// Runs `sync`, and remembers its failure.
    pub(crate) fn sync(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        {
            let _syncing = self.syncing.read();
            self.check()?;
            sync().inspect_err(|error| {
                self.failure.get_or_init(|| (error.kind(), in_words(error)));
            })?;
        }
        // The kernel tells only one of several overlapping syncs, so hear the others out.
        drop(self.syncing.write());
        self.check()
    }
}
