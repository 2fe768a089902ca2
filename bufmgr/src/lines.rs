//! Cache lines: sets of them, and the page checksum that is summed over them.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release};

use tercet_device::sync::AtomicU64;
use tercet_device::{LINE_SIZE, Region};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::{PAGE_SIZE, PageId};

pub(crate) const LINES_PER_PAGE: usize = PAGE_SIZE / LINE_SIZE;

/// Bytes that persistent memory reads and writes at once.
pub const PMEM_BLOCK_SIZE: usize = 256;

const WORDS: usize = LINES_PER_PAGE / 64;

/// The lines that the `len` bytes at `offset` touch.
#[inline]
pub(crate) fn lines_of(offset: usize, len: usize) -> Range<usize> {
    if len == 0 { 0..0 } else { offset / LINE_SIZE..(offset + len).div_ceil(LINE_SIZE) }
}

/// The bytes of line `line` of a page.
#[inline]
pub(crate) fn line_of(page: Region<'_>, line: usize) -> Region<'_> {
    page.slice(line * LINE_SIZE, LINE_SIZE)
}

/// A set of a page's lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct LineSet([u64; WORDS]);

impl LineSet {
    pub(crate) const EMPTY: Self = Self([0; WORDS]);
    pub(crate) const ALL: Self = Self([u64::MAX; WORDS]);

    /// The lines that the `len` bytes at `offset`, which lie inside a page, touch.
    #[inline]
    pub(crate) fn covering(offset: usize, len: usize) -> Self {
        let lines = lines_of(offset, len);
        let below = |line: usize, word: usize| {
            u64::MAX
                .checked_shl(line.saturating_sub(word * 64) as u32)
                .map_or(u64::MAX, |high| !high)
        };
        Self(std::array::from_fn(|word| below(lines.end, word) & !below(lines.start, word)))
    }

    #[inline]
    pub(crate) fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }

    pub(crate) fn len(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The number of PMem blocks that hold one of these lines.
    pub(crate) fn blocks(self) -> u64 {
        self.block_bits().iter().map(|word| u64::from(word.count_ones())).sum()
    }

    /// The number of runs of adjacent blocks among those.
    pub(crate) fn block_runs(self) -> u64 {
        let words = self.block_bits();
        let starts = words.into_iter().zip([0].into_iter().chain(words));
        starts
            .map(|(word, before)| u64::from((word & !(word << 4 | before >> 60)).count_ones()))
            .sum()
    }

    /// The bit of the first line of each block that holds one of these lines.
    fn block_bits(self) -> [u64; WORDS] {
        const _: () = assert!(PMEM_BLOCK_SIZE == 4 * LINE_SIZE);
        self.0.map(|word| (word | word >> 1 | word >> 2 | word >> 3) & 0x1111_1111_1111_1111)
    }

    /// The lines, in ascending order.
    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        self.0.into_iter().enumerate().flat_map(|(index, mut word)| {
            std::iter::from_fn(move || {
                let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
                word &= word - 1;
                Some(index * 64 + bit)
            })
        })
    }
}

impl FromIterator<usize> for LineSet {
    fn from_iter<I: IntoIterator<Item = usize>>(lines: I) -> Self {
        let mut set = Self::EMPTY;
        lines.into_iter().for_each(|line| set.0[line / 64] |= 1 << (line % 64));
        set
    }
}

/// A set of lines that one thread changes while others read it.
#[derive(FromZeros)]
pub(crate) struct SharedLineSet([AtomicU64; WORDS]);

impl SharedLineSet {
    #[inline]
    pub(crate) fn load(&self) -> LineSet {
        LineSet(std::array::from_fn(|word| self.0[word].load(Acquire)))
    }

    #[inline]
    pub(crate) fn store(&self, set: LineSet) {
        self.0.iter().zip(set.0).for_each(|(word, bits)| word.store(bits, Release));
    }

    #[inline]
    pub(crate) fn contains(&self, line: usize) -> bool {
        self.0[line / 64].load(Acquire) >> (line % 64) & 1 == 1
    }
}

/// The sum of the hashes of a page's lines, each seeded with the page's id and its own place. So it
/// can be updated line by line, and it also serves as the page's version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Checksum(pub(crate) u64);

impl Checksum {
    pub(crate) fn of(id: PageId, page: Region<'_>) -> Self {
        // A page that comes from a device is in no cache, and the CPU reads ahead only within 4 KiB.
        const AHEAD: usize = 16 * LINE_SIZE;
        let mut sum = 0_u64;
        for line in 0..LINES_PER_PAGE {
            page.prefetch(line * LINE_SIZE + AHEAD);
            sum = sum.wrapping_add(hash_line(id, line, line_of(page, line)));
        }
        Self(sum)
    }

    /// The checksum after line `line` has changed from `old` to `new`.
    pub(crate) fn replacing(
        self,
        id: PageId,
        line: usize,
        old: Region<'_>,
        new: Region<'_>,
    ) -> Self {
        Self(self.0.wrapping_sub(hash_line(id, line, old)).wrapping_add(hash_line(id, line, new)))
    }
}

#[inline]
fn hash_line(id: PageId, line: usize, bytes: Region<'_>) -> u64 {
    let place = u64::from(id.get()) * LINES_PER_PAGE as u64 + line as u64;
    // The seed is added to the hash's key as it is, so neighbouring places are first spread apart.
    xxh3_64_with_seed(&bytes.load::<[u8; LINE_SIZE]>(0), place.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_covering_set_has_exactly_the_lines_that_the_bytes_touch() {
        for offset in (0..PAGE_SIZE).step_by(61) {
            for len in [0, 1, 64, 65, 4096, PAGE_SIZE].map(|len| len.min(PAGE_SIZE - offset)) {
                let expected: LineSet =
                    (offset..offset + len).map(|byte| byte / LINE_SIZE).collect();
                assert_eq!(LineSet::covering(offset, len), expected, "{len} bytes at {offset}");
            }
        }
    }

    #[test]
    fn lines_of_one_block_count_once() {
        let set: LineSet = [0, 3, 4, 63, 64, 255].into_iter().collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, 3, 4, 63, 64, 255]);
        assert_eq!((set.len(), set.blocks(), set.block_runs()), (6, 5, 3));
    }

    #[test]
    fn the_checksum_follows_a_changed_line_and_notices_a_moved_one() {
        let [id, other] = [7, 8].map(|number| PageId::new(number).unwrap());
        let (mut before, mut after) = (vec![0; PAGE_SIZE], vec![0; PAGE_SIZE]);
        let (before, after) = (Region::from(&mut before[..]), Region::from(&mut after[..]));
        line_of(after, 9).fill(1);
        let updated =
            Checksum::of(id, before).replacing(id, 9, line_of(before, 9), line_of(after, 9));
        assert_eq!(updated, Checksum::of(id, after));
        assert_ne!(updated, Checksum::of(other, after));
        line_of(before, 10).fill(1);
        assert_ne!(updated, Checksum::of(id, before));
    }
}
