//! A table handle that encodes and decodes, and its iterator.

use std::fmt;
use std::iter::FusedIterator;
use std::marker::PhantomData;
use std::ops::{Bound, RangeBounds};

use super::{Encode, Encoding, Key, Position, Prefix, Problem};
use crate::model::scratch::Scratch;
use crate::{Error, Iter, Result, Snapshot, Table, Transaction, prefix_range};

type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// What a [`TypedTable`] can be read in: a [`Snapshot`] or a [`Transaction`].
pub trait Reader: sealed::Reader {}

mod sealed {
    use super::*;

    pub trait Reader {
        fn lend<T>(
            &self,
            table: &Table,
            key: &[u8],
            f: impl FnOnce(&[u8]) -> T,
        ) -> Result<Option<T>>;
        fn rows(&self, table: &Table, bounds: Option<Bounds>) -> Iter<'_>;
    }
}

macro_rules! readers {
    ($($type:ty),*) => {$(
        impl Reader for $type {}

        impl sealed::Reader for $type {
            fn lend<T>(&self, table: &Table, key: &[u8], f: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
                self.get_with(table, key, f)
            }

            fn rows(&self, table: &Table, bounds: Option<Bounds>) -> Iter<'_> {
                bounds.map_or_else(|| self.iter(table), |bounds| self.range(table, bounds))
            }
        }
    )*};
}

readers!(Snapshot, Transaction);

/// A table with keys of type `K` and values of type `V`, from [`Table::typed`]. Clones share it.
///
/// Each call is a transaction of its own, and has a twin that ends in `_in` and is part of the given one.
///
/// # Errors
/// A call fails as the one on [`Table`] does, and with [`Error::Encoding`].
pub struct TypedTable<K, V> {
    table: Table,
    types: PhantomData<fn() -> (K, V)>,
}

impl<K: Key, V: Encoding> TypedTable<K, V> {
    pub(crate) fn new(table: Table) -> Self {
        Self { table, types: PhantomData }
    }

    /// The same table, as bytes.
    pub fn untyped(&self) -> &Table {
        &self.table
    }

    /// The key's value.
    pub fn get<Q: ?Sized>(&self, key: &Q) -> Result<Option<V::Item>>
    where
        K: Encode<Q>,
    {
        self.table
            .get_with(&*self.encode::<K, _>(key)?, |value| decode::<V>(&self.table, value))?
            .transpose()
    }

    /// Sets the key's value.
    pub fn put<Q: ?Sized, W: ?Sized>(&self, key: &Q, value: &W) -> Result<()>
    where
        K: Encode<Q>,
        V: Encode<W>,
    {
        self.table.put(&*self.encode::<K, _>(key)?, &*self.encode::<V, _>(value)?)
    }

    /// Removes the key, if it is there.
    pub fn delete<Q: ?Sized>(&self, key: &Q) -> Result<()>
    where
        K: Encode<Q>,
    {
        self.table.delete(&*self.encode::<K, _>(key)?)
    }

