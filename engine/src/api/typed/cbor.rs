//! Values through serde in CBOR, a format that describes itself.

use std::marker::PhantomData;

use ciborium::de;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fingerprint::fingerprint;
use super::{Encode, Encoding, Position, Problem};

/// CBOR's tag 55799, which only says that CBOR follows. It keeps other bytes from being misread.
const MAGIC: [u8; 3] = [0xd9, 0xd9, 0xf7];

/// The depth to which `ciborium` reads. Writing no deeper also bounds the stack that it takes.
const MAX_DEPTH: usize = 256;

/// The reader's buffer must have room for more than a character.
const MIN_BUFFER: usize = 16;

/// The encoding of values of type `T` through serde as [CBOR](https://www.rfc-editor.org/rfc/rfc8949),
/// with the feature `serde`.
///
/// It stores the names of fields and variants, so it is longer than [`Serde`](super::Serde). In return
/// it takes `serde_json::Value`, tagged and untagged enums, `flatten` and `skip_serializing_if`, and a
/// struct can gain fields that have a default. Neither encoding reads the other's bytes.
///
/// A write reads its bytes back, and fails with [`Error::Encoding`](crate::Error::Encoding) unless they
/// give an equal value. So it refuses:
///
/// - `Some(None)`, `Some(())` and `Some(Value::Null)`, which CBOR cannot tell from `None`;
/// - an untagged variant that an earlier one would be taken for;
/// - a skipped field that is not at its default, unless `==` ignores it;
/// - a 128-bit integer inside a flattened struct or an untagged or internally tagged enum, which serde
///   cannot read;
/// - more than 256 levels of nesting.
///
/// NaN is stored. A value that holds one is not equal to itself, and is compared only by what it shows to
/// serde, which leaves out skipped fields and which untagged variant it is.
///
/// ```
/// use tercet::typed::Cbor;
///
/// #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
/// #[serde(tag = "kind")]
/// enum Event {
///     Login { user: String },
///     Other { details: serde_json::Value },
/// }
///
/// # let dir = tempfile::tempdir()?;
/// # let db = tercet::Database::open(dir.path())?;
/// let events = db.table("events", tercet::Index::BTree)?.typed::<u64, Cbor<Event>>();
/// let event = Event::Other { details: serde_json::json!({"tries": [1, 2]}) };
/// events.put(&1, &event)?;
/// assert_eq!(events.get(&1)?, Some(event));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Cbor<T>(PhantomData<T>);

impl<T: DeserializeOwned> Encoding for Cbor<T> {
    type Item = T;

    fn decode(bytes: &mut &[u8], _: Position) -> Result<T, Problem> {
        *bytes = bytes.strip_prefix(&MAGIC).ok_or("it was not written as Cbor")?;
        // Some strings must fit this buffer whole.
        let mut buffer = vec![0; bytes.len().max(MIN_BUFFER)];
        de::from_reader_with_buffer(bytes, &mut buffer).map_err(|error| match error {
            de::Error::Io(_) => "it ends too early".into(),
            de::Error::Syntax(at) => {
                format!("its CBOR is malformed at byte {}", MAGIC.len() + at).into()
            }
            de::Error::Semantic(_, problem) => problem.into(),
            de::Error::RecursionLimitExceeded => "it is nested too deeply".into(),
        })
    }
}

impl<T: Serialize + DeserializeOwned + PartialEq> Encode<T> for Cbor<T> {
    fn encode(item: &T, position: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
        // This comes first, as it alone limits the depth.
        let written = fingerprint(item, MAX_DEPTH)?;
        let start = out.len();
        out.extend(MAGIC);
        ciborium::into_writer(item, &mut *out)?;

        let mut bytes = &out[start..];
        let copy = Self::decode(&mut bytes, position)
            .map_err(|problem| format!("it could not be read back: {problem}"))?;
        #[expect(clippy::eq_op, reason = "a value that holds NaN is not equal to itself")]
        let is_same = match item == item {
            true => copy == *item,
            false => fingerprint(&copy, MAX_DEPTH)? == written,
        };
        match is_same && bytes.is_empty() {
            true => Ok(()),
            false => Err("it would be read back as another value".into()),
        }
    }
}
