//! What the workload asks of a key-value store.
//!
//! Keys and values are bytes, and a store knows nothing of fields. Every call is atomic for each
//! key, and what it wrote is visible to all clients once it returns.

use std::fmt::Display;
use std::ops::RangeInclusive;

/// One table of a key-value store, shared by the threads of a phase.
pub trait Store: Sync {
    /// What the store's calls fail with.
    type Error: Display;

    /// What this store can serve.
    fn capabilities(&self) -> Capabilities;

    /// Opens a client, on the thread that uses it and before the clock starts.
    ///
    /// # Errors
    /// An error ends the phase before its first operation.
    fn client(&self) -> Result<impl Client<Error = Self::Error>, Self::Error>;
}

/// One thread's connection to a [`Store`].
///
/// An error from any call counts as a failed operation, and the phase goes on. An absent key is
/// not an error.
pub trait Client {
    /// What the calls fail with.
    type Error: Display;

    /// Lends `part` of the value of `key` to `found`. Returns whether the key exists.
    fn read(
        &mut self,
        key: &[u8],
        part: Part,
        found: impl FnMut(&[u8]),
    ) -> Result<bool, Self::Error>;

    /// Stores `value` under `key`, whether or not the key exists.
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), Self::Error>;

    /// Overwrites the bytes at `offset` of an existing value. Returns whether the key exists.
    /// Bytes that reach past the value's end are an error.
    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool, Self::Error>;

    /// Lets `change` edit a copy of an existing value and stores the result, atomically. Returns
    /// whether the key exists. After a conflict, `change` may be called again on a fresh copy.
    fn modify(&mut self, key: &[u8], change: impl FnMut(&mut Vec<u8>))
    -> Result<bool, Self::Error>;

    /// Removes `key`, if it exists.
    fn delete(&mut self, key: &[u8]) -> Result<(), Self::Error>;

    /// Lends the key and value of up to `limit` rows to `row`, in key order, starting at the first
    /// key not below `from`. Never called on a store [without scans](Capabilities::without_scans).
    fn scan(
        &mut self,
        from: &[u8],
        limit: usize,
        row: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), Self::Error>;

    /// Calls `found`, in any order, with the index and the bytes of each of `gets` that exists.
    /// An error fails the whole batch.
    fn read_many(
        &mut self,
        gets: &[Get],
        mut found: impl FnMut(usize, &[u8]),
    ) -> Result<(), Self::Error> {
        for (index, get) in gets.iter().enumerate() {
            self.read(&get.key, get.part, |bytes| found(index, bytes))?;
        }
        Ok(())
    }

    /// Stores all of `puts`, among which a key may repeat. An error fails the whole batch.
    fn put_many(&mut self, puts: &[Put]) -> Result<(), Self::Error> {
        puts.iter().try_for_each(|put| self.put(&put.key, &put.value))
    }
}

/// The bytes of a value that a read asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    /// All of them.
    #[default]
    Whole,
    /// A range, which is cut short where the value ends.
    Range {
        /// The first byte.
        offset: usize,
        /// How many bytes.
        len: usize,
    },
}

impl Part {
    /// This part of `value`, for stores that always fetch whole values.
    #[inline]
    pub fn of(self, value: &[u8]) -> &[u8] {
        match self {
            Self::Whole => value,
            Self::Range { offset, len } => {
                let rest = value.get(offset..).unwrap_or_default();
                rest.get(..len).unwrap_or(rest)
            }
        }
    }
}

/// One read of [`Client::read_many`].
#[derive(Clone, Debug, Default)]
pub struct Get {
    /// The key to look up.
    pub key: Vec<u8>,
    /// The bytes wanted of its value.
    pub part: Part,
}

/// One row of [`Client::put_many`].
#[derive(Clone, Debug, Default)]
pub struct Put {
    /// The row's key.
    pub key: Vec<u8>,
    /// The row's value.
    pub value: Vec<u8>,
}

/// What a kind of store can serve. It needs no open store, so that
/// [`Workload::check`](crate::Workload::check) can refuse a workload before anything is created.
#[derive(Clone, Debug)]
pub struct Capabilities {
    pub(crate) name: String,
    pub(crate) scans: bool,
    pub(crate) key_lens: RangeInclusive<usize>,
    pub(crate) max_value_len: usize,
}

impl Capabilities {
    /// A store that serves everything, and that messages call `name`.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), scans: true, key_lens: 0..=usize::MAX, max_value_len: usize::MAX }
    }

    /// The store keeps its keys in no order, as a hash table does.
    #[must_use]
    pub fn without_scans(self) -> Self {
        Self { scans: false, ..self }
    }

    /// The store takes only keys of these lengths, in bytes.
    #[must_use]
    pub fn key_lens(self, key_lens: RangeInclusive<usize>) -> Self {
        Self { key_lens, ..self }
    }

    /// The store takes only values up to this length, in bytes.
    #[must_use]
    pub fn max_value_len(self, max_value_len: usize) -> Self {
        Self { max_value_len, ..self }
    }
}
