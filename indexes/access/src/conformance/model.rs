//! The in-memory map that an index must agree with.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeBounds;

use tercet_bufmgr::{Result, Step};

use super::rig::EVERYTHING;
use super::{Rig, Setup, Subject};
use crate::{AccessMethod, Answers, Direction, MAX_BATCH, Part, Patched, Scan, Shape};

pub(super) type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// One write.
#[derive(Clone)]
#[allow(missing_docs, reason = "the variants and fields are the trait's methods and arguments")]
pub enum Change {
    Put { key: Vec<u8>, value: Vec<u8> },
    Patch { key: Vec<u8>, offset: usize, bytes: Vec<u8> },
    Delete { key: Vec<u8> },
}

impl Change {
    /// Makes the change in an index, and gives what a patch found.
    ///
    /// # Errors
    /// Those of the index.
    pub fn apply(&self, index: &impl AccessMethod, step: &Step<'_>) -> Result<Option<Patched>> {
        match self {
            Self::Put { key, value } => index.put(step, key, value).map(|()| None),
            Self::Patch { key, offset, bytes } => index.patch(step, key, *offset, bytes).map(Some),
            Self::Delete { key } => index.delete(step, key).map(|()| None),
        }
    }

    pub(super) fn apply_to_model(self, model: &mut Model) -> Option<Patched> {
        match self {
            Self::Put { key, value } => drop(model.insert(key, value)),
            Self::Delete { key } => drop(model.remove(&key)),
            Self::Patch { key, offset, bytes } => {
                let Some(value) = model.get_mut(&key) else { return Some(Patched::Absent) };
                let Some(target) = value.get_mut(offset..offset.saturating_add(bytes.len())) else {
                    return Some(Patched::TooShort { value_len: value.len() });
                };
                target.copy_from_slice(&bytes);
                return Some(Patched::Done);
            }
        }
        None
    }
}

/// An index and its model. Every call goes to both, and panics if they differ.
pub struct Checked<I> {
    /// The index on its machine.
    pub rig: Rig<I>,
    pub(super) model: Model,
}

impl<I: AccessMethod> Checked<I> {
    /// An empty index on a new machine.
    pub fn new(subject: Subject<I>, setup: Setup, seed: u64) -> Self {
        Self { rig: Rig::new(subject, setup, seed), model: Model::new() }
    }

    /// Makes a change.
    pub fn apply(&mut self, change: Change) {
        let found = self.rig.write(|step| change.apply(&self.rig.index, step));
        assert_eq!(found, change.apply_to_model(&mut self.model), "what a patch found");
    }

    /// Inserts a key, or replaces its value.
    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.apply(Change::Put { key: key.to_vec(), value: value.to_vec() });
    }

    /// Overwrites part of a value.
    pub fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) {
        self.apply(Change::Patch { key: key.to_vec(), offset, bytes: bytes.to_vec() });
    }

    /// Removes a key.
    pub fn delete(&mut self, key: &[u8]) {
        self.apply(Change::Delete { key: key.to_vec() });
    }

    /// Goes on with the same contents and nothing in DRAM.
    pub fn reopen(&mut self) {
        self.rig = self.rig.reopen();
    }

    /// Reads part of a value.
    pub fn get(&self, key: &[u8], part: Part) {
        let mut out = b"left over".to_vec();
        let len = self.rig.index.get(key, part, &mut out).unwrap();
        let expected = self.model.get(key);
        assert_eq!(len, expected.map(Vec::len), "the length of the value of {}", name(key));
        if let Some(value) = expected {
            assert!(out == value[part.within(value.len())], "{part:?} of {} is wrong", name(key));
        }
    }

    /// Reads some keys together, and tells how many of them the index answered.
    pub fn get_many(&self, keys: &[&[u8]]) -> usize {
        let mut buffer = Vec::new();
        let mut answers = Answers::new(&mut buffer);
        self.rig.index.get_many(keys, &mut answers).unwrap();
        let answered =
            keys.iter().enumerate().filter_map(|(index, key)| Some((key, answers.get(index)?)));
        let check = |(key, answer): &(&&[u8], Option<&[u8]>)| {
            assert!(
                *answer == self.model.get(**key).map(Vec::as_slice),
                "the answer for {} is wrong",
                name(key)
            );
        };
        answered.inspect(check).count()
    }

    /// Runs a scan to its end. An unordered index can only be asked for everything.
    pub fn scan(&self, scan: Scan<'_>) {
        if !self.rig.index.is_ordered() {
            let mut seen = HashSet::new();
            self.rig.scan(scan, |key, value| {
                assert!(seen.insert(key.to_vec()), "{} came twice", name(key));
                let is_right = self.model.get(key).is_some_and(|expected| expected == value);
                assert!(is_right, "the row of {} is wrong", name(key));
            });
            return assert_eq!(seen.len(), self.model.len(), "the number of rows");
        }
        let bounds = (scan.lower, scan.upper);
        let mut rows =
            self.model.iter().filter(|(key, _)| RangeBounds::<[u8]>::contains(&bounds, &key[..]));
        self.rig.scan(scan, |key, value| {
            let expected = match scan.direction {
                Direction::Forward => rows.next(),
                Direction::Backward => rows.next_back(),
            };
            let Some((due, expected)) = expected else { panic!("{} is one too many", name(key)) };
            assert!(key == due, "{} came in the place of {}", name(key), name(due));
            assert!(value == expected, "the value of {} is wrong", name(key));
        });
        assert_eq!(rows.next().map(|(key, _)| name(key)), None, "a row is missing");
    }

    /// Compares all contents by scans and by gets, and inspects the index.
    pub fn verify(&self) -> Shape {
        self.scan(EVERYTHING);
        if self.rig.index.is_ordered() {
            self.scan(Scan { direction: Direction::Backward, ..EVERYTHING });
        }
        // Gets in key order can cost a page fault each, so a large index gets a sample.
        let stride = self.model.len() / 5000 + 1;
        let sample: Vec<_> = self.model.keys().step_by(stride).map(Vec::as_slice).collect();
        for keys in sample.chunks(MAX_BATCH) {
            self.get_many(keys);
            keys.iter().for_each(|key| self.get(key, Part::ALL));
        }
        let shape = self.rig.inspect();
        assert!(shape.records_per_level.iter().sum::<u64>() >= self.model.len() as u64);
        shape
    }
}

/// A key, short enough for a message.
pub(super) fn name(key: &[u8]) -> String {
    if key.len() <= 32 {
        return format!("\"{}\"", key.escape_ascii());
    }
    let (start, end) = (key[..12].escape_ascii(), key[key.len() - 12..].escape_ascii());
    format!("\"{start}\"..\"{end}\" ({} bytes)", key.len())
}
