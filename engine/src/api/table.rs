//! A table, and the calls on it that are each a transaction of their own.

use std::cell::Cell;
use std::fmt;
use std::ops::{Bound, RangeBounds};

use tercet_access::{MAX_BATCH, Part, Patched};

use crate::api::engine::Engine;
use crate::api::iter::Source;
use crate::api::typed::{Encoding, Key, TypedTable};
use crate::api::view::get_newest;
use crate::catalog::keys::{RankedRange, prefix_range};
use crate::catalog::{Identity, TableVersion, Write};
use crate::commit::{Condition, prefetch};
use crate::model::limits::Limits;
use crate::model::record::Action;
use crate::model::scratch::Scratch;
use crate::model::time::Time;
use crate::{
    BulkLoad, Database, Durability, Error, Index, Iter, KeyRange, Limit, Mismatch, Result,
    TableStats,
};

/// A map from byte keys to byte values, from [`Database::table`]. Clones share it.
///
/// Each call is a transaction of its own, and is ordered with all others.
///
/// # Errors
/// Any call fails if a key or value is past its [`Limit`], if the table has been dropped or the
/// database closed, or if a file cannot be read or written.
#[derive(Clone)]
pub struct Table {
    pub(crate) db: Database,
    pub(crate) identity: Identity,
    index: Index,
    pub(crate) durability: Durability,
}

impl Table {
    pub(crate) fn new(db: &Database, table: &TableVersion) -> Self {
        Self {
            db: db.clone(),
            identity: table.identity(),
            index: table.index,
            durability: db.0.durability,
        }
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        &self.identity.name
    }

    /// The table's index.
    pub fn index(&self) -> Index {
        self.index
    }

    /// A handle to the same table whose writes have this durability. A transaction is as durable as the most
    /// durable handle that it writes through, unless it [says otherwise](crate::Transaction::set_durability).
    #[must_use]
    pub fn with_durability(&self, durability: Durability) -> Self {
        Self { durability, ..self.clone() }
    }

    /// The same table, with [typed](crate::typed) keys and values.
    pub fn typed<K: Key, V: Encoding>(self) -> TypedTable<K, V> {
        TypedTable::new(self)
    }

