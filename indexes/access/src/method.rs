//! The trait behind every table.

use std::ops::Range;

use tercet_bufmgr::{PageId, Result, Step};

use crate::{Answers, Demand, Rows, Scan, VacuumCursor};

/// The most bytes in a key.
pub const MAX_KEY_LEN: usize = 2048;

/// The most bytes in a value.
pub const MAX_VALUE_LEN: usize = 256 << 20;

/// An index from byte keys to byte values.
///
/// Any call may run beside any other, and each takes effect at one instant. The caller keeps to
/// [`MAX_KEY_LEN`] and [`MAX_VALUE_LEN`] and to the lengths of key that the index takes, and never
/// runs two writes to one key at once.
///
/// # Errors
/// Every call fails if a page cannot be read or written, or is damaged. After a failed write the
/// caller stops writing, but reads go on: they must still find every other key.
pub trait AccessMethod: Send + Sync {
    /// The page from which the index is opened again. It never changes.
    fn root(&self) -> PageId;

    /// Whether scans run in key order, and so take any bounds and both directions.
    fn is_ordered(&self) -> bool;

    /// Where a key, stored or not, falls in a scan: rows come in the order of their ranks, and those
    /// of one rank in the order of their keys. An unordered index must provide its own.
    fn rank(&self, key: &[u8]) -> u64 {
        ordered_rank(key)
    }

    /// Replaces `out` with `part` of the key's value, and gives the whole value's length.
    fn get(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<Option<usize>>;

    /// Looks up at most [`MAX_BATCH`](crate::MAX_BATCH) keys together, as [`prefetch`](Self::prefetch)
    /// does, and answers those that it can cheaply. The caller [gets](Self::get) the others.
    fn get_many(&self, keys: &[&[u8]], answers: &mut Answers<'_>) -> Result<()>;

    /// Inserts the key, or replaces its value.
    fn put(&self, step: &Step<'_>, key: &[u8], value: &[u8]) -> Result<()>;

    /// Overwrites `bytes` at `offset` of the key's value, if the value has them all.
    fn patch(&self, step: &Step<'_>, key: &[u8], offset: usize, bytes: &[u8]) -> Result<Patched>;

    /// Removes the key, if it is there.
    fn delete(&self, step: &Step<'_>, key: &[u8]) -> Result<()>;

    /// Replaces `rows` with the first rows of `scan`, and tells whether more may follow. If so
    /// there is at least one row, and the caller goes on with a scan that excludes the last key.
    /// Such a series shows once every key that is present throughout.
    ///
    /// After an error, `rows` holds the whole rows that came before it, and nothing else.
    fn scan(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool>;

    /// Brings near what reading `keys` (or, with `for_writing`, putting them) will need, with all
    /// cache misses and all SSD reads of one level in flight together.
    fn prefetch(&self, keys: &[&[u8]], for_writing: bool) -> Result<()>;

    /// The most pages that the writes of `demand` add or alter, if they can alter at most `existing`
    /// of those that there are. The caller [reserves](tercet_bufmgr::BufferManager::reserve) them.
    /// Upkeep that can wait is not counted: it reserves its own pages, or else is put off.
    fn most_pages(&self, demand: &Demand, existing: u64) -> u64;

    /// How many of the present pages writes to `keys` can alter; none if the index cannot tell. It
    /// may cost a lookup for each key.
    fn reach(&self, _keys: &mut dyn Iterator<Item = &[u8]>) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Whether deleting a run of keys in their order frees each page as it goes, so that a range of
    /// any size alters only the pages at its ends.
    fn frees_as_it_deletes(&self) -> bool {
        false
    }

    /// Packs the part of the index at `cursor` into fewer pages if it can, however little that gains,
    /// and tells whether more parts follow. It reserves its own pages, and passes over a part for
    /// which there is no room.
    fn vacuum(&self, step: &Step<'_>, cursor: &mut VacuumCursor) -> Result<bool>;

    /// Frees a bounded number of pages of an index that nothing uses any more, and tells whether
    /// any are left. The root goes last, and the index can be reopened between calls.
    fn deallocate(&self, step: &Step<'_>) -> Result<bool>;

    /// Checks the index's invariants, and shows `visit` each of its pages once. No write may run
    /// meanwhile.
    fn inspect(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape>;
}

/// A key's first eight bytes, as a number that sorts as they do.
#[inline(always)]
pub fn ordered_rank(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(&first) => u64::from_be_bytes(first),
        None => key.iter().zip(1..).map(|(&byte, place)| u64::from(byte) << (64 - 8 * place)).sum(),
    }
}

/// The bytes of a value that a read wants. What lies past the value's end is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    /// The first byte.
    pub offset: usize,
    /// The most bytes.
    pub len: usize,
}

impl Part {
    /// The whole value.
    pub const ALL: Self = Self { offset: 0, len: usize::MAX };

    /// No bytes: only whether the key is there, and its value's length.
    pub const NONE: Self = Self { offset: 0, len: 0 };

    /// The bytes that this part covers in a value of `value_len` bytes.
    #[inline]
    pub fn within(self, value_len: usize) -> Range<usize> {
        self.offset.min(value_len)..self.offset.saturating_add(self.len).min(value_len)
    }
}

/// What a patch found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patched {
    /// The bytes were overwritten.
    Done,
    /// The key is not there.
    Absent,
    /// The value ends before the patch does, and is unchanged.
    TooShort {
        /// The value's length.
        value_len: usize,
    },
}

/// What an inspection counted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    /// Pages in use.
    pub pages: u64,
    /// Entries on each level, from the top down; outdated versions and tombstones count.
    pub records_per_level: Vec<u64>,
    /// Figures that only this kind of index has, by name.
    pub figures: Vec<(&'static str, u64)>,
}
