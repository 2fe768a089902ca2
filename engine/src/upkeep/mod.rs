//! Work on a whole database: the background threads, backups, compaction and checks.

pub(crate) mod background;
mod backup;
pub(crate) mod check;
mod compact;
mod files;

pub(crate) use self::backup::back_up;
pub(crate) use self::compact::Compaction;
pub(crate) use self::files::Files;
