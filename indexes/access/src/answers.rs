//! What a batch of lookups has found.

use std::ops::Range;

use tercet_bufmgr::Attempt;

/// The most keys that are looked up, or prefetched, together.
pub const MAX_BATCH: usize = 64;

/// For each key of a batch: its value, that it is absent, or as yet nothing.
pub struct Answers<'a> {
    bytes: &'a mut Vec<u8>,
    /// Where each value lies in `bytes`.
    values: [Range<u32>; MAX_BATCH],
    /// A bit for each key.
    answered: u64,
    present: u64,
}

impl<'a> Answers<'a> {
    /// No answers. The values will be kept in `buffer`.
    #[inline]
    pub fn new(buffer: &'a mut Vec<u8>) -> Self {
        buffer.clear();
        Self { bytes: buffer, values: [const { 0..0 }; MAX_BATCH], answered: 0, present: 0 }
    }

    /// The answer for key `index`, if there is one.
    #[inline]
    pub fn get(&self, index: usize) -> Option<Option<&[u8]>> {
        let Range { start, end } = self.values[index];
        let value = || &self.bytes[start as usize..end as usize];
        (self.answered >> index & 1 == 1).then(|| (self.present >> index & 1 == 1).then(value))
    }

    /// Answers that key `index` is absent.
    #[inline]
    pub fn set_absent(&mut self, index: usize) {
        self.answered |= 1 << index;
    }

    /// Answers key `index` with the bytes, at most a page's worth, that `append` adds to the buffer.
    ///
    /// # Errors
    /// That of `append`, which leaves the key without an answer.
    #[inline]
    pub fn set_value(
        &mut self,
        index: usize,
        append: impl FnOnce(&mut Vec<u8>) -> Attempt<()>,
    ) -> Attempt<()> {
        let start = self.bytes.len() as u32;
        append(self.bytes)?;
        self.values[index] = start..self.bytes.len() as u32;
        self.answered |= 1 << index;
        self.present |= 1 << index;
        Ok(())
    }

    /// Takes back the answer for key `index`.
    #[inline]
    pub fn forget(&mut self, index: usize) {
        self.answered &= !(1 << index);
    }
}
