//! The levels of durability.

/// What a commit has survived once its call returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// Any crash. It costs one barrier on persistent memory, and else a share in an `fdatasync`.
    #[default]
    Sync,
    /// A crash of the process. A power loss takes the last commits, those of at most one
    /// [flush interval](crate::Builder::flush_interval). It costs no system call.
    Buffered,
    /// Nothing, until the next [checkpoint](crate::Database::checkpoint) or logged commit. For imports.
    Unlogged,
}

impl Durability {
    pub(crate) fn or_stronger(self, other: Self) -> Self {
        if self == Self::Unlogged || other == Self::Sync { other } else { self }
    }
}
