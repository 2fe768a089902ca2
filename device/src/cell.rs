//! Failure-atomic memory (FAM): 16 bytes that change at once, with one barrier.
//!
//! The value is cut into five pieces. Each lives in a word, which a power cut cannot tear, together
//! with its previous piece and a version. An update advances all five versions, so after a crash
//! they are either equal, or those that are one ahead still hold the previous piece. For that to
//! hold, an update must start from five equal versions that are durable.

use std::array;
use std::mem::offset_of;
use std::sync::atomic::{Ordering, fence};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{LINE_SIZE, Mapping, Region};

const WORDS: usize = 5;
const PIECE_BITS: usize = 31;
const PIECE_MASK: u64 = (1 << PIECE_BITS) - 1;

#[derive(FromBytes)]
#[repr(C)]
struct Line {
    words: [Word; WORDS],
    /// Not zero from before an update's first store until after its barrier. It tells the
    /// successor of a killed process that the words it sees may not be durable.
    unsettled: u64,
    _unused: [u64; 2],
}

const _: () = assert!(size_of::<Line>() == AtomicCell::SIZE);

/// From the top: 2 bits of version, the old piece, the new piece.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
struct Word(u64);

impl Word {
    fn pack(version: u64, old: u64, new: u64) -> Self {
        Self((version << (2 * PIECE_BITS)) | (old << PIECE_BITS) | new)
    }

    fn version(self) -> u64 {
        self.0 >> (2 * PIECE_BITS)
    }

    /// The piece as of `version`, which is this word's or the one before.
    fn piece(self, version: u64) -> u64 {
        let shift = if self.version() == version { 0 } else { PIECE_BITS };
        (self.0 >> shift) & PIECE_MASK
    }

    /// The word as of `version`. One that is there already keeps its old piece, which a crash
    /// needs for as long as the other words may not be durable.
    fn rolled_back(self, version: u64) -> Self {
        if self.version() == version { self } else { Self::pack(version, 0, self.piece(version)) }
    }
}

fn next(version: u64) -> u64 {
    (version + 1) % 4
}

impl Line {
    /// The last version that reached every word.
    fn version(&self) -> u64 {
        let first = self.words[0].version();
        self.words.iter().map(|word| word.version()).find(|&v| next(v) == first).unwrap_or(first)
    }
}

/// Sixteen bytes of a mapping that a crash leaves old or new, never mixed. Zeroed memory reads as
/// zeros. Callers keep a store from running at the same time as another store or a load.
#[derive(Clone, Copy, Debug)]
pub struct AtomicCell<'a> {
    mapping: &'a Mapping,
    offset: usize,
}

impl<'a> AtomicCell<'a> {
    /// The bytes that a cell occupies: one cache line.
    pub const SIZE: usize = LINE_SIZE;

    /// The cell at `offset`.
    ///
    /// # Panics
    /// Unless `offset` is the start of a line within the mapping.
    #[track_caller]
    pub fn at(mapping: &'a Mapping, offset: usize) -> Self {
        let inside = mapping.region().get(offset, Self::SIZE).is_some();
        assert!(inside && offset.is_multiple_of(Self::SIZE), "no line starts at {offset}");
        Self { mapping, offset }
    }

    /// The value; after a torn update, the old one. Never writes.
    pub fn load(&self) -> [u8; 16] {
        let line: Line = self.region().load(0);
        let version = line.version();
        let join = |value, word: &Word| (value << PIECE_BITS) | u128::from(word.piece(version));
        line.words.iter().rev().fold(0_u128, join).to_le_bytes()
    }

    /// Replaces the value, durably on a `Dax` or `Emulated` mapping. If a crash interrupted the
    /// last update, that is first repaired, at the cost of a second barrier.
    #[track_caller]
    pub fn store(&self, value: [u8; 16]) {
        let line: Line = self.region().load(0);
        let version = line.version();
        let old = line.words.map(|word| word.piece(version));
        self.set_unsettled(true);
        if line.unsettled != 0 || line.words.iter().any(|word| word.version() != version) {
            self.persist(line.words.map(|word| word.rolled_back(version)));
        }
        let new = |index| (u128::from_le_bytes(value) >> (index * PIECE_BITS)) as u64 & PIECE_MASK;
        self.persist(array::from_fn(|index| Word::pack(next(version), old[index], new(index))));
        self.set_unsettled(false);
    }

    #[track_caller]
    fn persist(&self, words: [Word; WORDS]) {
        for (index, word) in words.iter().enumerate() {
            self.region().store(offset_of!(Line, words) + index * size_of::<Word>(), word);
        }
        self.mapping.flush(self.offset, Self::SIZE);
        self.mapping.fence();
    }

    fn set_unsettled(&self, unsettled: bool) {
        self.region().store(offset_of!(Line, unsettled), &u64::from(unsettled));
        fence(Ordering::Release);
    }

    fn region(&self) -> Region<'a> {
        self.mapping.region().slice(self.offset, Self::SIZE)
    }
}
