//! From a record's number to its key. Text keys equal YCSB's byte for byte.

use std::ops::RangeInclusive;

const PREFIX: &[u8] = b"user";

/// The digits of the largest hash.
const HASH_DIGITS: usize = 19;

/// No record has a number this high.
const NEVER_INSERTED: u64 = 1 << 62;

/// YCSB's hash: FNV-1a over the number's bytes, lowest first, made positive as a signed number.
#[inline]
pub(crate) fn fnv(number: u64) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(1_099_511_628_211);
    let hash = number.to_le_bytes().into_iter().fold(0xCBF2_9CE4_8422_2325, step);
    hash.cast_signed().unsigned_abs()
}

/// How a key spells its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyFormat {
    /// `user`, then the decimal number, padded with zeros to at least `digits`.
    Text { digits: usize },
    /// Eight bytes, big-endian, so that keys sort as their numbers do.
    U64,
}

/// The keys of a workload.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Keys {
    pub format: KeyFormat,
    /// Whether a key holds the hash of its record's number, or the number itself.
    pub hashed: bool,
}

impl Keys {
    /// Replaces `key` with the key of `record`.
    #[inline]
    pub fn write(self, record: u64, key: &mut Vec<u8>) {
        self.spell(self.number(record), key);
    }

    /// The number in the key of `record`.
    #[inline]
    pub fn number(self, record: u64) -> u64 {
        if self.hashed { fnv(record) } else { record }
    }

    /// Replaces `key` with the key that holds `number`.
    #[inline]
    pub fn spell(self, number: u64, key: &mut Vec<u8>) {
        key.clear();
        match self.format {
            KeyFormat::U64 => key.extend_from_slice(&number.to_be_bytes()),
            KeyFormat::Text { digits } => {
                let mut buffer = itoa::Buffer::new();
                let decimal = buffer.format(number).as_bytes();
                key.extend_from_slice(PREFIX);
                key.resize(PREFIX.len() + digits.saturating_sub(decimal.len()), b'0');
                key.extend_from_slice(decimal);
            }
        }
    }

    /// Turns `key`, the key of `record`, into one that no record has. It lies among the records'
    /// keys wherever those leave gaps, so that a store has to look for it.
    #[inline]
    pub fn make_absent(self, record: u64, key: &mut Vec<u8>) {
        match self.format {
            KeyFormat::U64 => self.write(NEVER_INSERTED + record, key),
            KeyFormat::Text { .. } => key.push(b'-'),
        }
    }

    /// Bounds on the length of the keys of records up to `last`, and of `absent` keys too.
    pub fn lens(self, last: u64, absent: bool) -> RangeInclusive<usize> {
        match self.format {
            KeyFormat::U64 => size_of::<u64>()..=size_of::<u64>(),
            KeyFormat::Text { digits } => {
                let most = if self.hashed { HASH_DIGITS } else { last.to_string().len() };
                PREFIX.len() + digits.max(1)..=PREFIX.len() + digits.max(most) + usize::from(absent)
            }
        }
    }

    /// `key` as a message shows it.
    pub fn describe(self, key: &[u8]) -> String {
        match (self.format, key.try_into()) {
            (KeyFormat::U64, Ok(bytes)) => format!("{:#018x}", u64::from_be_bytes(bytes)),
            _ => key.escape_ascii().to_string(),
        }
    }
}
