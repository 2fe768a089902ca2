//! Tables of integers, strings and tuples, over the byte interface.
//!
//! Keys are encoded so that they sort as Rust sorts them. Values can be of the same types or, with the
//! feature `serde`, of types that serde knows, through `Serde` or `Cbor`. The types are the handle's and
//! are not stored: bytes that do not fit them give [`Error::Encoding`].
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let db = tercet::Database::open(dir.path())?;
//! let readings = db.table("readings", tercet::Index::BTree)?.typed::<(String, i64), u32>();
//! readings.put(&("attic", 20), &7)?;
//! readings.put(&("attic", -5), &3)?;
//! db.transact(|tx| {
//!     let last = readings.get_in(tx, &("attic", 20))?.unwrap_or(0);
//!     readings.put_in(tx, &("cellar", 0), &(last + 1))
//! })?;
//!
//! let attic = readings.prefix(&("attic",)).map(|row| row.map(|((_, time), _)| time));
//! assert_eq!(attic.collect::<Result<Vec<_>, _>>()?, [-5, 20]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "serde")]
mod cbor;
mod encoding;
#[cfg(feature = "serde")]
mod fingerprint;
#[cfg(feature = "serde")]
mod serde;
mod table;

#[cfg(feature = "serde")]
pub use self::cbor::Cbor;
pub use self::encoding::{Encode, Encoding, Key, Position, Prefix, Problem};
#[cfg(feature = "serde")]
pub use self::serde::Serde;
pub use self::table::{Reader, TypedIter, TypedTable};
#[cfg(doc)]
use crate::Error;
