//! A directory entry: where a chain starts, and the Bloom filter of its keys.

use tercet_bufmgr::PAGE_SIZE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Where an object lies in its area: a log and an offset. A key's later objects have larger addresses, and
/// every link leads to a smaller one, so every chain ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(u32);

impl Address {
    pub(crate) const BITS: u32 = 21;
    const MASK: u64 = (1 << Self::BITS) - 1;

    /// The logs that addresses can tell apart.
    pub(crate) const LOGS: usize = (1 << Self::BITS) / PAGE_SIZE;

    #[inline]
    pub(crate) fn new(log: usize, offset: usize) -> Self {
        Self((log * PAGE_SIZE + offset) as u32)
    }

    /// The address in the low bits of `word`. No object lies at the start of a page, so zero is none.
    #[inline]
    pub(crate) fn from_bits(word: u64) -> Option<Self> {
        (word & Self::MASK != 0).then_some(Self((word & Self::MASK) as u32))
    }

    #[inline]
    pub(crate) fn to_bits(address: Option<Self>) -> u64 {
        address.map_or(0, |address| address.0.into())
    }

    #[inline]
    pub(crate) fn log(self) -> usize {
        self.0 as usize / PAGE_SIZE
    }

    #[inline]
    pub(crate) fn offset(self) -> usize {
        self.0 as usize % PAGE_SIZE
    }
}

/// The newest object's address, and above it 43 bits of filter. All zeros is an empty chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Chain(u64);

impl Chain {
    #[inline]
    pub(crate) fn head(self) -> Option<Address> {
        Address::from_bits(self.0)
    }

    /// The head, unless the filter says that no key of the chain has this hash.
    #[inline]
    pub(crate) fn head_for(self, hash: u64) -> Option<Address> {
        self.head().filter(|_| filter_bits(hash) & !self.0 == 0)
    }

    /// The chain with a new head, whose key has this hash.
    #[inline]
    pub(crate) fn with(self, head: Address, hash: u64) -> Self {
        Self(self.0 & !Address::MASK | filter_bits(hash) | u64::from(head.0))
    }
}

/// Three bits, chosen by the last three bytes of the hash. Its first bits choose the chain.
#[inline]
fn filter_bits(hash: u64) -> u64 {
    let bit = |byte: u8| 1 << (Address::BITS + ((u32::from(byte) * (64 - Address::BITS)) >> 8));
    bit(hash as u8) | bit((hash >> 8) as u8) | bit((hash >> 16) as u8)
}
