//! Properties as text: where they come from, and which setting of a name wins.
//!
//! The command line beats files, and files beat defaults, in whatever order they are added. Among
//! equals the last wins. Names are kept in lower case, names and values without blanks around them.

mod builtin;
mod syntax;
pub(crate) mod text;

use std::collections::BTreeMap;
use std::path::Path;

use tercet_text::{Quoted, trim};

use crate::{Error, Origin, Warning};

/// Named settings from defaults, workload files and the command line.
#[derive(Clone, Debug, Default)]
pub struct Properties {
    settings: BTreeMap<String, Setting>,
    warnings: Vec<Warning>,
}

#[derive(Clone, Debug)]
pub(crate) struct Setting {
    /// The name in the letter case that it came in.
    pub written: String,
    pub value: String,
    pub origin: Origin,
}

impl Origin {
    fn precedence(&self) -> u8 {
        match self {
            Self::Default => 0,
            Self::BuiltIn(_) | Self::File { .. } => 1,
            Self::CommandLine => 2,
        }
    }
}

impl Properties {
    /// No properties, which leaves each at YCSB's default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets a property underneath all files and arguments.
    pub fn set_default(&mut self, name: &str, value: &str) {
        self.insert(name, value, Origin::Default);
    }

    /// Sets a property above all files, as `-p` and `-threads` do.
    pub fn set(&mut self, name: &str, value: &str) {
        self.insert(name, value, Origin::CommandLine);
    }

    /// Takes the argument of `-p`: a name and a value, split at the first `=`.
    ///
    /// # Errors
    /// [`Error::Syntax`] if the `=` or the name is missing.
    pub fn set_pair(&mut self, pair: &str) -> Result<(), Error> {
        let split = pair.split_once('=').filter(|(name, _)| !trim(name).is_empty());
        let (name, value) = split.ok_or_else(|| Error::Syntax {
            origin: Origin::CommandLine,
            cause: format!("expected NAME=VALUE, found {}", Quoted(pair)),
        })?;
        self.set(name, value);
        Ok(())
    }

    /// Takes the argument of `-P`: the path of a file or, where there is no such file, one of the
    /// built-in workloads `a` to `f` (also spelt `workloada` to `workloadf`).
    ///
    /// # Errors
    /// [`Error::File`] if the file cannot be read, and those of [`add_bytes`](Self::add_bytes).
    pub fn add_workload(&mut self, workload: impl AsRef<Path>) -> Result<(), Error> {
        let path = workload.as_ref();
        let name = path.to_string_lossy();
        match builtin::find(&name) {
            Some((letter, settings)) if !path.is_file() => {
                settings
                    .for_each(|(name, value)| self.insert(name, value, Origin::BuiltIn(letter)));
                Ok(())
            }
            _ if matches!(path.try_exists(), Ok(false)) => Err(Error::File {
                file: name.to_string(),
                cause: "no such file; the built-in workloads are a to f".into(),
            }),
            _ => self.add_bytes(&name, &text::read(path)?),
        }
    }

    /// Adds the contents of a `.properties` file, which messages call `file`.
    ///
    /// # Errors
    /// [`Error::File`] if the bytes are not text or exceed 1 MiB; [`Error::Syntax`] for a malformed
    /// escape or a line of more than 64 KiB. Nothing is added then.
    pub fn add_bytes(&mut self, file: &str, bytes: &[u8]) -> Result<(), Error> {
        let origin = |line| Origin::File { name: file.to_owned(), line };
        let pairs = syntax::parse(&text::decode(file, bytes)?)
            .map_err(|(line, cause)| Error::Syntax { origin: origin(line), cause })?;
        if pairs.is_empty() {
            let message = "the file sets no property".into();
            self.warnings.push(Warning { origin: origin(1), message });
        }
        pairs.iter().for_each(|pair| self.insert(&pair.name, &pair.value, origin(pair.line)));
        Ok(())
    }

    /// The value that wins for `name`, if it is set.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.settings.get(&name.to_ascii_lowercase()).map(|setting| setting.value.as_str())
    }

    pub(crate) fn settings(&self) -> &BTreeMap<String, Setting> {
        &self.settings
    }

    pub(crate) fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    fn insert(&mut self, name: &str, value: &str, origin: Origin) {
        let (written, value) = (trim(name).to_owned(), trim(value).to_owned());
        let name = written.to_ascii_lowercase();
        let old = self.settings.get(&name);
        if old.is_none_or(|old| old.origin.precedence() <= origin.precedence()) {
            self.settings.insert(name, Setting { written, value, origin });
        }
    }
}
