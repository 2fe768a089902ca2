//! The one-barrier log: records that validate themselves, so that nothing is ever zeroed.
//!
//! A record is a header and a payload, at an offset that is a multiple of 8. Callers own positions
//! and barriers. They also derive a `seed` from the log's generation and the record's logical
//! position. It seeds the checksum, so a record left from an earlier lap is invalid, and it masks
//! length and stamp, so stale or foreign bytes look random: a scan of garbage can reject nearly
//! every position by the stamp that [`peek`] gives, without hashing.
//!
//! ```
//! use tercet_device::{Memory, log};
//!
//! let memory = Memory::new(4096)?;
//! log::stage(memory.region(), 7, b"put ada 1815").seal(1);
//!
//! let mut payload = Vec::new();
//! assert_eq!(log::read(memory.region(), 8, &mut payload), None);
//! assert_eq!(log::read(memory.region(), 7, &mut payload), Some(log::Header { stamp: 1, len: 12 }));
//! assert_eq!(payload, b"put ada 1815");
//! # Ok::<(), std::io::Error>(())
//! ```

use std::sync::atomic::{Ordering, fence};

use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Region;

/// The bytes of a record that precede its payload.
pub const HEADER_SIZE: usize = 16;

/// The most that [`read`] allocates on the word of an unverified length.
const UNVERIFIED_LIMIT: usize = 64 << 10;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredHeader {
    checksum: U32,
    masked_len: U32,
    masked_stamp: U64,
}

const _: () = assert!(size_of::<StoredHeader>() == HEADER_SIZE);

/// What a record says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The number given to [`Staged::seal`].
    pub stamp: u64,
    /// The length of the payload.
    pub len: usize,
}

impl Header {
    #[inline]
    fn checksum(self, payload_hash: u64) -> u32 {
        let fields = [U64::new(self.stamp), U64::new(self.len as u64)];
        xxh3_64_with_seed(fields.as_bytes(), payload_hash) as u32
    }
}

#[derive(Debug)]
struct Masks {
    len: u32,
    stamp: u64,
}

impl Masks {
    #[inline]
    fn new(seed: u64) -> Self {
        let mask = |factor: u64| {
            let product = u128::from(seed ^ factor.rotate_left(32)) * u128::from(factor);
            product as u64 ^ (product >> 64) as u64
        };
        // With the top bit set, zeroed memory claims 2 GiB or more, which seldom fits.
        Self {
            len: mask(0xd6e8_feb8_6659_fd93) as u32 | (1 << 31),
            stamp: mask(0xa076_1d64_78bd_642f),
        }
    }
}

/// A record whose payload is in place, but which is not valid until it is sealed.
#[derive(Debug)]
#[must_use = "a record is valid only once it is sealed"]
pub struct Staged<'a> {
    header: Region<'a>,
    masks: Masks,
    len: u32,
    payload_hash: u64,
}

/// Copies and hashes the payload of a record that begins at the start of `space`.
///
/// # Panics
/// If the record does not fit in `space`, or the payload has 4 GiB or more.
#[inline]
#[track_caller]
pub fn stage<'a>(space: Region<'a>, seed: u64, payload: &[u8]) -> Staged<'a> {
    assert!(u32::try_from(payload.len()).is_ok(), "a payload must be shorter than 4 GiB");
    space.write(HEADER_SIZE, payload);
    Staged {
        header: space.slice(0, HEADER_SIZE),
        masks: Masks::new(seed),
        len: payload.len() as u32,
        payload_hash: xxh3_64_with_seed(payload, seed),
    }
}

impl Staged<'_> {
    /// Writes the header, after the payload. This takes a few nanoseconds whatever the length.
    #[inline]
    pub fn seal(self, stamp: u64) {
        let stored = StoredHeader {
            checksum: Header { stamp, len: self.len as usize }.checksum(self.payload_hash).into(),
            masked_len: (self.len ^ self.masks.len).into(),
            masked_stamp: (stamp ^ self.masks.stamp).into(),
        };
        fence(Ordering::Release);
        self.header.store(0, &stored);
    }
}

/// The unverified header at the start of `space`. `None` unless the record would fit in `space`.
#[inline]
pub fn peek(space: Region<'_>, seed: u64) -> Option<Header> {
    parse(space, seed).map(|record| record.header)
}

/// Verifies the record at the start of `space`, and replaces `payload` with its payload.
/// `None`, with `payload` empty, if no whole record was written there with this seed.
#[inline(always)]
pub fn read(space: Region<'_>, seed: u64, payload: &mut Vec<u8>) -> Option<Header> {
    payload.clear();
    let Unverified { header, checksum, body } = parse(space, seed)?;
    let must_grow_far = header.len > UNVERIFIED_LIMIT.max(payload.capacity());
    if must_grow_far && header.checksum(hash_in_place(body, seed)) != checksum {
        return None;
    }
    body.append_to(payload);
    if header.checksum(xxh3_64_with_seed(payload, seed)) != checksum {
        payload.clear();
        return None;
    }
    Some(header)
}

struct Unverified<'a> {
    header: Header,
    checksum: u32,
    body: Region<'a>,
}

#[inline]
fn parse(space: Region<'_>, seed: u64) -> Option<Unverified<'_>> {
    let stored: StoredHeader = space.get(0, HEADER_SIZE)?.load(0);
    fence(Ordering::Acquire);
    let masks = Masks::new(seed);
    let len = (stored.masked_len.get() ^ masks.len) as usize;
    let header = Header { stamp: stored.masked_stamp.get() ^ masks.stamp, len };
    Some(Unverified { header, checksum: stored.checksum.get(), body: space.get(HEADER_SIZE, len)? })
}

fn hash_in_place(body: Region<'_>, seed: u64) -> u64 {
    const STEP: usize = 8192;
    let mut hasher = Xxh3::with_seed(seed);
    let mut buffer = [0; STEP];
    for offset in (0..body.len()).step_by(STEP) {
        let chunk = &mut buffer[..STEP.min(body.len() - offset)];
        body.read(offset, chunk);
        hasher.update(chunk);
    }
    hasher.digest()
}
