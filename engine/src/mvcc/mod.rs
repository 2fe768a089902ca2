//! Multi-version concurrency control: what lets a view read one moment while commits go on, and what
//! shows whether a transaction may commit.
//!
//! | module | its job |
//! |---|---|
//! | `stripes` | the locks that order the commits to a key |
//! | `history`, `past` | the open views, and the commits that they may ask about |
//! | `change_set`, `archive` | the values that commits replaced: by commit, and later by key |
//! | `read_set`, `write_set` | what one transaction has read and written |

mod archive;
mod change_set;
mod history;
mod past;
mod read_set;
mod stripes;
mod write_set;

pub(crate) use self::change_set::ChangeSet;
pub(crate) use self::history::{History, Publication, ReadView, Unpublished};
pub(crate) use self::past::Past;
pub(crate) use self::read_set::ReadSet;
pub(crate) use self::stripes::{Stripe, StripeGuard, StripeSet, Stripes};
pub(crate) use self::write_set::WriteSet;
