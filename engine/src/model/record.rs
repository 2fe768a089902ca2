//! The logical record of a commit: what it does, in terms of tables, keys and values only.
//!
//! A record is a series of actions. Each is a tag byte, the table's id, and its fields. Numbers are
//! LEB128, and a byte string is its length and then its bytes.

use std::ops::Bound;

use tercet_access::{MAX_KEY_LEN, MAX_VALUE_LEN};

use crate::Index;

/// A version's name in the log and in the history. No id is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TableId(pub(crate) u64);

impl TableId {
    pub(crate) const CATALOG: Self = Self(0);
}

/// One change to one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action<'a> {
    Put {
        key: &'a [u8],
        value: &'a [u8],
    },
    Patch {
        key: &'a [u8],
        offset: usize,
        bytes: &'a [u8],
    },
    Delete {
        key: &'a [u8],
    },
    DeleteRange {
        lower: Bound<&'a [u8]>,
        upper: Bound<&'a [u8]>,
    },
    /// An action on the catalog: it creates the table `id`.
    Create {
        id: TableId,
        index: Index,
        seed: u64,
        name: &'a str,
    },
    Drop,
}

const PUT: u8 = 1;
const PATCH: u8 = 2;
const DELETE: u8 = 3;
const DELETE_RANGE: u8 = 4;
const CREATE: u8 = 5;
const DROP: u8 = 6;

impl<'a> Action<'a> {
    /// The one key that the action changes; none if it is not about one key.
    #[inline]
    pub(crate) fn key(&self) -> Option<&'a [u8]> {
        match *self {
            Self::Put { key, .. } | Self::Patch { key, .. } | Self::Delete { key } => Some(key),
            Self::DeleteRange { .. } | Self::Create { .. } | Self::Drop => None,
        }
    }

    /// Whether the action only takes rows away.
    #[inline]
    pub(crate) fn deletes(&self) -> bool {
        matches!(self, Self::Delete { .. } | Self::DeleteRange { .. } | Self::Drop)
    }

    /// Appends the action to a record.
    #[inline]
    pub(crate) fn encode(&self, table: TableId, record: &mut Vec<u8>) {
        let mut out = Encoder(record);
        match *self {
            Self::Put { key, value } => out.start(PUT, table).bytes(key).bytes(value),
            Self::Patch { key, offset, bytes } => {
                out.start(PATCH, table).bytes(key).number(offset as u64).bytes(bytes)
            }
            Self::Delete { key } => out.start(DELETE, table).bytes(key),
            Self::DeleteRange { lower, upper } => {
                out.start(DELETE_RANGE, table).bound(lower).bound(upper)
            }
            Self::Create { id, index, seed, name } => out
                .start(CREATE, table)
                .number(id.0)
                .number(index.code().into())
                .number(seed)
                .bytes(name.as_bytes()),
            Self::Drop => out.start(DROP, table),
        };
    }

    /// Takes the first action off a record; none if the bytes are not an action.
    #[inline(always)]
    pub(crate) fn decode(record: &mut &'a [u8]) -> Option<(TableId, Self)> {
        let mut input = Decoder(record);
        let (tag, table) = (input.byte()?, TableId(input.number()?));
        let action = match tag {
            PUT => Self::Put { key: input.bytes(MAX_KEY_LEN)?, value: input.bytes(MAX_VALUE_LEN)? },
            PATCH => Self::Patch {
                key: input.bytes(MAX_KEY_LEN)?,
                offset: usize::try_from(input.number()?)
                    .ok()
                    .filter(|&offset| offset <= MAX_VALUE_LEN)?,
                bytes: input.bytes(MAX_VALUE_LEN)?,
            },
            DELETE => Self::Delete { key: input.bytes(MAX_KEY_LEN)? },
            DELETE_RANGE => Self::DeleteRange { lower: input.bound()?, upper: input.bound()? },
            CREATE => Self::Create {
                id: TableId(input.number()?),
                index: Index::from_code(input.byte()?)?,
                seed: input.number()?,
                name: str::from_utf8(input.bytes(MAX_KEY_LEN)?).ok()?,
            },
            DROP => Self::Drop,
            _ => return None,
        };
        Some((table, action))
    }
}

struct Encoder<'a>(&'a mut Vec<u8>);

impl Encoder<'_> {
    #[inline]
    fn start(&mut self, tag: u8, table: TableId) -> &mut Self {
        self.0.push(tag);
        self.number(table.0)
    }

    #[inline]
    fn number(&mut self, mut number: u64) -> &mut Self {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
        self
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).0.extend_from_slice(bytes);
        self
    }

    fn bound(&mut self, bound: Bound<&[u8]>) -> &mut Self {
        match bound {
            Bound::Unbounded => self.number(0),
            Bound::Included(key) => self.number(1).bytes(key),
            Bound::Excluded(key) => self.number(2).bytes(key),
        }
    }
}

struct Decoder<'a, 'r>(&'r mut &'a [u8]);

impl<'a> Decoder<'a, '_> {
    #[inline]
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline(always)]
    fn number(&mut self) -> Option<u64> {
        if let Some(&byte @ ..0x80) = self.0.first() {
            self.0.split_off_first();
            return Some(byte.into());
        }
        self.long_number()
    }

    fn long_number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    #[inline(always)]
    fn bytes(&mut self, max: usize) -> Option<&'a [u8]> {
        let len = usize::try_from(self.number()?).ok().filter(|&len| len <= max)?;
        self.0.split_off(..len)
    }

    fn bound(&mut self) -> Option<Bound<&'a [u8]>> {
        match self.byte()? {
            0 => Some(Bound::Unbounded),
            1 => self.bytes(MAX_KEY_LEN).map(Bound::Included),
            2 => self.bytes(MAX_KEY_LEN).map(Bound::Excluded),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_action_comes_back_and_no_part_of_one_does() {
        let long = [7; 300];
        for action in [
            Action::Put { key: b"", value: b"" },
            Action::Put { key: &long, value: &long },
            Action::Patch { key: b"k", offset: MAX_VALUE_LEN, bytes: b"xy" },
            Action::Delete { key: b"k" },
            Action::DeleteRange { lower: Bound::Included(b"a"), upper: Bound::Unbounded },
            Action::DeleteRange { lower: Bound::Unbounded, upper: Bound::Excluded(b"") },
            Action::Create {
                id: TableId(128), index: Index::Plush, seed: u64::MAX, name: "größe"
            },
            Action::Drop,
        ] {
            let mut record = Vec::new();
            action.encode(TableId(1 << 40), &mut record);
            let mut rest = &record[..];
            assert_eq!(Action::decode(&mut rest), Some((TableId(1 << 40), action)));
            assert!(rest.is_empty());
            assert!((0..record.len()).all(|len| Action::decode(&mut &record[..len]).is_none()));
        }
    }
}
