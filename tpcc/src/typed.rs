//! A store's bytes as keys and rows. Every length is checked here, and nowhere else.

use std::fmt::Display;
use std::ops::{ControlFlow, Range, RangeInclusive};

use zerocopy::{FromBytes, IntoBytes};

use crate::schema::Row;
use crate::{Direction, Error, Reader, Scan, Store, Verdict, Writer};

/// The result of work through the reader or writer `A`.
pub(crate) type Fallible<T, A> = Result<T, Error<<A as Reader>::Error>>;

pub(crate) trait ReadRows: Reader + Sized {
    #[inline]
    fn find<R: Row>(&self, key: R::Key) -> Fallible<Option<R>, Self> {
        self.get(R::TABLE, key.as_bytes(), decode::<R, R, _>)?.transpose()
    }

    /// A row that must exist.
    #[inline]
    fn row<R: Row>(&self, key: R::Key) -> Fallible<R, Self> {
        self.find(key)?.ok_or_else(|| missing::<R, _>(key))
    }

    /// Gives `each` the rows of `keys`, which must exist, in that order.
    #[inline]
    fn rows<R: Row>(&self, keys: &[R::Key], mut each: impl FnMut(R)) -> Fallible<(), Self> {
        let (mut position, mut outcome) = (0, Ok(()));
        self.get_many(R::TABLE, keys.iter().map(IntoBytes::as_bytes), |value| {
            if outcome.is_ok() {
                let value = value.ok_or_else(|| missing::<R, _>(keys[position]));
                outcome = value.and_then(decode::<R, R, _>).map(&mut each);
            }
            position += 1;
        })?;
        outcome
    }

    /// The key at which a scan in this direction begins.
    #[inline]
    fn first<R: Row>(
        &self,
        keys: RangeInclusive<R::Key>,
        direction: Direction,
    ) -> Fallible<Option<R::Key>, Self> {
        let (low, high, mut first) = (keys.start().as_bytes(), keys.end().as_bytes(), None);
        self.scan(R::TABLE, Scan { low, high, direction, expected: 1 }, |key, _| {
            first = Some(decode::<R, R::Key, _>(key));
            ControlFlow::Break(())
        })?;
        first.transpose()
    }

    /// Gives `each` the rows in a range, in ascending order.
    #[inline]
    fn within<R: Row>(
        &self,
        keys: RangeInclusive<R::Key>,
        expected: usize,
        each: impl FnMut(R::Key, R) -> Fallible<(), Self>,
    ) -> Fallible<(), Self> {
        let (low, high, mut outcome) = (keys.start().as_bytes(), keys.end().as_bytes(), Ok(()));
        let scan = Scan { low, high, direction: Direction::Forward, expected };
        self.scan(R::TABLE, scan, decoding(each, &mut outcome))?;
        outcome
    }

    /// Gives `each` all rows, in any order.
    fn all<R: Row>(&self, each: impl FnMut(R::Key, R) -> Fallible<(), Self>) -> Fallible<(), Self> {
        let mut outcome = Ok(());
        self.scan_all(R::TABLE, decoding(each, &mut outcome))?;
        outcome
    }
}

impl<A: Reader> ReadRows for A {}

pub(crate) trait WriteRows: Writer + Sized {
    #[inline]
    fn set<R: Row>(&mut self, key: R::Key, row: &R) -> Fallible<(), Self> {
        Ok(self.put(R::TABLE, key.as_bytes(), row.as_bytes())?)
    }

    /// Writes back a row that was read, and in which only the bytes `changed` differ.
    #[inline]
    fn set_part<R: Row>(
        &mut self,
        key: R::Key,
        row: &R,
        changed: Range<usize>,
    ) -> Fallible<(), Self> {
        Ok(self.patch(R::TABLE, key.as_bytes(), row.as_bytes(), changed)?)
    }

    /// Changes a row that must exist, and gives it as it is now.
    #[inline]
    fn update<R: Row>(&mut self, key: R::Key, change: impl FnOnce(&mut R)) -> Fallible<R, Self> {
        let mut row = self.row(key)?;
        change(&mut row);
        self.set(key, &row).map(|()| row)
    }

    #[inline]
    fn remove<R: Row>(&mut self, key: R::Key) -> Fallible<(), Self> {
        Ok(self.delete(R::TABLE, key.as_bytes())?)
    }
}

impl<A: Writer> WriteRows for A {}

/// Runs `work` as a transaction, which is rolled back if it fails or gives nothing. The store sees
/// its own errors, as they may be conflicts.
#[inline]
pub(crate) fn transact<S: Store, T>(
    store: &S,
    retries: &mut u64,
    mut work: impl FnMut(&mut S::Transaction<'_>) -> Result<Option<T>, Error<S::Error>>,
) -> Result<Option<T>, Error<S::Error>> {
    let (mut outcome, mut is_retry) = (Ok(None), false);
    store.transact(|transaction| {
        *retries += u64::from(is_retry);
        is_retry = true;
        outcome = match work(transaction) {
            Err(Error::Store(error)) => return Err(error),
            outcome => outcome,
        };
        Ok(if matches!(outcome, Ok(Some(_))) { Verdict::Commit } else { Verdict::RollBack })
    })?;
    outcome
}

#[cold]
pub(crate) fn missing<R: Row, E>(key: impl Display) -> Error<E> {
    Error::Missing { table: R::TABLE, key: key.to_string() }
}

/// A key or a value from the table of `R`.
#[inline]
fn decode<R: Row, T: FromBytes, E>(bytes: &[u8]) -> Result<T, Error<E>> {
    T::read_from_bytes(bytes).map_err(|_| Error::Malformed {
        table: R::TABLE,
        found: bytes.len(),
        expected: size_of::<T>(),
    })
}

/// A callback for a scan, which ends it at the first error and leaves that in `outcome`.
#[inline]
fn decoding<R: Row, E>(
    mut each: impl FnMut(R::Key, R) -> Result<(), Error<E>>,
    outcome: &mut Result<(), Error<E>>,
) -> impl FnMut(&[u8], &[u8]) -> ControlFlow<()> {
    move |key, value| {
        let visited = decode::<R, _, _>(key).and_then(|key| each(key, decode::<R, _, _>(value)?));
        if visited.is_ok() {
            return ControlFlow::Continue(());
        }
        *outcome = visited;
        ControlFlow::Break(())
    }
}
