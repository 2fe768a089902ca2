//! The keys, values and changes that scenarios draw.

use fastrand::Rng;
use tercet_bufmgr::PAGE_SIZE;
use xxhash_rust::xxh3::xxh3_64;

use super::{Change, Subject};
use crate::{MAX_KEY_LEN, Part};

/// A generator seeded by `TERCET_SEED`, or else at random. The seed is printed.
pub fn seeded() -> Rng {
    let given = std::env::var("TERCET_SEED").ok();
    let seed = given.map_or_else(|| fastrand::u64(..), |text| text.parse().expect("TERCET_SEED"));
    println!("TERCET_SEED={seed}");
    Rng::with_seed(seed)
}

/// So many random bytes.
pub fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

pub(super) fn scatter(number: u64) -> u64 {
    xxh3_64(&number.to_le_bytes())
}

/// A length for a value: mostly one that shares a page, at times one of several pages.
pub(super) fn value_len(rng: &mut Rng) -> usize {
    match rng.u8(..32) {
        0 => 0,
        1..=6 => 8,
        7..=12 => rng.usize(..100),
        13..=18 => 1000,
        19..=28 => rng.usize(..4000),
        29..=30 => rng.usize(..PAGE_SIZE),
        _ => rng.usize(..6 * PAGE_SIZE),
    }
}

/// A part that lies inside, across the end of, or past a value of `value_len` bytes.
pub(super) fn part(rng: &mut Rng, value_len: usize) -> Part {
    match rng.u8(..8) {
        0 => Part::NONE,
        1 => Part { offset: usize::MAX, len: usize::MAX },
        2 => Part { offset: rng.usize(..=value_len + 1), len: usize::MAX },
        3..=5 => Part { offset: rng.usize(..=value_len + 1), len: rng.usize(..200) },
        _ => Part::ALL,
    }
}

/// A put, a patch or a delete of `key`.
pub(super) fn change(rng: &mut Rng, key: Vec<u8>) -> Change {
    match rng.u8(..10) {
        0..=5 => put(rng, key),
        6..=7 => {
            let reach = [8, 1000, 2 * PAGE_SIZE][rng.usize(..3)];
            let (offset, len) = (rng.usize(..=reach), rng.usize(..=reach / 2));
            Change::Patch { key, offset, bytes: random_bytes(rng, len) }
        }
        _ => Change::Delete { key },
    }
}

/// A put of some value to `key`.
pub(super) fn put(rng: &mut Rng, key: Vec<u8>) -> Change {
    let len = value_len(rng);
    Change::Put { key, value: random_bytes(rng, len) }
}

impl<I> Subject<I> {
    /// A key of its own for each number, of all shapes and in no order.
    pub(super) fn mixed_key(&self, number: u64) -> Vec<u8> {
        let hash = scatter(number);
        let behind = |byte, len| [&vec![byte; len][..], &hash.to_be_bytes()].concat();
        match number % 8 {
            0 | 1 => number.to_be_bytes().to_vec(),
            _ if self.eight_byte_keys => hash.to_be_bytes().to_vec(),
            2 | 3 => hash.to_be_bytes().to_vec(),
            4 => format!("user{hash}").into_bytes(),
            5 => number.to_string().into_bytes(),
            6 => behind(0xff, hash as usize % 40),
            _ => behind(b'p', hash as usize % (MAX_KEY_LEN - 7)),
        }
    }

    /// Keys in the order of their numbers. Neighbours share long prefixes where the index takes
    /// them, so that few keys make a tree tall.
    pub(super) fn ordered_key(&self, number: u64) -> Vec<u8> {
        if self.eight_byte_keys {
            return number.to_be_bytes().to_vec();
        }
        let group = number / 32;
        let padding = vec![b'-'; scatter(group) as usize % (MAX_KEY_LEN - 15)];
        [&group.to_be_bytes()[..], &padding, &number.to_be_bytes()].concat()
    }
}
