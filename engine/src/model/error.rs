//! The one error type.

use std::io;
use std::path::PathBuf;

use tercet_bufmgr::Error as Below;

use crate::{Index, Limit};

/// The result of a call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a key or a value cannot be encoded or decoded.
pub type Problem = Box<dyn std::error::Error + Send + Sync>;

/// Everything that can go wrong. Each message is one line, and names the cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused a call. A full disk is [`io::ErrorKind::StorageFull`].
    #[error(transparent)]
    Io(io::Error),
    /// Stored bytes are not what was written.
    #[error("{path:?} is damaged: {problem}")]
    #[non_exhaustive]
    Damaged {
        /// The file, or the database directory when the file is not known.
        path: PathBuf,
        /// The place and what is wrong with it.
        problem: String,
    },
    /// A file or directory is not this database's, or not of the same moment as the others.
    #[error("{path:?} {problem}")]
    #[non_exhaustive]
    Foreign {
        /// The file or directory.
        path: PathBuf,
        /// What it is instead, and the remedy.
        problem: String,
    },
    /// The directory is absent or empty, and the options say not to create a database.
    #[error("{0:?} holds no Tercet database")]
    NoDatabase(PathBuf),
    /// A file was written by a later version of Tercet.
    #[error("{path:?} has format version {found}, which needs a newer Tercet")]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its format version.
        found: u32,
    },
    /// Another open database, in this process or another, holds the directory or the PMem file.
    #[error("{0:?} is in use by another open database; close that first")]
    Locked(PathBuf),
    /// An option or an argument cannot work; the text says why.
    #[error("{0}")]
    Invalid(String),
    /// The call would cross a limit, and has changed nothing.
    #[error("{size} is past the limit of {max} {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// Which limit.
        limit: Limit,
        /// What the call needed.
        size: usize,
        /// The most that is allowed.
        max: usize,
    },
    /// The table's index cannot do this.
    #[error("{reason} (the table's index is {index})")]
    #[non_exhaustive]
    Unsupported {
        /// The table's index.
        index: Index,
        /// What it lacks.
        reason: String,
    },
    /// The table does not exist, or has been dropped.
    #[error("there is no table {0:?}")]
    NoSuchTable(String),
    /// The table exists with another index than the one asked for.
    #[error("table {table:?} is a {actual} table, not a {wanted} table")]
    #[non_exhaustive]
    WrongIndex {
        /// The table's name.
        table: String,
        /// Its index.
        actual: Index,
        /// The index asked for.
        wanted: Index,
    },
    /// A [bulk load](crate::BulkLoad) has found rows in its table.
    #[error("table {0:?} has rows, and a bulk load needs an empty table")]
    NotEmpty(String),
    /// A key of a [bulk load](crate::BulkLoad) is not greater than the one before.
    #[error(
        "the key of row {row} of a bulk load is not greater than the one before; sort the rows by key"
    )]
    #[non_exhaustive]
    OutOfOrder {
        /// The row's number, from 1.
        row: u64,
    },
    /// A patch reaches past the end of the value, which is unchanged.
    #[error("a patch that ends at byte {end} does not fit a value of {value_len} bytes")]
    #[non_exhaustive]
    PatchPastEnd {
        /// Where the patch ends.
        end: usize,
        /// The value's length.
        value_len: usize,
    },
    /// A key or a value does not fit the type of a [typed](crate::typed) table.
    #[error("table {table:?} has a key or value that is no {type_name}: {problem}")]
    #[non_exhaustive]
    Encoding {
        /// The table's name.
        table: String,
        /// The type, as the compiler names it.
        type_name: &'static str,
        /// What does not fit.
        problem: Problem,
    },
    /// Something that the transaction read has changed since. It has had no effect, and can be run
    /// again.
    #[error("another commit changed what the transaction had read; run it again")]
    Conflict,
    /// So much has changed since a snapshot, transaction or iterator began that its view was given up.
    #[error(
        "the snapshot is too old: the versions it needs are past the limit of {max} {}",
        Limit::History
    )]
    #[non_exhaustive]
    SnapshotTooOld {
        /// The limit, in bytes.
        max: usize,
    },
    /// A resource of fixed size has run out; the text names it.
    #[error("{0}")]
    Exhausted(String),
    /// This failure has stopped all writes. Reads go on, and reopening recovers. A commit that was under
    /// way when it happened is in doubt: it is there afterwards whole or not at all. After any other
    /// error, a commit has not happened.
    #[error("writing has stopped until the database is reopened, after: {0}")]
    Stopped(Box<Error>),
    /// One of the engine's own threads, or a call on another thread, panicked.
    #[error("a thread panicked in the middle of a change")]
    Panicked,
    /// The database was opened [read-only](crate::Builder::read_only), and the call would change it.
    #[error("the database is open for reading only")]
    ReadOnly,
    /// The database has been [closed](crate::Database::close).
    #[error("the database is closed")]
    Closed,
    /// The handle was inherited through a `fork`, and only the parent can use it.
    #[error("the database was opened before a fork, and only the parent process can use it")]
    Forked,
}

impl Error {
    /// The system's error number, if a refused call is behind this error or has [stopped](Self::Stopped)
    /// writing. The [`io::Error`] in [`Io`](Self::Io) names the file, and so cannot have one itself.
    pub fn raw_os_error(&self) -> Option<i32> {
        match self {
            Self::Io(error) => {
                error.get_ref()?.downcast_ref::<tercet_device::Error>()?.raw_os_error()
            }
            Self::Stopped(cause) => cause.raw_os_error(),
            _ => None,
        }
    }

    /// Whether a file could not grow, and writing has not stopped.
    pub(crate) fn is_no_space(&self) -> bool {
        let Self::Io(error) = self else { return false };
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
        cause.is_some_and(tercet_device::Error::is_no_space)
    }

    /// The error of a call that has stopped writing, and that a reopen may find to have happened.
    #[cold]
    pub(crate) fn in_doubt(cause: impl Into<Self>) -> Self {
        match cause.into() {
            stopped @ Self::Stopped(_) => stopped,
            cause => Self::Stopped(Box::new(cause)),
        }
    }
}

/// What [`compare_and_swap`](crate::Table::compare_and_swap) found in place of the expected value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key's value is not the expected one")]
#[non_exhaustive]
pub struct Mismatch {
    /// The key's value; none if it is absent.
    pub current: Option<Vec<u8>>,
}

#[doc(hidden)]
impl From<Below> for Error {
    #[cold]
    fn from(error: Below) -> Self {
        match error {
            Below::Io(error) => Self::Io(io::Error::new(error.kind(), error)),
            Below::Damaged { path, problem } => Self::Damaged { path, problem },
            Below::Foreign { path, problem } => Self::Foreign { path, problem },
            Below::NewerFormat { path, found } => Self::NewerFormat { path, found },
            Below::Locked(path) => Self::Locked(path),
            Below::InvalidOption(text) => Self::Invalid(text),
            Below::Exhausted(text) => Self::Exhausted(text.into()),
            Below::Stopped(cause) => Self::Stopped(Box::new((*cause).into())),
            Below::Panicked => Self::Panicked,
        }
    }
}
