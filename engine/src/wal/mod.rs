//! The write-ahead log: what makes a commit durable until a checkpoint holds it.
//!
//! | module | its job |
//! |---|---|
//! | `log` | appending records, and syncing them |
//! | `media`, `folios` | where the records lie, and how the kernel caches them |
//! | `spill` | the records that are too large for the log |
//! | `unlogged` | the commits that have no record |
//! | `watermark`, `replay` | finding the commits again after a crash |

mod folios;
mod log;
mod media;
mod replay;
mod spill;
mod unlogged;
mod watermark;

use std::ffi::OsStr;

pub(crate) use self::log::{Full, Log, Reservation, Sequence};
pub(crate) use self::media::{Media, Position};
pub(crate) use self::replay::Replay;
pub(crate) use self::spill::{Spill, Spills};
pub(crate) use self::unlogged::{Unlogged, Waiter};
pub(crate) use self::watermark::Watermark;

/// Where the commits since the last checkpoint are.
pub(crate) struct Wal {
    pub(crate) log: Log,
    pub(crate) spills: Spills,
    pub(crate) unlogged: Unlogged,
}

impl Wal {
    /// The bytes that recovery would replay from the last cut on.
    #[inline]
    pub(crate) fn used(&self) -> usize {
        self.log.used() + self.spills.used()
    }
}

/// Whether the log may have a file of this name, besides its two halves.
pub(crate) fn uses_name(name: &OsStr) -> bool {
    Spills::is_spill_name(name) || name == watermark::FILE_NAME
}
