//! What a transaction has read, to be checked at its commit.

use std::ops::Range;

use smallvec::SmallVec;

use crate::catalog::{TableId, Tables};
use crate::commit::{Stripe, Stripes};
use crate::history::Past;
use crate::span::{Key, Span};

#[derive(Default)]
pub(crate) struct ReadSet {
    tables: SmallVec<[TableId; 12]>,
    keys: Vec<ReadKey>,
    bytes: Vec<u8>,
    spans: Vec<(TableId, Span)>,
}

/// A key that was read, present or not.
struct ReadKey {
    table: TableId,
    stripe: Stripe,
    rank: u64,
    bytes: Range<usize>,
}

impl ReadSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub(super) fn add_key(&mut self, table: TableId, key: &Key) {
        self.add_table(table);
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&key.bytes);
        let stripe = Stripe::of(table, &key.bytes);
        self.keys.push(ReadKey { table, stripe, rank: key.rank, bytes: start..self.bytes.len() });
    }

    /// Adds a span, and gives its index for [`span_mut`](Self::span_mut).
    pub(crate) fn add_span(&mut self, table: TableId, span: Span) -> usize {
        self.add_table(table);
        self.spans.push((table, span));
        self.spans.len() - 1
    }

    pub(crate) fn span_mut(&mut self, index: usize) -> &mut Span {
        &mut self.spans[index].1
    }

    /// Whether no table that was read has been dropped.
    pub(crate) fn tables_exist(&self, tables: &Tables) -> bool {
        self.tables.iter().all(|id| tables.get(id).is_some_and(|table| table.exists()))
    }

    /// Whether a commit after `time` has written to anything that was read.
    pub(crate) fn has_changed(&self, time: u64, stripes: &Stripes, past: &Past) -> bool {
        let key_has_changed = |read: &ReadKey| {
            let key = || Key {
                rank: read.rank,
                bytes: SmallVec::from_slice(&self.bytes[read.bytes.clone()]),
            };
            stripes.time(read.stripe) > time && past.value_at(time, read.table, &key()).is_some()
        };
        let span_has_changed = |(table, span): &(TableId, Span)| {
            past.recent_images(time, *table, span).next().is_some()
                || past.archived_values_at(time, *table, span).next().is_some()
        };
        self.keys.iter().any(key_has_changed) || self.spans.iter().any(span_has_changed)
    }

    fn add_table(&mut self, table: TableId) {
        if !self.tables.contains(&table) {
            self.tables.push(table);
        }
    }
}
