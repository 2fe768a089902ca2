//! What a scan asks for, and the batch of rows that it gets.

use std::ops::Bound;

/// Which way a scan runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the lower bound up.
    Forward,
    /// From the upper bound down.
    Backward,
}

/// One batch of a scan. Bounds may be empty or inverted.
///
/// An unordered index has an order of its own, in which any key has a place whether it is stored
/// or not. It is only asked to scan forward, with no upper bound.
#[derive(Clone, Copy, Debug)]
pub struct Scan<'a> {
    /// The bound on the smallest key.
    pub lower: Bound<&'a [u8]>,
    /// The bound on the largest key.
    pub upper: Bound<&'a [u8]>,
    /// The end to start from.
    pub direction: Direction,
    /// The most rows wanted, at least one. An index may give fewer.
    pub limit: usize,
    /// Whether the scan has proved long: its pages should be read ahead, and not be kept.
    pub bulk: bool,
}

/// Rows copied out of an index, in one reusable buffer.
#[derive(Debug, Default)]
pub struct Rows {
    bytes: Vec<u8>,
    /// Where each row's key and value end.
    ends: Vec<(usize, usize)>,
}

impl Rows {
    /// The bytes past which a batch takes no further row.
    const FULL: usize = 128 << 10;

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// The bytes of memory that the buffer has.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.ends.capacity() * size_of::<(usize, usize)>()
    }

    /// Whether there are no rows.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Whether the batch has `limit` rows, or as many bytes as a batch should have.
    #[inline]
    pub fn is_full(&self, limit: usize) -> bool {
        self.len() >= limit || self.bytes.len() >= Self::FULL
    }

    /// The key and value of row `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<(&[u8], &[u8])> {
        let &(key_end, value_end) = self.ends.get(index)?;
        Some((&self.bytes[self.start_of(index)..key_end], &self.bytes[key_end..value_end]))
    }

    /// The keys and values, in order.
    #[inline]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        (0..self.len()).filter_map(|index| self.get(index))
    }

    /// Adds a row.
    #[inline]
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.push_with(key.len(), |bytes| {
            [key, value].iter().for_each(|part| bytes.extend_from_slice(part))
        });
    }

    /// Adds a row: `append` adds its key and then its value to the buffer that it is given.
    #[inline(always)]
    pub fn push_with(&mut self, key_len: usize, append: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        append(&mut self.bytes);
        // An optimistic read that will fail its validation may have appended too little.
        let end = self.bytes.len();
        self.ends.push(((start + key_len).min(end), end));
    }

    /// Keeps the first `len` rows.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.ends.truncate(len);
        self.bytes.truncate(self.start_of(self.len()));
    }

    #[inline]
    fn start_of(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |previous| self.ends[previous].1)
    }
}