    /// The key's value.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.get_part(key, ..)
    }

    /// Whether the key is there. Its value is not read.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.read(key.as_ref(), Part::NONE, &mut Vec::new())
    }

    /// Lends the key's value to `f`. A small value needs no allocation, and `f` runs with nothing
    /// locked.
    pub fn get_with<T>(
        &self,
        key: impl AsRef<[u8]>,
        f: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        self.get_part_with(key, .., f)
    }

    /// The bytes `part` of the key's value, as far as it has them. Only those are read.
    pub fn get_part(
        &self,
        key: impl AsRef<[u8]>,
        part: impl RangeBounds<usize>,
    ) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.read(key.as_ref(), part_of(&part), &mut value)?.then_some(value))
    }

    /// Lends `f` the bytes `part` of the key's value, as far as it has them.
    pub fn get_part_with<T>(
        &self,
        key: impl AsRef<[u8]>,
        part: impl RangeBounds<usize>,
        f: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        let mut value = <Scratch>::take();
        Ok(self.read(key.as_ref(), part_of(&part), &mut value)?.then(|| f(&value)))
    }

    /// The values of many keys at one moment, in the keys' order. Their reads from SSD are in
    /// publication together, 64 at a time.
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        let mut values = Vec::new();
        self.get_many_with(keys, |_, value| values.push(value.map(<[u8]>::to_vec)))?;
        Ok(values)
    }

    /// Like [`get_many`](Self::get_many), but lends each value to `f`, with its key's position.
    pub fn get_many_with<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
        f: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        self.db.snapshot().get_many_with(self, keys, f)
    }

    /// Sets the key's value.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(Action::Put { key: key.as_ref(), value: value.as_ref() }).map(drop)
    }

    /// Sets many keys in one commit, all or none. Of two rows with one key, the later counts.
    pub fn put_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        rows: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        let mut size = 0;
        let within_limit = |(key, value): (K, V)| {
            size += key.as_ref().len() + value.as_ref().len() + Limits::PER_OPERATION;
            self.db.0.limits.check(Limit::Transaction, size).map(|()| (key, value))
        };
        let rows = rows.into_iter().map(within_limit).collect::<Result<Vec<_>>>()?;
        self.write_many(
            &rows.iter().map(|(key, value)| (key.as_ref(), value.as_ref())).collect::<Vec<_>>(),
        )
    }

    /// Overwrites `bytes` at `offset` of the key's value, and tells whether the key was there. Only
    /// those bytes are logged and written.
    ///
    /// # Errors
    /// [`Error::PatchPastEnd`] if the value ends before the patch does.
    pub fn patch(
        &self,
        key: impl AsRef<[u8]>,
        offset: usize,
        bytes: impl AsRef<[u8]>,
    ) -> Result<bool> {
        let bytes = bytes.as_ref();
        match self.write(Action::Patch { key: key.as_ref(), offset, bytes })? {
            Patched::TooShort { value_len } => {
                Err(Error::PatchPastEnd { end: offset + bytes.len(), value_len })
            }
            patched => Ok(patched == Patched::Done),
        }
    }

    /// Removes the key, if it is there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(Action::Delete { key: key.as_ref() }).map(drop)
    }

    /// Removes all keys in `range`, in one commit. Other writers wait meanwhile, and open snapshots
    /// expire if the rows are more than [`Limit::History`]. No checkpoint can fall inside it, so it takes
    /// about 100 bytes of memory for each page that it empties, beyond the DRAM budget.
    ///
    /// # Errors
    /// [`Error::Unsupported`] if the table is not ordered.
    pub fn delete_range(&self, range: impl KeyRange) -> Result<()> {
        let span = self.with_open(|_, table| RankedRange::of(table, &range))?;
        let (lower, upper) = span.bytes();
        self.write(Action::DeleteRange { lower, upper }).map(drop)
    }

    /// Sets the key's value unless it has one, and tells whether it was set.
    pub fn put_if_absent(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.swap(key.as_ref(), None, Some(value.as_ref()), Part::NONE)?.is_ok())
    }

    /// Sets the key's value to `new` if it is `expected`; `None` stands for an absent key in both.
    /// If it is something else, nothing changes and that comes back as the inner error.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Mismatch>> {
        self.swap(key.as_ref(), expected, new, Part::ALL)
    }

    /// All rows as they are now: in key order if the table is ordered, and else in an order of its own.
    pub fn iter(&self) -> Iter<'static> {
        Iter::new(Source::own(&self.db), self, None)
    }

    /// The rows in `range` as they are now, in key order. An unordered table gives an error instead.
    pub fn range(&self, range: impl KeyRange) -> Iter<'static> {
        Iter::new(Source::own(&self.db), self, Some(&range))
    }

    /// The rows whose keys start with `prefix`, as [`range`](Self::range) gives them.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Iter<'static> {
        self.range(prefix_range(prefix))
    }

    /// Begins to fill this table, which must be empty, faster and more densely than puts do.
    ///
    /// # Errors
    /// If the table has rows.
    pub fn bulk_load(&self) -> Result<BulkLoad> {
        BulkLoad::new(self)
    }

    /// Counts the table's pages and records, and checks its structure. That reads all of it, and
    /// writers wait meanwhile.
    pub fn inspect(&self) -> Result<TableStats> {
        self.with_open(|engine, table| {
            Ok(TableStats::of(engine.pages.pause(|| table.method.inspect(&mut |_| {}))?))
        })
    }

    /// Refuses an action whose key or value the table cannot store.
    #[inline]
    pub(crate) fn check(&self, action: Action<'_>) -> Result<()> {
        action.key().map(|key| self.index.check_key(key)).transpose()?;
        match action {
            Action::Put { value, .. } => self.db.0.limits.check(Limit::Value, value.len()),
            Action::Patch { offset, bytes, .. } => {
                self.db.0.limits.check(Limit::Value, offset.saturating_add(bytes.len()))
            }
            _ => Ok(()),
        }
    }

    /// Calls `call` with the table's newest version, and again if that is replaced meanwhile.
    #[inline(always)]
    pub(crate) fn with_open<T>(
        &self,
        mut call: impl FnMut(&Engine, &TableVersion) -> Result<T>,
    ) -> Result<T> {
        self.db.0.with_engine(|engine| {
            loop {
                let tables = engine.catalog.tables();
                match self
                    .identity
                    .find_at(&tables, Time::NOW)
                    .and_then(|table| call(engine, table))
                {
                    Err(Error::Conflict) => {}
                    outcome => return outcome,
                }
            }
        })
    }

    fn read(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<bool> {
        self.with_open(|engine, table| {
            self.index.check_key(key)?;
            get_newest(&self.db, engine, table, key, part, out)
        })
    }

    fn write(&self, action: Action<'_>) -> Result<Patched> {
        self.with_open(|engine, table| {
            self.check(action)?;
            if let Action::Put { key, .. } | Action::Delete { key } = action {
                table.method.prefetch(&[key], true)?;
            }
            engine.committer.commit(&[Write { table, action }], self.durability, Condition::Always)
        })
    }

    fn write_many(&self, rows: &[(&[u8], &[u8])]) -> Result<()> {
        self.with_open(|engine, table| {
            let write = |&(key, value)| {
                let action = Action::Put { key, value };
                self.check(action).map(|()| Write { table, action })
            };
            let writes = rows.iter().map(write).collect::<Result<Vec<_>>>()?;
            if writes.is_empty() {
                return Ok(());
            }
            prefetch(&writes[..writes.len().min(MAX_BATCH)])?;
            engine.committer.commit(&writes, self.durability, Condition::Always).map(drop)
        })
    }

    /// Compares `compared` of the key's value with `expected`, and swaps.
    fn swap(
        &self,
        key: &[u8],
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
        compared: Part,
    ) -> Result<Result<(), Mismatch>> {
        self.with_open(|engine, table| {
            let action = new.map_or(Action::Delete { key }, |value| Action::Put { key, value });
            self.check(action)?;
            let found = Cell::new(None);
            let is_expected = || {
                let mut value = <Scratch>::take();
                let current = table.method.get(key, compared, &mut value)?.map(|_| &value[..]);
                found.set(current.filter(|_| current != expected).map(<[u8]>::to_vec));
                Ok(current == expected)
            };
            match engine.committer.commit(
                &[Write { table, action }],
                self.durability,
                Condition::If(&is_expected),
            ) {
                Err(Error::Conflict) if table.exists() => {
                    Ok(Err(Mismatch { current: found.take() }))
                }
                outcome => outcome.map(|_| Ok(())),
            }
        })
    }
}

#[inline]
pub(crate) fn part_of(range: &impl RangeBounds<usize>) -> Part {
    let offset = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => usize::MAX,
    };
    Part { offset, len: end.saturating_sub(offset) }
}

impl IntoIterator for &Table {
    type Item = Result<(Vec<u8>, Vec<u8>)>;
    type IntoIter = Iter<'static>;

    fn into_iter(self) -> Iter<'static> {
        self.iter()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("name", &self.identity.name)
            .field("index", &self.index)
            .finish_non_exhaustive()
    }
}
