//! Errors and warnings. Each displays as one line, with users' text escaped and cut short.

use std::fmt::{self, Display};
use std::io;

use tercet_text::{Printable, Quoted};

/// Why a workload cannot be read or started. A failed operation is no error: the report counts it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file cannot be read, is too large, or is not text.
    #[error("cannot read {}: {cause}", Printable(file))]
    #[non_exhaustive]
    File {
        /// The file's name.
        file: String,
        /// What is wrong with it.
        cause: String,
    },
    /// A line or an argument is malformed.
    #[error("{origin}: {cause}")]
    #[non_exhaustive]
    Syntax {
        /// Where it stands.
        origin: Origin,
        /// What is wrong with it.
        cause: String,
    },
    /// A property has a value that makes no sense, alone or beside the others.
    #[error("{origin}: {name}={}: {cause}", Quoted(value))]
    #[non_exhaustive]
    Property {
        /// Where the property was set.
        origin: Origin,
        /// The property.
        name: &'static str,
        /// Its value.
        value: String,
        /// What is wrong with it.
        cause: String,
    },
    /// The store cannot serve the workload.
    #[error("{} cannot serve this workload: {}", Printable(store), Printable(reason))]
    #[non_exhaustive]
    Unsupported {
        /// The store's name.
        store: String,
        /// What the workload needs and the store lacks.
        reason: String,
    },
    /// The store refused to open a client; holds the store's message.
    #[error("cannot open a client of the store: {}", Printable(.0))]
    Client(String),
    /// The operating system refused to start a thread.
    #[error("cannot start a thread: {0}; lower threadcount")]
    Thread(io::Error),
}

/// Where a property was set.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// Nowhere, or among the caller's defaults.
    Default,
    /// In the built-in workload of this letter.
    BuiltIn(char),
    /// In a file.
    #[non_exhaustive]
    File {
        /// The file's name.
        name: String,
        /// The line, counted from 1.
        line: usize,
    },
    /// By an argument such as `-p`.
    CommandLine,
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("defaults"),
            Self::BuiltIn(letter) => write!(f, "workload {letter}"),
            Self::File { name, line } => write!(f, "{}, line {line}", Printable(name)),
            Self::CommandLine => f.write_str("command line"),
        }
    }
}

/// Something that does not stop a workload, and that its user should hear about.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warning {
    /// What the warning is about.
    pub origin: Origin,
    /// The warning, safe to print.
    pub message: String,
}

impl Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.origin, self.message)
    }
}
