//! Keys as an index looks for them, and the hash that places them.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{INLINE_LEN, KeyForm, Record, word_of};

/// A key, with all that is derived from it.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    /// The key itself.
    pub bytes: &'a [u8],
    /// What a record's tag says of it.
    pub form: KeyForm,
    /// What a record holds for it: the key if it is short, and else its position.
    pub word: u64,
    /// Where it belongs, which in a hash table is its hash.
    pub position: u64,
}

impl<'a> Key<'a> {
    /// The key `bytes`, which belongs at `position`.
    #[inline(always)]
    pub fn new(bytes: &'a [u8], position: u64) -> Self {
        let word = if bytes.len() <= INLINE_LEN { word_of(bytes) } else { position };
        Self { bytes, form: KeyForm::of(bytes), word, position }
    }

    /// Whether `record` has this key's word and form. For a long key that is not yet proof.
    #[inline(always)]
    pub fn matches(&self, record: &Record) -> bool {
        record.word == self.word && record.key_form() == self.form
    }
}

/// A table's hash function: XXH3 with the table's seed. It is part of the format.
#[derive(Clone, Copy, Debug)]
pub struct Hasher {
    seed: u64,
    mask: u64,
}

impl Hasher {
    /// The function with this seed.
    pub fn new(seed: u64) -> Self {
        Self { seed, mask: u64::MAX }
    }

    /// The same function with only the bits of `mask`, for tests that need collisions.
    pub fn weakened(self, mask: u64) -> Self {
        Self { mask, ..self }
    }

    /// The seed.
    #[inline]
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The hash of `bytes`.
    #[inline(always)]
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        // A length that is known beforehand leaves a few instructions of the hash function.
        let hash = match <&[u8; INLINE_LEN]>::try_from(bytes) {
            Ok(word) => xxh3_64_with_seed(word, self.seed),
            Err(_) => self.hash_any(bytes),
        };
        hash & self.mask
    }

    #[inline(never)]
    fn hash_any(&self, bytes: &[u8]) -> u64 {
        xxh3_64_with_seed(bytes, self.seed)
    }

    /// The key `bytes`, placed by its hash.
    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key::new(bytes, self.hash(bytes))
    }

    /// The hash of a record's key.
    #[inline]
    pub fn position(&self, record: &Record) -> u64 {
        match record.key_form().short_len() {
            Some(INLINE_LEN) => self.hash(&record.word.to_le_bytes()),
            Some(len) => self.hash(&record.word.to_le_bytes()[..len]),
            None => record.word,
        }
    }
}

/// Which of `parts` equal parts of all 32-bit numbers `bits` is in.
#[inline(always)]
pub fn scale(bits: u32, parts: usize) -> usize {
    ((u64::from(bits) * parts as u64) >> 32) as usize
}