    /// All rows, as [`Table::iter`] gives them.
    pub fn iter(&self) -> TypedIter<'static, K, V> {
        self.rows(Ok(self.table.iter()))
    }

    /// The rows in `range`, in key order.
    pub fn range<Q>(&self, range: impl RangeBounds<Q>) -> TypedIter<'static, K, V>
    where
        K: Encode<Q>,
    {
        self.rows(self.bounds(range).map(|bounds| self.table.range(bounds)))
    }

    /// The rows whose keys have these first fields, in key order.
    pub fn prefix<P>(&self, prefix: &P) -> TypedIter<'static, K, V>
    where
        K: Prefix<P>,
    {
        self.rows(self.prefix_bounds(prefix).map(|bounds| self.table.range(bounds)))
    }

    /// [`get`](Self::get), in a snapshot or a transaction.
    pub fn get_in<Q: ?Sized>(&self, view: &impl Reader, key: &Q) -> Result<Option<V::Item>>
    where
        K: Encode<Q>,
    {
        view.lend(&self.table, &self.encode::<K, _>(key)?, |value| decode::<V>(&self.table, value))?
            .transpose()
    }

    /// [`put`](Self::put), in a transaction.
    pub fn put_in<Q: ?Sized, W: ?Sized>(&self, tx: &Transaction, key: &Q, value: &W) -> Result<()>
    where
        K: Encode<Q>,
        V: Encode<W>,
    {
        tx.put(&self.table, &*self.encode::<K, _>(key)?, &*self.encode::<V, _>(value)?)
    }

    /// [`delete`](Self::delete), in a transaction.
    pub fn delete_in<Q: ?Sized>(&self, tx: &Transaction, key: &Q) -> Result<()>
    where
        K: Encode<Q>,
    {
        tx.delete(&self.table, &*self.encode::<K, _>(key)?)
    }

    /// [`iter`](Self::iter), in a snapshot or a transaction.
    pub fn iter_in<'a>(&self, view: &'a impl Reader) -> TypedIter<'a, K, V> {
        self.rows(Ok(view.rows(&self.table, None)))
    }

    /// [`range`](Self::range), in a snapshot or a transaction.
    pub fn range_in<'a, Q>(
        &self,
        view: &'a impl Reader,
        range: impl RangeBounds<Q>,
    ) -> TypedIter<'a, K, V>
    where
        K: Encode<Q>,
    {
        self.rows(self.bounds(range).map(|bounds| view.rows(&self.table, Some(bounds))))
    }

    /// [`prefix`](Self::prefix), in a snapshot or a transaction.
    pub fn prefix_in<'a, P>(&self, view: &'a impl Reader, prefix: &P) -> TypedIter<'a, K, V>
    where
        K: Prefix<P>,
    {
        self.rows(self.prefix_bounds(prefix).map(|bounds| view.rows(&self.table, Some(bounds))))
    }

    /// A row's bytes, for the calls that only [`untyped`](Self::untyped) has, such as a bulk load.
    pub fn encode_row<Q: ?Sized, W: ?Sized>(&self, key: &Q, value: &W) -> Result<(Vec<u8>, Vec<u8>)>
    where
        K: Encode<Q>,
        V: Encode<W>,
    {
        Ok((self.encode::<K, _>(key)?.to_vec(), self.encode::<V, _>(value)?.to_vec()))
    }

    fn encode<E: Encode<T>, T: ?Sized>(&self, item: &T) -> Result<Scratch> {
        let mut bytes = <Scratch>::take();
        E::encode(item, Position::Last, &mut bytes)
            .map_err(|problem| misfit::<E>(&self.table, problem))?;
        Ok(bytes)
    }

    fn bounds<Q>(&self, range: impl RangeBounds<Q>) -> Result<Bounds>
    where
        K: Encode<Q>,
    {
        let encode = |bound: Bound<&Q>| -> Result<_> {
            Ok(match bound {
                Bound::Included(key) => Bound::Included(self.encode::<K, _>(key)?.to_vec()),
                Bound::Excluded(key) => Bound::Excluded(self.encode::<K, _>(key)?.to_vec()),
                Bound::Unbounded => Bound::Unbounded,
            })
        };
        Ok((encode(range.start_bound())?, encode(range.end_bound())?))
    }

    fn prefix_bounds<P>(&self, prefix: &P) -> Result<Bounds>
    where
        K: Prefix<P>,
    {
        let mut bytes = Vec::new();
        K::encode_prefix(prefix, &mut bytes)
            .map_err(|problem| misfit::<K>(&self.table, problem))?;
        Ok(prefix_range(&bytes))
    }

    fn rows<'a>(&self, rows: Result<Iter<'a>>) -> TypedIter<'a, K, V> {
        TypedIter { table: self.clone(), rows: Some(rows) }
    }
}

fn decode<E: Encoding>(table: &Table, mut bytes: &[u8]) -> Result<E::Item> {
    let item = E::decode(&mut bytes, Position::Last);
    let whole = |item| if bytes.is_empty() { Ok(item) } else { Err("bytes are left over".into()) };
    item.and_then(whole).map_err(|problem| misfit::<E>(table, problem))
}

#[cold]
fn misfit<E>(table: &Table, problem: Problem) -> Error {
    Error::Encoding { table: table.name().into(), type_name: std::any::type_name::<E>(), problem }
}

impl<K: Key, V: Encoding> IntoIterator for &TypedTable<K, V> {
    type Item = Result<(K::Item, V::Item)>;
    type IntoIter = TypedIter<'static, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K, V> Clone for TypedTable<K, V> {
    fn clone(&self) -> Self {
        Self { table: self.table.clone(), types: PhantomData }
    }
}

impl<K, V> fmt::Debug for TypedTable<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedTable").field(&self.table).finish()
    }
}

/// The rows of a [`TypedTable`], as an [`Iter`] gives them. A row that cannot be decoded is an error,
/// and the next row follows.
#[must_use = "iterators are lazy"]
pub struct TypedIter<'a, K, V> {
    table: TypedTable<K, V>,
    /// None once an error from the iterator's creation has been given.
    rows: Option<Result<Iter<'a>>>,
}

impl<'a, K: Key, V: Encoding> TypedIter<'a, K, V> {
    fn advance(
        &mut self,
        step: impl for<'r> FnOnce(&'r mut Iter<'a>) -> Result<Option<(&'r [u8], &'r [u8])>>,
    ) -> Option<Result<(K::Item, V::Item)>> {
        let Some(Ok(rows)) = &mut self.rows else { return self.rows.take()?.err().map(Err) };
        let table = &self.table.table;
        let decode_row = |(key, value)| Ok((decode::<K>(table, key)?, decode::<V>(table, value)?));
        Some(step(rows).transpose()?.and_then(decode_row))
    }
}

impl<K: Key, V: Encoding> Iterator for TypedIter<'_, K, V> {
    type Item = Result<(K::Item, V::Item)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance(Iter::next_row)
    }
}

impl<K: Key, V: Encoding> DoubleEndedIterator for TypedIter<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.advance(Iter::next_row_back)
    }
}

impl<K: Key, V: Encoding> FusedIterator for TypedIter<'_, K, V> {}

impl<K, V> fmt::Debug for TypedIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedIter").field("table", &self.table.table.name()).finish_non_exhaustive()
    }
}
