//! The vector probes: a key word against a bucket, a fingerprint against others, and a key's bits
//! against filter blocks.
//!
//! All run on bytes that were copied out of a page. All of the crate's `unsafe` is here, and rests
//! on one invariant: a [`Simd`] only ever names instructions that this CPU has.

#![allow(unsafe_code)]

/// The key words of a bucket.
pub type Words = [u64; 16];

/// A block of a Bloom filter, or the bits that a key sets in one.
pub type Block = [u32; 8];

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug)]
pub struct Simd(Level);

#[derive(Clone, Copy, Debug)]
enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

/// The instructions that probes use on this CPU: `"avx512"`, `"avx2"` or `"portable"`.
pub fn simd_level() -> &'static str {
    Simd::best().name()
}

/// A bit for each of `bytes` that equals `byte`. `N` is 16, 32, 48 or 64.
///
/// This takes only instructions that every x86-64 has, so that it is inlined: a call to wider ones
/// would cost more than they save.
#[inline(always)]
pub fn equal_bytes<const N: usize>(bytes: &[u8; N], byte: u8) -> u64 {
    const { assert!(N.is_multiple_of(16) && N <= 64) };
    let (vectors, _) = bytes.as_chunks::<16>();
    vectors
        .iter()
        .rev()
        .fold(0, |mask, vector| mask << 16 | u64::from(equal_in_vector(vector, byte)))
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn equal_in_vector(bytes: &[u8; 16], byte: u8) -> u16 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set1_epi8};
    let bytes = zerocopy::transmute!(*bytes);
    // SAFETY: SSE2 is part of x86-64.
    unsafe { _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8))) as u16 }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn equal_in_vector(bytes: &[u8; 16], byte: u8) -> u16 {
    bytes.iter().rev().fold(0, |mask, &other| mask << 1 | u16::from(other == byte))
}

impl Simd {
    /// The widest one.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(Level::Portable))
    }

    /// Its name, as [`simd_level`] gives it.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            Level::Portable => "portable",
        }
    }

    /// Every instruction set of this CPU, best first.
    pub fn available() -> impl Iterator<Item = Self> {
        let levels = [
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512, is_x86_feature_detected!("avx512f")),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, is_x86_feature_detected!("avx2")),
            (Level::Portable, true),
        ];
        levels.into_iter().filter_map(|(level, detected)| detected.then_some(Self(level)))
    }

    /// A bit for each of `words` that equals `word`.
    #[inline]
    pub fn equal_words(self, words: &Words, word: u64) -> u32 {
        match self.0 {
            // SAFETY: `available` gives this level only if the CPU has AVX-512F.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::equal_words(words, word) },
            // SAFETY: `available` gives this level only if the CPU has AVX2.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::equal_words(words, word) },
            Level::Portable => {
                words.iter().rev().fold(0, |mask, &other| mask << 1 | u32::from(other == word))
            }
        }
    }

    /// A bit for each of `blocks`, at most 32, that has all of `bits`.
    #[inline]
    pub fn covering_blocks(self, blocks: &[Block], bits: &Block) -> u32 {
        match self.0 {
            // SAFETY: `available` gives this level only if the CPU has AVX-512F.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::covering_blocks(blocks, bits) },
            // SAFETY: `available` gives this level only if the CPU has AVX2.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::covering_blocks(blocks, bits) },
            Level::Portable => blocks.iter().rev().fold(0, |mask, block| {
                let missing =
                    block.iter().zip(bits).fold(0, |missing, (has, needs)| missing | needs & !has);
                mask << 1 | u32::from(missing == 0)
            }),
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::arch::x86_64::*;

    use zerocopy::transmute;

    use super::{Block, Words};

    #[target_feature(enable = "avx512f")]
    pub(super) fn equal_words(words: &Words, word: u64) -> u32 {
        let [low, high]: [__m512i; 2] = transmute!(*words);
        let word = _mm512_set1_epi64(word as i64);
        u32::from(_mm512_cmpeq_epi64_mask(high, word)) << 8
            | u32::from(_mm512_cmpeq_epi64_mask(low, word))
    }

    #[target_feature(enable = "avx512f")]
    pub(super) fn covering_blocks(blocks: &[Block], bits: &Block) -> u32 {
        let twice = _mm512_broadcast_i64x4(transmute!(*bits));
        let (pairs, odd) = blocks.as_chunks::<2>();
        let last = odd
            .iter()
            .map(|&block| _mm256_testc_si256(transmute!(block), transmute!(*bits)) as u32);
        pairs.iter().rev().fold(last.sum(), |mask, &pair| {
            let missing = _mm512_andnot_si512(transmute!(pair), twice);
            let lanes = _mm512_test_epi64_mask(missing, missing);
            mask << 2 | u32::from(lanes >> 4 == 0) << 1 | u32::from(lanes & 0xf == 0)
        })
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use zerocopy::transmute;

    use super::{Block, Words};

    #[target_feature(enable = "avx2")]
    pub(super) fn equal_words(words: &Words, word: u64) -> u32 {
        let quarters: [__m256i; 4] = transmute!(*words);
        let word = _mm256_set1_epi64x(word as i64);
        quarters.iter().rev().fold(0, |mask, &quarter| {
            mask << 4
                | _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpeq_epi64(quarter, word))) as u32
        })
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn covering_blocks(blocks: &[Block], bits: &Block) -> u32 {
        let bits = transmute!(*bits);
        blocks
            .iter()
            .rev()
            .fold(0, |mask, &block| mask << 1 | _mm256_testc_si256(transmute!(block), bits) as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_finds_exactly_the_equal_words() {
        let word = 0x0123_4567_89ab_cdef;
        for expected in 0..1 << 16 {
            // The others differ from the word in a single bit.
            let words =
                std::array::from_fn(|slot| word ^ u64::from(!expected >> slot & 1) << (slot * 4));
            for simd in Simd::available() {
                assert_eq!(simd.equal_words(&words, word), expected, "{simd:?}");
            }
        }
    }

    #[test]
    fn exactly_the_equal_bytes_are_found() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for byte in (0..=u8::MAX).cycle().take(10_000) {
            let expected = rng.u64(..);
            let bytes: [u8; 64] = std::array::from_fn(|slot| {
                byte ^ u8::from(expected >> slot & 1 == 0) << rng.u32(..8)
            });
            assert_eq!(equal_bytes(&bytes, byte), expected);
            assert_eq!(equal_bytes::<16>(bytes.first_chunk().unwrap(), byte), expected & 0xffff);
        }
    }

    #[test]
    fn every_instruction_set_finds_exactly_the_covering_blocks() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for len in (0..=32).cycle().take(10_000) {
            let bits: Block = std::array::from_fn(|_| 1 << rng.u32(..32));
            let expected = (rng.u64(..) & ((1 << len) - 1)) as u32;
            let mut blocks: Vec<Block> =
                (0..len).map(|_| bits.map(|bit| bit | rng.u32(..))).collect();
            for index in (0..len).filter(|index| expected >> index & 1 == 0) {
                let lane = rng.usize(..8);
                blocks[index][lane] &= !bits[lane];
            }
            for simd in Simd::available() {
                assert_eq!(simd.covering_blocks(&blocks, &bits), expected, "{simd:?}");
            }
        }
    }
}
