//! What a transaction has read, to be checked at its commit.
//!
//! It also remembers the short values of the keys read last. A key that is read is often changed
//! next, and neither a patch nor a before-image then has to look it up again.

use std::ops::Range;

use super::{Past, Stripe, Stripes};
use crate::catalog::keys::{RankedKey, RankedKeyRef, RankedRange, Value};
use crate::catalog::{Lineage, TableId, TableVersion, Tables};
use crate::model::scratch::{empty, reusable};
use crate::model::time::Time;

/// The longest value that is remembered.
const MAX_VALUE_LEN: usize = 1024;

/// No value is remembered once the keys and values have this many bytes.
const MAX_BYTES: usize = 32 << 10;

/// The keys whose values can be found again.
const REMEMBERED: usize = 256;

#[derive(Default)]
pub(crate) struct ReadSet {
    tables: Vec<Lineage>,
    keys: Vec<ReadKey>,
    bytes: Vec<u8>,
    spans: Vec<(TableId, RankedRange)>,
    /// By stripe, the last of `keys` that has a value. It may be left from another transaction.
    remembered: Vec<u16>,
}

reusable!(ReadSet, |set| {
    empty(&mut set.tables) + empty(&mut set.keys) + empty(&mut set.bytes) + empty(&mut set.spans)
});

/// A key that was read, present or not.
struct ReadKey {
    table: TableId,
    stripe: Stripe,
    rank: u64,
    bytes: Range<usize>,
    seen: Seen,
}

#[derive(Clone, Copy)]
enum Seen {
    Forgotten,
    Absent,
    /// A value of this length, which follows the key.
    Value(u16),
}

impl ReadSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    /// Adds a key, and its whole value or absence if that was read.
    #[inline]
    pub(crate) fn add_key(
        &mut self,
        table: &TableVersion,
        key: &RankedKey,
        value: Option<Value<'_>>,
    ) {
        let table = self.add_table(table);
        let (start, stripe) = (self.bytes.len(), Stripe::of(table, &key.bytes));
        self.bytes.extend_from_slice(&key.bytes);
        let bytes = start..self.bytes.len();

        let index = u16::try_from(self.keys.len()).ok().filter(|_| start < MAX_BYTES);
        let is_short = |value: &Value<'_>| value.is_none_or(|value| value.len() <= MAX_VALUE_LEN);
        let mut seen = Seen::Forgotten;
        if let Some((index, value)) = index.zip(value.filter(is_short)) {
            self.remembered.resize(REMEMBERED, 0);
            self.remembered[stripe.number() % REMEMBERED] = index;
            self.bytes.extend_from_slice(value.unwrap_or_default());
            seen = value.map_or(Seen::Absent, |value| Seen::Value(value.len() as u16));
        }
        self.keys.push(ReadKey { table, stripe, rank: key.rank, bytes, seen });
    }

    /// The value that `key` was read with, if that is remembered.
    #[inline]
    pub(crate) fn value_of(&self, table: TableId, key: &[u8]) -> Option<Value<'_>> {
        let index = self.remembered.get(Stripe::of(table, key).number() % REMEMBERED)?;
        let read = self.keys.get(usize::from(*index))?;
        match read.seen {
            _ if read.table != table || self.bytes[read.bytes.clone()] != *key => None,
            Seen::Forgotten => None,
            Seen::Absent => Some(None),
            Seen::Value(len) => Some(Some(&self.bytes[read.bytes.end..][..len.into()])),
        }
    }

    /// Adds a span, and gives its index for [`span_mut`](Self::span_mut).
    pub(crate) fn add_span(&mut self, table: &TableVersion, span: RankedRange) -> usize {
        let table = self.add_table(table);
        self.spans.push((table, span));
        self.spans.len() - 1
    }

    pub(crate) fn span_mut(&mut self, index: usize) -> &mut RankedRange {
        &mut self.spans[index].1
    }

    /// Whether no table that was read as of `time` has been dropped or given a new version.
    pub(crate) fn versions_exist(&self, tables: &Tables, time: Time) -> bool {
        self.tables.iter().all(|&table| tables.at(table, time).is_some_and(|read| read.exists()))
    }

    /// Whether a commit after `time` has written to anything that was read.
    pub(crate) fn has_changed(&self, time: Time, stripes: &Stripes, past: &Past) -> bool {
        let key_has_changed = |read: &ReadKey| {
            let key = || {
                RankedKeyRef { rank: read.rank, bytes: &self.bytes[read.bytes.clone()] }.to_key()
            };
            stripes.time(read.stripe) > time && past.value_at(time, read.table, &key()).is_some()
        };
        let span_has_changed = |(table, span): &(TableId, RankedRange)| {
            past.recent_images(time, *table, span).next().is_some()
                || past.archived_values_at(time, *table, span).next().is_some()
        };
        self.keys.iter().any(key_has_changed) || self.spans.iter().any(span_has_changed)
    }

    #[inline]
    fn add_table(&mut self, table: &TableVersion) -> TableId {
        if !self.tables.contains(&table.lineage) {
            self.tables.push(table.lineage);
        }
        table.id
    }
}
