//! Values of any type that serde knows, in the postcard format.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Encode, Encoding, Position, Problem};

/// The encoding of values of type `T` through serde, with the feature `serde`.
///
/// The format is [postcard](https://docs.rs/postcard): compact, stable, and without field names. So
/// stored values do not fit a struct that has gained a field; put versions of it in an enum.
///
/// ```
/// use tercet::typed::Serde;
///
/// #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
/// struct User {
///     name: String,
///     born: u16,
/// }
///
/// # let dir = tempfile::tempdir()?;
/// # let db = tercet::Database::open(dir.path())?;
/// let users = db.table("users", tercet::Index::BTree)?.typed::<u64, Serde<User>>();
/// let ada = User { name: "Ada".into(), born: 1815 };
/// users.put(&1, &ada)?;
/// assert_eq!(users.get(&1)?, Some(ada));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Serde<T>(PhantomData<T>);

impl<T: DeserializeOwned> Encoding for Serde<T> {
    type Item = T;

    fn decode(bytes: &mut &[u8], _: Position) -> Result<T, Problem> {
        let (item, rest) = postcard::take_from_bytes(bytes)?;
        *bytes = rest;
        Ok(item)
    }
}

impl<T: Serialize + DeserializeOwned> Encode<T> for Serde<T> {
    fn encode(item: &T, _: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
        Ok(postcard::to_io(item, out).map(drop)?)
    }
}
