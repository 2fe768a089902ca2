//! Snapshots, and the reading calls that they share with transactions.

use std::fmt;

use tercet_access::Part;

use crate::api::iter::Source;
use crate::api::view::View;
use crate::{Database, Result, Table};

/// Defines the reading calls, on a type that has `read`, `adopt` and `source`.
macro_rules! reading_calls {
    () => {
        /// The key's value.
        pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
            self.get_part(table, key, ..)
        }

        /// Whether the key is there. Its value is not read.
        pub fn contains_key(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
            self.read(table, key.as_ref(), Part::NONE, &mut Vec::new())
        }

        /// Lends the key's value to `f`. A small value needs no allocation, and `f` runs with nothing
        /// locked.
        pub fn get_with<T>(
            &self,
            table: &Table,
            key: impl AsRef<[u8]>,
            f: impl FnOnce(&[u8]) -> T,
        ) -> Result<Option<T>> {
            self.get_part_with(table, key, .., f)
        }

        /// The bytes `part` of the key's value, as far as it has them.
        pub fn get_part(
            &self,
            table: &Table,
            key: impl AsRef<[u8]>,
            part: impl std::ops::RangeBounds<usize>,
        ) -> Result<Option<Vec<u8>>> {
            let mut value = Vec::new();
            Ok(self
                .read(table, key.as_ref(), $crate::api::table::part_of(&part), &mut value)?
                .then_some(value))
        }

        /// Lends `f` the bytes `part` of the key's value, as far as it has them.
        pub fn get_part_with<T>(
            &self,
            table: &Table,
            key: impl AsRef<[u8]>,
            part: impl std::ops::RangeBounds<usize>,
            f: impl FnOnce(&[u8]) -> T,
        ) -> Result<Option<T>> {
            let mut value = <$crate::model::scratch::Scratch>::take();
            Ok(self
                .read(table, key.as_ref(), $crate::api::table::part_of(&part), &mut value)?
                .then(|| f(&value)))
        }

        /// The values of many keys, as [`Table::get_many`] gives them.
        pub fn get_many<K: AsRef<[u8]>>(
            &self,
            table: &Table,
            keys: impl IntoIterator<Item = K>,
        ) -> Result<Vec<Option<Vec<u8>>>> {
            let mut values = Vec::new();
            self.get_many_with(table, keys, |_, value| values.push(value.map(<[u8]>::to_vec)))?;
            Ok(values)
        }

        /// Like [`get_many`](Self::get_many), but lends each value to `f`, with its key's position.
        pub fn get_many_with<K: AsRef<[u8]>>(
            &self,
            table: &Table,
            keys: impl IntoIterator<Item = K>,
            mut f: impl FnMut(usize, Option<&[u8]>),
        ) -> Result<()> {
            use ::smallvec::SmallVec;
            use ::tercet_access::{Answers, MAX_BATCH};
            let (mut keys, mut first) = (keys.into_iter().peekable(), 0);
            let [mut values, mut value] =
                [(); 2].map(|()| <$crate::model::scratch::Scratch>::take());
            while keys.peek().is_some() {
                let batch: SmallVec<[K; MAX_BATCH]> = keys.by_ref().take(MAX_BATCH).collect();
                let batch: SmallVec<[_; MAX_BATCH]> = batch.iter().map(K::as_ref).collect();
                let mut answers = Answers::new(&mut values);
                self.view.get_many(table, &batch, &mut answers)?;
                for (index, key) in batch.iter().enumerate() {
                    let found = match answers.get(index) {
                        Some(answer) if self.adopt(table, key, answer)? => answer,
                        _ => self.read(table, key, Part::ALL, &mut value)?.then_some(&value[..]),
                    };
                    f(first + index, found);
                }
                first += batch.len();
            }
            Ok(())
        }

        /// All rows: in key order if the table is ordered, and else in an order of its own.
        pub fn iter(&self, table: &Table) -> $crate::Iter<'_> {
            $crate::Iter::new(self.source(), table, None)
        }

        /// The rows in `range`, in key order. An unordered table gives an error instead.
        pub fn range(&self, table: &Table, range: impl $crate::KeyRange) -> $crate::Iter<'_> {
            $crate::Iter::new(self.source(), table, Some(&range))
        }

        /// The rows whose keys start with `prefix`, as [`range`](Self::range) gives them.
        pub fn prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> $crate::Iter<'_> {
            self.range(table, $crate::catalog::keys::prefix_range(prefix))
        }
    };
}

pub(crate) use reading_calls;

/// A view of all tables as they were at one moment, from [`Database::snapshot`]. It never makes a
/// writer wait, and never conflicts.
///
/// While it lives, writers keep in DRAM the values that they replace.
///
/// # Errors
/// A read fails as one on a [`Table`] does, and with [`Error::SnapshotTooOld`](crate::Error) once the
/// replaced values are past [`Limit::History`](crate::Limit::History).
pub struct Snapshot {
    view: View,
}

impl Snapshot {
    pub(crate) fn new(db: &Database) -> Self {
        Self { view: View::new(db) }
    }

    reading_calls!();

    fn read(&self, table: &Table, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<bool> {
        self.view.with_table(table, |engine, open| {
            table.index().check_key(key)?;
            Ok(self.view.get(engine, open, key, part, out)?.is_some())
        })
    }

    /// Whether what the view has for a key is what a read gives: here, always.
    #[inline]
    fn adopt(&self, _: &Table, _key: &[u8], _value: Option<&[u8]>) -> Result<bool> {
        Ok(true)
    }

    fn source(&self) -> Source<'_> {
        Source::Snapshot(&self.view)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}
