//! The crate's one error: what was tried, on which path, and why it failed, in one line.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

/// The result of an operation on a file.
pub type Result<T> = std::result::Result<T, Error>;

/// A failed operation on a file. It displays as one line, cause included:
/// `cannot write "/x/pages": No space left on device`.
#[derive(Clone, Debug)]
pub struct Error(Arc<Failure>);

#[derive(Debug)]
struct Failure {
    action: &'static str,
    path: PathBuf,
    source: io::Error,
}

impl Error {
    /// Makes an error that reads "cannot `action` `path`: `source`".
    pub fn new(action: &'static str, path: &Path, source: io::Error) -> Self {
        Self(Arc::new(Failure { action, path: path.to_owned(), source }))
    }

    /// The kind of the cause.
    pub fn kind(&self) -> io::ErrorKind {
        self.0.source.kind()
    }

    /// Whether a file could not grow: its disk is full, or it has met a quota or a limit on its size.
    pub fn is_no_space(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self.kind(), StorageFull | QuotaExceeded | FileTooLarge)
    }

    /// The system's number for the cause, if it has one.
    pub fn raw_os_error(&self) -> Option<i32> {
        self.0.source.raw_os_error()
    }

    /// The file or directory concerned.
    pub fn path(&self) -> &Path {
        &self.0.path
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Failure { action, path, source } = &*self.0;
        write!(f, "cannot {action} {path:?}: {}", in_words(source))
    }
}

impl std::error::Error for Error {}

/// The message of `error`, without the number that the standard library appends.
pub(crate) fn in_words(error: &io::Error) -> String {
    let mut text = error.to_string();
    if let Some(end) = text.rfind(" (os error ") {
        text.truncate(end);
    }
    text
}

/// Adds the action and the path to an I/O error.
pub(crate) trait Context<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| Error::new(action, path, source))
    }
}

pub(crate) fn errno(code: i32) -> io::Error {
    io::Error::from_raw_os_error(code)
}

pub(crate) fn end_of_file() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the file ends too early")
}

pub(crate) fn no_dax() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "it is not on a DAX file system")
}

pub(crate) fn not_backed() -> io::Error {
    io::Error::other("the file is too short, or its device is full or failing")
}
