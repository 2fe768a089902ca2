//! What readers need to know of one commit: the keys it changes, and their values before.

use std::ops::Range;
use std::sync::OnceLock;

use crate::catalog::TableId;
use crate::catalog::keys::{RankedKeyRef, RankedRange, Value};
use crate::model::time::Time;

/// The most unused capacity that is kept.
const MAX_SPARE: usize = 16 << 10;

/// A commit's keys, in scan order within each table.
#[derive(Default)]
pub(crate) struct ChangeSet {
    pub(super) time: Time,
    /// Whether the entries have their before-images. They are needed only if a view is open.
    pub(super) has_images: bool,
    entries: Vec<Entry>,
    bytes: Vec<u8>,
    /// Tables in which the commit may change keys that have no entry.
    swept: Vec<TableId>,
    /// Set when the commit is over: true if all of it is on the pages.
    pub(super) installed: OnceLock<bool>,
}

pub(super) struct Entry {
    pub(super) table: TableId,
    rank: u64,
    key: Range<usize>,
    /// Where the before-image, which follows the key, ends; none if the key was absent.
    image_end: Option<usize>,
}

impl ChangeSet {
    pub(crate) fn new(has_images: bool, keys: usize) -> Self {
        let bytes = Vec::with_capacity(keys.min(64) * if has_images { 256 } else { 32 });
        Self { has_images, entries: Vec::with_capacity(keys), bytes, ..Self::default() }
    }

    /// The bytes of memory that this takes, once it is [finished](Self::finish).
    pub(crate) fn size(&self) -> usize {
        size_of::<Self>()
            + self.entries.len() * size_of::<Entry>()
            + self.bytes.len()
            + self.spare().min(MAX_SPARE)
    }

    fn spare(&self) -> usize {
        (self.entries.capacity() - self.entries.len()) * size_of::<Entry>() + self.bytes.capacity()
            - self.bytes.len()
    }

    pub(crate) fn add(&mut self, table: TableId, key: RankedKeyRef<'_>, image: Value<'_>) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key.bytes);
        let (rank, key) = (key.rank, start..self.bytes.len());
        let image_end = image.map(|image| {
            self.bytes.extend_from_slice(image);
            self.bytes.len()
        });
        self.entries.push(Entry { table, rank, key, image_end });
    }

    pub(crate) fn sweep(&mut self, table: TableId) {
        self.swept.push(table);
    }

    /// Puts the entries in order and gives spare room back, after the last has been added.
    pub(crate) fn finish(&mut self) {
        if self.spare() > MAX_SPARE {
            self.entries.shrink_to_fit();
            self.bytes.shrink_to_fit();
        }
        let place = |entry: &Entry| (entry.table, entry.rank, &self.bytes[entry.key.clone()]);
        self.entries.sort_unstable_by(|a, b| place(a).cmp(&place(b)));
    }

    pub(super) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub(super) fn key(&self, entry: &Entry) -> RankedKeyRef<'_> {
        RankedKeyRef { rank: entry.rank, bytes: &self.bytes[entry.key.clone()] }
    }

    pub(super) fn image(&self, entry: &Entry) -> Value<'_> {
        entry.image_end.map(|end| &self.bytes[entry.key.end..end])
    }

    pub(super) fn find(&self, table: TableId, key: RankedKeyRef<'_>) -> Option<&Entry> {
        let found = self
            .entries
            .binary_search_by(|entry| (entry.table, self.key(entry)).cmp(&(table, key)));
        found.ok().map(|index| &self.entries[index])
    }

    pub(super) fn within(&self, table: TableId, span: &RankedRange) -> &[Entry] {
        let is_before = |entry: &Entry| {
            entry.table < table || (entry.table == table && span.starts_after(self.key(entry)))
        };
        let rest = &self.entries[self.entries.partition_point(is_before)..];
        &rest[..rest
            .partition_point(|entry| entry.table == table && !span.ends_before(self.key(entry)))]
    }

    pub(super) fn sweeps(&self, table: TableId) -> bool {
        self.swept.contains(&table)
    }
}
