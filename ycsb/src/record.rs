//! How a record's fields lie in a value, and what they hold.
//!
//! Fields of constant length are concatenated. Fields of varying length each follow their length,
//! four bytes little-endian. Stored bytes are never trusted to have either form.

use std::ops::Range;

use fastrand::Rng;

use crate::Part;
use crate::draw::Lengths;

type LengthPrefix = [u8; 4];

/// The shape of a workload's records.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub fields: usize,
    pub lengths: Lengths,
    /// The start of each field's name, which only verifiable contents use.
    pub name_prefix: String,
    /// Whether contents follow from key and field (`dataintegrity`), or are random.
    pub verifiable: bool,
}

impl Layout {
    /// The length of every field, unless they vary.
    #[inline]
    pub fn constant_len(&self) -> Option<usize> {
        match self.lengths {
            Lengths::Constant(len) => Some(len),
            _ => None,
        }
    }

    /// The length of the longest record.
    pub fn max_len(&self) -> usize {
        let prefix = if self.constant_len().is_some() { 0 } else { size_of::<LengthPrefix>() };
        self.fields.saturating_mul(prefix + self.lengths.max())
    }

    /// The fields that an operation on one `field`, or else on all, touches.
    #[inline]
    pub fn span(&self, field: Option<usize>) -> Range<usize> {
        field.map_or(0..self.fields, |field| field..field + 1)
    }

    /// What to ask a store for, to read one `field` or else all.
    #[inline]
    pub fn part(&self, field: Option<usize>) -> Part {
        match (field, self.constant_len()) {
            (Some(field), Some(len)) => Part::Range { offset: field * len, len },
            _ => Part::Whole,
        }
    }

    /// Where `fields` lie in a record of varying fields, prefixes included; `None` if the record
    /// does not hold them.
    pub fn locate(record: &[u8], fields: Range<usize>) -> Option<Range<usize>> {
        let skip = |start: usize, _| {
            let prefix: &LengthPrefix = record.get(start..)?.first_chunk()?;
            let end = (start + prefix.len()).checked_add(u32::from_le_bytes(*prefix) as usize)?;
            (end <= record.len()).then_some(end)
        };
        let start = (0..fields.start).try_fold(0, skip)?;
        Some(start..fields.into_iter().try_fold(start, skip)?)
    }
}

/// Makes the contents of fields, for one thread.
pub(crate) struct Contents<'a> {
    layout: &'a Layout,
    rng: Rng,
    /// Random words. Each use mixes them with one fresh word: that vectorises, unlike a draw for
    /// every word, and still leaves a compressing store no repeats to find.
    noise: [u64; 128],
}

impl<'a> Contents<'a> {
    pub fn new(layout: &'a Layout, mut rng: Rng) -> Self {
        let noise = std::array::from_fn(|_| rng.u64(..));
        Self { layout, rng, noise }
    }

    /// Replaces `out` with `fields` of the record of `key`, as they are stored.
    #[inline]
    pub fn write(&mut self, key: &[u8], fields: Range<usize>, out: &mut Vec<u8>) {
        match self.layout.constant_len() {
            Some(len) if self.layout.verifiable => {
                out.clear();
                fields.for_each(|field| self.append_verifiable(key, field, len, out));
            }
            Some(len) => self.fill_random(0..fields.len() * len, out),
            None => {
                out.clear();
                for _ in fields {
                    let len = self.layout.lengths.draw(&mut self.rng);
                    let prefix: LengthPrefix = (len as u32).to_le_bytes();
                    out.extend_from_slice(&prefix);
                    self.fill_random(out.len()..out.len() + len, out);
                }
            }
        }
    }

    /// Makes `out` end with `range`, and fills that with bytes from 32 to 127.
    #[inline]
    fn fill_random(&mut self, range: Range<usize>, out: &mut Vec<u8>) {
        const WORD: usize = size_of::<u64>();
        const EACH_BYTE: u64 = u64::from_ne_bytes([1; WORD]);
        out.resize(range.start + range.len().next_multiple_of(WORD), 0);
        let (words, _) = out[range.start..].as_chunks_mut::<WORD>();
        for run in words.chunks_mut(self.noise.len()) {
            let fresh = self.rng.u64(..);
            for (word, noise) in run.iter_mut().zip(&self.noise) {
                *word = (((noise ^ fresh) & (95 * EACH_BYTE)) + 32 * EACH_BYTE).to_le_bytes();
            }
        }
        out.truncate(range.end);
    }

    /// Appends YCSB's checkable text: `key:name`, then again and again a colon and Java's string
    /// hash of all that precedes the hash, cut off at `len` bytes.
    fn append_verifiable(&self, key: &[u8], field: usize, len: usize, out: &mut Vec<u8>) {
        let step = |hash: i32, byte: &u8| hash.wrapping_mul(31).wrapping_add(i32::from(*byte));
        let mut decimal = itoa::Buffer::new();
        let (mut hash, mut hashed_to, end) = (0, out.len(), out.len() + len);
        out.extend_from_slice(key);
        out.push(b':');
        out.extend_from_slice(self.layout.name_prefix.as_bytes());
        out.extend_from_slice(decimal.format(field).as_bytes());
        while out.len() < end {
            out.push(b':');
            hash = out[hashed_to..].iter().fold(hash, step);
            hashed_to = out.len();
            out.extend_from_slice(decimal.format(hash).as_bytes());
        }
        out.truncate(end);
    }
}
