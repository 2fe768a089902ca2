//! What a transaction has written, kept to itself until it commits.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::Result;
use crate::catalog::Write;
use crate::catalog::keys::{RankedKey, RankedKeyRef, RankedRange, Value};
use crate::catalog::{Identity, TableId, TableVersion, Tables};
use crate::model::record::Action;
use crate::model::scratch::{empty, reusable};
use crate::model::time::Time;

#[derive(Default)]
pub(crate) struct WriteSet {
    tables: Vec<TableWrites>,
    /// The values, one after the other.
    bytes: Vec<u8>,
    /// Counts the writes, so that an iterator notices one.
    pub(crate) version: u64,
}

reusable!(WriteSet, |set| empty(&mut set.tables) + empty(&mut set.bytes));

struct TableWrites {
    table: Identity,
    /// The version that the transaction sees.
    id: TableId,
    /// These are deleted first. What was written into one before its deletion is gone from `keys`.
    deleted: Vec<RankedRange>,
    keys: BTreeMap<RankedKey, Change>,
}

enum Change {
    Delete,
    /// `patched` is all that differs from the stored value, if the key has only been patched.
    Put {
        value: Range<usize>,
        patched: Option<Range<usize>>,
    },
}

impl WriteSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub(crate) fn touches(&self, table: TableId) -> bool {
        self.of(table).is_some()
    }

    /// The value that the transaction has given `key`, if it has written it.
    pub(crate) fn get(&self, table: TableId, key: &RankedKey) -> Option<Value<'_>> {
        let writes = self.of(table)?;
        let written = writes.keys.get(key).map(|change| self.value_of(change));
        written.or_else(|| writes.deletes(key.borrowed()).then_some(None))
    }

    /// The keys in `span` that the transaction has written one by one, with their values.
    pub(crate) fn within<'a>(
        &'a self,
        table: TableId,
        span: &'a RankedRange,
    ) -> impl DoubleEndedIterator<Item = (&'a RankedKey, Value<'a>)> {
        let keys = self
            .of(table)
            .zip(span.as_range())
            .into_iter()
            .flat_map(|(writes, range)| writes.keys.range::<RankedKey, _>(range));
        keys.map(|(key, change)| (key, self.value_of(change)))
    }

    /// The ranges that the transaction has deleted.
    pub(crate) fn deleted(&self, table: TableId) -> &[RankedRange] {
        self.of(table).map_or(&[], |writes| &writes.deleted)
    }

    pub(crate) fn put(&mut self, table: &TableVersion, key: RankedKey, value: Value<'_>) {
        let change = value.map_or(Change::Delete, |value| Change::Put {
            value: self.store(value),
            patched: None,
        });
        self.changing(table).keys.insert(key, change);
    }

    /// Overwrites bytes of a key's `stored` value, which the transaction has not written before.
    pub(crate) fn patch_stored(
        &mut self,
        table: &TableVersion,
        key: RankedKey,
        stored: &[u8],
        offset: usize,
        bytes: &[u8],
    ) {
        let (value, patched) = (self.store(stored), offset..offset + bytes.len());
        self.bytes[value.clone()][patched.clone()].copy_from_slice(bytes);
        self.changing(table).keys.insert(key, Change::Put { value, patched: Some(patched) });
    }

    /// Overwrites bytes that the transaction's own value for `key` has.
    pub(crate) fn patch(
        &mut self,
        table: &TableVersion,
        key: &RankedKey,
        offset: usize,
        bytes: &[u8],
    ) {
        if let Some(Change::Put { value, patched }) = self.changing(table).keys.get_mut(key) {
            patched.iter_mut().for_each(|hull| {
                *hull = hull.start.min(offset)..hull.end.max(offset + bytes.len())
            });
            let value = value.clone();
            self.bytes[value][offset..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    pub(crate) fn delete_span(&mut self, table: &TableVersion, span: RankedRange) {
        let Some(range) = span.as_range() else { return };
        let writes = self.changing(table);
        let overwritten: Vec<_> =
            writes.keys.range::<RankedKey, _>(range).map(|(key, _)| key.clone()).collect();
        overwritten.iter().for_each(|key| _ = writes.keys.remove(key));
        writes.deleted.push(span);
    }

    /// The writes, in the order in which they are to be made.
    pub(crate) fn to_writes<'a>(&'a self, tables: &'a Tables) -> Result<Vec<Write<'a>>> {
        let mut all = Vec::with_capacity(self.tables.iter().map(|writes| writes.keys.len()).sum());
        for writes in &self.tables {
            let table = writes.table.find_at(tables, Time::NOW)?;
            let ranges = writes
                .deleted
                .iter()
                .map(RankedRange::bytes)
                .map(|(lower, upper)| Action::DeleteRange { lower, upper });
            let keys = writes.keys.iter().map(|(key, change)| self.action(&key.bytes, change));
            all.extend(ranges.chain(keys).map(|action| Write { table, action }));
        }
        Ok(all)
    }

    fn action<'a>(&'a self, key: &'a [u8], change: &Change) -> Action<'a> {
        match change {
            Change::Delete => Action::Delete { key },
            Change::Put { value, patched: None } => {
                Action::Put { key, value: &self.bytes[value.clone()] }
            }
            Change::Put { value, patched: Some(hull) } => Action::Patch {
                key,
                offset: hull.start,
                bytes: &self.bytes[value.clone()][hull.clone()],
            },
        }
    }

    fn value_of(&self, change: &Change) -> Value<'_> {
        match change {
            Change::Delete => None,
            Change::Put { value, .. } => Some(&self.bytes[value.clone()]),
        }
    }

    fn store(&mut self, value: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(value);
        self.bytes.len() - value.len()..self.bytes.len()
    }

    fn of(&self, table: TableId) -> Option<&TableWrites> {
        self.tables.iter().find(|writes| writes.id == table)
    }

    fn changing(&mut self, table: &TableVersion) -> &mut TableWrites {
        self.version += 1;
        let index =
            self.tables.iter().position(|writes| writes.id == table.id).unwrap_or_else(|| {
                self.tables.push(TableWrites {
                    table: table.identity(),
                    id: table.id,
                    deleted: Vec::new(),
                    keys: BTreeMap::new(),
                });
                self.tables.len() - 1
            });
        &mut self.tables[index]
    }
}

impl TableWrites {
    fn deletes(&self, key: RankedKeyRef<'_>) -> bool {
        self.deleted.iter().any(|span| span.contains(key))
    }
}
