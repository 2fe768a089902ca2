//! An object: one write, as a log holds it. A header of six bytes, then the key, then the body.

use std::ops::Range;

use tercet_access::OverflowHandle;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::chain::Address;

/// The longest value that an object holds itself. A longer one fills more than half an overflow page.
pub(crate) const MAX_INLINE_LEN: usize = 8 << 10;

pub(crate) const HEADER_LEN: usize = size_of::<ObjectHeader>();

/// What follows an object's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    /// The value, of this length.
    Inline(u16),
    /// An [`OverflowHandle`]. It is good only while the object is its key's newest.
    Large,
    /// Nothing: the key was deleted.
    Tombstone,
}

impl Body {
    const LARGE: u16 = 0x7ffe;
    const TOMBSTONE: u16 = 0x7fff;

    #[inline]
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Inline(len) => len.into(),
            Self::Large => size_of::<OverflowHandle>(),
            Self::Tombstone => 0,
        }
    }
}

/// From the lowest bit up: 21 bits of link, 12 of key length, and 15 for the [`Body`].
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct ObjectHeader {
    low: U32,
    high: U16,
}

const _: () = assert!(HEADER_LEN == 6);
const _: () = assert!(tercet_access::MAX_KEY_LEN < 1 << ObjectHeader::KEY_BITS);

impl ObjectHeader {
    const KEY_BITS: u32 = 12;
    const BODY_SHIFT: u32 = Address::BITS + Self::KEY_BITS;

    #[inline]
    pub(crate) fn new(link: Option<Address>, key_len: usize, body: Body) -> Self {
        let body = match body {
            Body::Inline(len) => len,
            Body::Large => Body::LARGE,
            Body::Tombstone => Body::TOMBSTONE,
        };
        let word = Address::to_bits(link)
            | (key_len as u64) << Address::BITS
            | u64::from(body) << Self::BODY_SHIFT;
        Self { low: U32::new(word as u32), high: U16::new((word >> 32) as u16) }
    }

    #[inline]
    fn word(self) -> u64 {
        u64::from(self.high.get()) << 32 | u64::from(self.low.get())
    }

    /// The next older object of the chain.
    #[inline]
    pub(crate) fn link(self) -> Option<Address> {
        Address::from_bits(self.word())
    }

    #[inline]
    pub(crate) fn key_len(self) -> usize {
        (self.word() >> Address::BITS) as usize % (1 << Self::KEY_BITS)
    }

    #[inline]
    pub(crate) fn body(self) -> Body {
        match (self.word() >> Self::BODY_SHIFT) as u16 {
            Body::LARGE => Body::Large,
            Body::TOMBSTONE => Body::Tombstone,
            len => Body::Inline(len),
        }
    }

    /// The bytes of the whole object.
    #[inline]
    pub(crate) fn object_len(self) -> usize {
        HEADER_LEN + self.key_len() + self.body().len()
    }

    /// Where the body lies if the object starts at `start`.
    #[inline]
    pub(crate) fn body_at(self, start: usize) -> Range<usize> {
        start + HEADER_LEN + self.key_len()..start + self.object_len()
    }
}

/// An object outside the pages, and so in no chain.
#[derive(Clone, Copy)]
pub(crate) struct Object<'a> {
    pub(crate) hash: u64,
    pub(crate) key: &'a [u8],
    pub(crate) body: Body,
    /// The bytes of the body.
    pub(crate) bytes: &'a [u8],
}

impl Object<'_> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        HEADER_LEN + self.key.len() + self.bytes.len()
    }

    #[inline]
    pub(crate) fn header(&self, link: Option<Address>) -> ObjectHeader {
        ObjectHeader::new(link, self.key.len(), self.body)
    }

    /// The handle, if the value is large.
    pub(crate) fn handle(&self) -> Option<OverflowHandle> {
        OverflowHandle::read_from_bytes(self.bytes).ok().filter(|_| self.body == Body::Large)
    }
}
