//! The stop: once a failure has left a change half done, nothing more may be written.
//!
//! The first cause is kept, and only reopening the database clears it. Reads go on.

use std::sync::OnceLock;

use crate::{Error, Result};

#[derive(Default)]
pub(crate) struct Stop(OnceLock<Error>);

impl Stop {
    #[cold]
    pub(crate) fn set(&self, cause: &Error) {
        if self.0.set(cause.clone()).is_ok() {
            crate::report(|| tracing::error!(%cause, "writing has stopped"));
        }
    }

    pub(crate) fn set_on_error<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| self.set(error))
    }

    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        self.0.get().map_or(Ok(()), |cause| Err(Error::Stopped(Box::new(cause.clone()))))
    }
}
