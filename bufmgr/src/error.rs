//! What can go wrong below the engine, and how an optimistic operation starts over.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use crate::Backoff;

/// The result of a call that can fail.
pub type Result<T> = std::result::Result<T, Error>;

/// The result of one try at an optimistic operation; see [`retry`].
pub type Attempt<T> = std::result::Result<T, Interrupt>;

/// A failure of the buffer manager or of an access method.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The operating system refused a call.
    #[error(transparent)]
    Io(#[from] tercet_device::Error),
    /// Stored bytes are not what was written.
    #[error("{path:?} is damaged: {problem}")]
    Damaged {
        /// The file, or the database directory when the file is not known.
        path: PathBuf,
        /// The place and what is wrong with it.
        problem: String,
    },
    /// A file or directory is not this database's.
    #[error("{path:?} {problem}")]
    Foreign {
        /// The file or directory.
        path: PathBuf,
        /// Whose it is instead, and the remedy.
        problem: String,
    },
    /// A file was written in a format that this version cannot read.
    #[error("{path:?} has format version {found}, which needs a newer Tercet")]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// The version in its header.
        found: u32,
    },
    /// Another open database holds the file or directory.
    #[error("{0:?} is in use by another open database")]
    Locked(PathBuf),
    /// An option cannot work; the text names it and the remedy.
    #[error("{0}")]
    InvalidOption(String),
    /// A fixed resource has run out; the text names it.
    #[error("{0}")]
    Exhausted(&'static str),
    /// An earlier failure left changes half done, so no more are accepted.
    #[error("writing has stopped until the database is reopened, after: {0}")]
    Stopped(Box<Error>),
    /// A thread panicked where it may have left a change half done.
    #[error("a thread panicked in the middle of a change")]
    Panicked,
}

impl Error {
    /// Damage in `path`; `problem` names the place and what is wrong.
    pub fn damaged(path: &Path, problem: impl Into<String>) -> Self {
        Self::Damaged { path: path.to_owned(), problem: problem.into() }
    }

    /// Whether a file could not grow.
    pub fn is_no_space(&self) -> bool {
        matches!(self, Self::Io(error) if error.is_no_space())
    }

    /// `path` is not ours; `problem` continues a sentence that starts with the path.
    pub(crate) fn foreign(path: &Path, problem: impl Into<String>) -> Self {
        Self::Foreign { path: path.to_owned(), problem: problem.into() }
    }
}

pub(crate) fn no_memory(error: std::io::Error) -> Error {
    Error::InvalidOption(format!(
        "cannot reserve memory for the DRAM budget ({error}): give a smaller one"
    ))
}

/// Emits a `tracing` event from a call that may be made while its thread exits. A subscriber may
/// panic then, because its own thread-locals are gone, and that would abort the process.
pub fn report(event: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(event));
}

/// Why an optimistic operation did not finish.
#[derive(Debug)]
pub enum Interrupt {
    /// A page changed or moved under the operation, which must start over.
    Restart,
    /// The operation cannot succeed.
    Failed(Box<Error>),
}

impl From<Error> for Interrupt {
    #[cold]
    fn from(error: Error) -> Self {
        Self::Failed(Box::new(error))
    }
}

/// Runs `attempt` until it ends with something other than [`Interrupt::Restart`].
///
/// # Errors
/// The error that an attempt failed with.
#[inline]
pub fn retry<T>(mut attempt: impl FnMut() -> Attempt<T>) -> Result<T> {
    let mut backoff = Backoff::default();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(Interrupt::Restart) => backoff.wait(),
            Err(Interrupt::Failed(error)) => return Err(*error),
        }
    }
}
