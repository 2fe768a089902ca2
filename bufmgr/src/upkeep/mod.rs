//! Work on the whole store that a user asks for: backing it up, checking it, and shrinking it.

pub(crate) mod backup;
pub(crate) mod check;
pub(crate) mod shrink;
