//! A record as an index holds it: a key word, a value word, and a tag that says what they are.
//!
//! The tag is what lets every key and every value be stored: none is reserved as a marker.

use crate::payload::Address;

/// The most bytes of a key, and of a value, that a record holds itself.
pub const INLINE_LEN: usize = size_of::<u64>();

/// The word that starts with `bytes`, of which there are at most [`INLINE_LEN`].
#[inline]
pub fn word_of(bytes: &[u8]) -> u64 {
    match bytes.try_into() {
        Ok(whole) => u64::from_le_bytes(whole),
        Err(_) => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// The low half of a tag: one more than the length of a short key, or that the key is long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyForm(u8);

impl KeyForm {
    const LONG: Self = Self(INLINE_LEN as u8 + 2);

    /// The form of `key`.
    #[inline]
    pub(crate) fn of(key: &[u8]) -> Self {
        if key.len() <= INLINE_LEN { Self(key.len() as u8 + 1) } else { Self::LONG }
    }

    /// The key's length, if the key word is the key itself.
    #[inline]
    pub(crate) fn short_len(self) -> Option<usize> {
        usize::from(self.0).checked_sub(1).filter(|&len| len <= INLINE_LEN)
    }

    /// Whether the key is in the payload log.
    #[inline]
    pub fn is_long(self) -> bool {
        self == Self::LONG
    }
}

/// What a record says of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// The value is the first `len` bytes of `word`.
    Inline {
        /// The value, padded with zeros.
        word: u64,
        /// At most [`INLINE_LEN`].
        len: usize,
    },
    /// The value is in the payload log, after the key.
    Payload(Address),
    /// The key was deleted. A long key still needs its payload, to be told from others.
    Tombstone(Option<Address>),
}

impl Content {
    /// The value as its record would hold it, if both it and its key are short.
    #[inline]
    pub fn inline(key: &[u8], value: &[u8]) -> Option<Self> {
        (key.len() <= INLINE_LEN && value.len() <= INLINE_LEN)
            .then(|| Self::Inline { word: word_of(value), len: value.len() })
    }
}

/// A key and what is known of it, in 17 bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// Never zero, so that an index may mark an empty slot with zero.
    pub tag: u8,
    /// The [`Key::word`](crate::Key::word).
    pub word: u64,
    /// The value, or its payload's address.
    pub value: u64,
}

impl Record {
    /// The high half of a tag is the length of an inline value, or one of these.
    const PAYLOAD: u8 = INLINE_LEN as u8 + 1;
    const TOMBSTONE: u8 = INLINE_LEN as u8 + 2;

    /// The record that says `content` of the key with this form and word.
    #[inline]
    pub fn new(form: KeyForm, word: u64, content: Content) -> Self {
        let (kind, value) = match content {
            Content::Inline { word, len } => (len as u8, word),
            Content::Payload(address) => (Self::PAYLOAD, address.to_word()),
            Content::Tombstone(address) => (Self::TOMBSTONE, address.map_or(0, Address::to_word)),
        };
        Self { tag: kind << 4 | form.0, word, value }
    }

    /// The form of its key.
    #[inline]
    pub fn key_form(&self) -> KeyForm {
        KeyForm(self.tag & 0xf)
    }

    /// Whether the tag is one that [`new`](Self::new) can make. Readers check this first.
    #[inline]
    pub fn is_valid(&self) -> bool {
        match self.key_form() {
            KeyForm::LONG => matches!(self.tag >> 4, Self::PAYLOAD | Self::TOMBSTONE),
            form => form.short_len().is_some() && self.tag >> 4 <= Self::TOMBSTONE,
        }
    }

    /// What it says of its key.
    #[inline]
    pub fn content(&self) -> Content {
        let address = Address::from_word(self.value);
        match self.tag >> 4 {
            Self::PAYLOAD => Content::Payload(address),
            Self::TOMBSTONE.. => Content::Tombstone(self.key_form().is_long().then_some(address)),
            len => Content::Inline { word: self.value, len: len.into() },
        }
    }

    /// Whether it says that its key was deleted.
    #[inline]
    pub fn is_tombstone(&self) -> bool {
        self.tag >> 4 == Self::TOMBSTONE
    }

    /// Whether its value is in a payload of exactly the length that this key and value need.
    #[inline]
    pub(crate) fn has_room_for(&self, key: &[u8], value: &[u8]) -> bool {
        matches!(self.content(), Content::Payload(address) if address.fits_exactly(key, value))
    }

    /// The payload that the record keeps alive.
    #[inline]
    pub fn address(&self) -> Option<Address> {
        match self.content() {
            Content::Inline { .. } => None,
            Content::Payload(address) => Some(address),
            Content::Tombstone(address) => address,
        }
    }
}

/// A record on its way to another page, or through a scan.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placed {
    /// The [`Key::position`](crate::Key::position) of its key.
    pub position: u64,
    /// The record.
    pub record: Record,
}
