//! From single measurements to medians, ratios and verdicts, and the forms in which they are shown.

mod raw;
mod summary;
mod text;

pub use raw::RawFiles;
pub use text::{Markdown, Progress};

use crate::engines::Engine;
use crate::job::Outcome;

/// One engine's turn on one row.
pub struct Sample {
    pub row: &'static str,
    pub engine: Engine,
    /// From 1.
    pub round: u32,
    pub outcome: Result<Outcome, String>,
}
