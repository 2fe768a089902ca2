//! Values through serde in postcard, a compact format without names.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fingerprint::fingerprint;
use super::{Encode, Encoding, Position, Problem};

/// The encoding of values of type `T` through serde, with the feature `serde`.
///
/// The format is [postcard](https://docs.rs/postcard): compact, stable, and without field names. So
/// stored values do not fit a struct that has gained a field; put versions of it in an enum.
///
/// A write reads its bytes back, and fails with [`Error::Encoding`](crate::Error::Encoding) unless they
/// give a value that shows the same to serde. So it refuses `serde_json::Value`, tagged and untagged
/// enums, `flatten`, a field that `skip_serializing_if` leaves out, and a variant that follows a skipped
/// one. [`Cbor`](super::Cbor) takes all of those. A field with `#[serde(skip)]` comes back as its default.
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
    fn encode(item: &T, position: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
        let fingerprint = |item| fingerprint::<T>(item, usize::MAX);
        let refusal = |problem| format!("{problem}; tercet::typed::Cbor takes more types");
        let start = out.len();
        let outcome = postcard::to_io(item, &mut *out).map(drop);
        // Postcard drops the message of a value that refuses to be written, and this gives it.
        let written = fingerprint(item)?;
        outcome.map_err(|error| refusal(format!("postcard cannot write it ({error})")))?;

        let mut bytes = &out[start..];
        let copy = Self::decode(&mut bytes, position)
            .map_err(|error| refusal(format!("postcard could not read it back ({error})")))?;
        // A value that never shows the same twice, such as one that is encrypted, cannot be compared.
        if bytes.is_empty() && (fingerprint(&copy)? == written || fingerprint(item)? != written) {
            Ok(())
        } else {
            Err(refusal("it would be read back as another value".into()).into())
        }
    }
}
