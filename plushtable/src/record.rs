//! A record as a bucket holds it: a key word, a value word, and a tag that says what they are.
//!
//! The tag is what lets every key and every value be stored: none is reserved as a marker.

use crate::payload::Address;

/// The most bytes of a key, and of a value, that a bucket holds itself.
pub(crate) const INLINE_LEN: usize = size_of::<u64>();

/// The word that starts with `bytes`, of which there are at most [`INLINE_LEN`].
#[inline]
pub(crate) fn word_of(bytes: &[u8]) -> u64 {
    match bytes.try_into() {
        Ok(whole) => u64::from_le_bytes(whole),
        Err(_) => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// The low half of a tag: one more than the length of a short key, or that the key is long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyForm(u8);

impl KeyForm {
    const LONG: Self = Self(INLINE_LEN as u8 + 2);

    #[inline]
    pub(crate) fn of(key: &[u8]) -> Self {
        if key.len() <= INLINE_LEN { Self(key.len() as u8 + 1) } else { Self::LONG }
    }

    /// The key's length, if the key word is the key itself.
    #[inline]
    pub(crate) fn short_len(self) -> Option<usize> {
        usize::from(self.0).checked_sub(1).filter(|&len| len <= INLINE_LEN)
    }

    #[inline]
    pub(crate) fn is_long(self) -> bool {
        self == Self::LONG
    }
}

/// What a record says of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    /// The value is the first `len` bytes of `word`.
    Inline { word: u64, len: usize },
    /// The value is in the payload log, after the key.
    Payload(Address),
    /// The key was deleted. A long key still needs its payload, to be told from others.
    Tombstone(Option<Address>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    /// Zero in an empty slot.
    pub(crate) tag: u8,
    pub(crate) word: u64,
    pub(crate) value: u64,
}

impl Record {
    /// The high half of a tag is the length of an inline value, or one of these.
    const PAYLOAD: u8 = INLINE_LEN as u8 + 1;
    const TOMBSTONE: u8 = INLINE_LEN as u8 + 2;

    #[inline]
    pub(crate) fn new(form: KeyForm, word: u64, content: Content) -> Self {
        let (kind, value) = match content {
            Content::Inline { word, len } => (len as u8, word),
            Content::Payload(address) => (Self::PAYLOAD, address.to_word()),
            Content::Tombstone(address) => (Self::TOMBSTONE, address.map_or(0, Address::to_word)),
        };
        Self { tag: kind << 4 | form.0, word, value }
    }

    #[inline]
    pub(crate) fn key_form(&self) -> KeyForm {
        KeyForm(self.tag & 0xf)
    }

    /// Whether the tag is one that [`new`](Self::new) can make. Readers check this first.
    #[inline]
    pub(crate) fn is_valid(&self) -> bool {
        match self.key_form() {
            KeyForm::LONG => matches!(self.tag >> 4, Self::PAYLOAD | Self::TOMBSTONE),
            form => form.short_len().is_some() && self.tag >> 4 <= Self::TOMBSTONE,
        }
    }

    #[inline]
    pub(crate) fn content(&self) -> Content {
        let address = Address::from_word(self.value);
        match self.tag >> 4 {
            Self::PAYLOAD => Content::Payload(address),
            Self::TOMBSTONE.. => Content::Tombstone(self.key_form().is_long().then_some(address)),
            len => Content::Inline { word: self.value, len: len.into() },
        }
    }

    #[inline]
    pub(crate) fn is_tombstone(&self) -> bool {
        self.tag >> 4 == Self::TOMBSTONE
    }

    /// The payload that the record keeps alive.
    #[inline]
    pub(crate) fn address(&self) -> Option<Address> {
        match self.content() {
            Content::Inline { .. } => None,
            Content::Payload(address) => Some(address),
            Content::Tombstone(address) => address,
        }
    }
}

/// A record on its way through a migration or a scan.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Placed {
    pub(crate) position: u64,
    pub(crate) record: Record,
}
