//! Iterators over rows. They fetch a batch at a time, and hold no latch between calls.

mod batch;

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;

use tercet_access::{Direction, Rows};

use self::batch::Request;
use crate::api::view::View;
use crate::catalog::keys::{RankedKey, RankedRange, require_order};
use crate::catalog::{Identity, TableVersion};
use crate::model::scratch::Scratch;
use crate::{Database, Error, KeyRange, Result, Table, Transaction};

/// The rows in the first batch, unless the caller knows better, and in the largest.
const FIRST_BATCH: usize = 16;
const MAX_BATCH: usize = 4096;

/// A scan that has passed this many rows is taken to be a long one.
const BULK_AFTER: usize = 1024;

/// Whose view an iterator reads.
pub(crate) enum Source<'a> {
    Own(View),
    Snapshot(&'a View),
    Transaction(&'a Transaction),
}

impl Source<'_> {
    pub(crate) fn own(db: &Database) -> Self {
        Self::Own(View::new(db))
    }

    #[inline(never)]
    fn has_written_since(&self, version: u64) -> bool {
        matches!(self, Self::Transaction(transaction) if transaction.has_written_since(version))
    }

    fn view(&self) -> &View {
        match self {
            Self::Own(view) => view,
            Self::Snapshot(view) => view,
            Self::Transaction(transaction) => &transaction.view,
        }
    }
}

/// The rows of a table or of a range, from either end.
///
/// It shows one moment: that of its snapshot or transaction, or else that of its creation. The
/// table may be changed meanwhile, from any thread. Inside a transaction, it also shows that
/// transaction's writes as they are made. At a damaged page, it gives the rows before that page and then
/// the error. After an error it ends; `count` would take that for a row.
///
/// As an [`Iterator`] it allocates each key and value; [`next_row`](Self::next_row) lends them.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = tercet::Database::open(dir.path())?;
/// let users = db.table("users", tercet::Index::BTree)?;
/// users.put_many([("ada", "1815"), ("alan", "1912"), ("grace", "1906")])?;
///
/// let (last, _) = users.range("a".."b").next_back().unwrap()?;
/// assert_eq!(last, b"alan");
///
/// let (mut rows, mut bytes) = (users.iter(), 0);
/// while let Some((key, value)) = rows.next_row()? {
///     bytes += key.len() + value.len();
/// }
/// assert_eq!(bytes, 24);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "iterators are lazy"]
pub struct Iter<'a> {
    source: Source<'a>,
    table: Identity,
    /// The keys that had not been given when the batch was fetched; none once the scan has ended.
    span: Option<RankedRange>,
    /// An error from the iterator's creation.
    error: Option<Error>,
    batch: Batch,
    next_limit: usize,
    fetched: usize,
}

struct Batch {
    rows: Scratch<Rows>,
    given: usize,
    direction: Direction,
    /// The key up to which `rows` is complete; none if that is the span's end.
    horizon: Option<RankedKey>,
    /// In a transaction: the version of its writes that the rows show, and the span that stands for
    /// them in its read set.
    read: Option<(u64, usize)>,
    is_fetched: bool,
}

impl<'a> Iter<'a> {
    pub(crate) fn new(source: Source<'a>, table: &Table, range: Option<&dyn KeyRange>) -> Self {
        let span = source.view().with_table(table, |_, open| {
            range.map_or(Ok(RankedRange::ALL), |range| RankedRange::of(open, range))
        });
        let (span, error) =
            span.map_or_else(|error| (None, Some(error)), |span| (Some(span), None));
        let batch = Batch {
            rows: Scratch::take(),
            given: 0,
            direction: Direction::Forward,
            horizon: None,
            read: None,
            is_fetched: false,
        };
        Self {
            source,
            table: table.identity.clone(),
            span,
            error,
            batch,
            next_limit: FIRST_BATCH,
            fetched: 0,
        }
    }

    /// Tells the iterator about how many rows will be taken, so that it fetches them in one go.
    pub fn expecting(mut self, rows: usize) -> Self {
        self.next_limit = rows.clamp(1, MAX_BATCH);
        self
    }

    /// Lends the key and value of the next row from the front.
    ///
    /// # Errors
    /// As a read on the iterator's table, snapshot or transaction.
    #[inline(always)]
    pub fn next_row(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.advance(Direction::Forward)
    }

    /// Lends the key and value of the next row from the back.
    ///
    /// # Errors
    /// As [`next_row`](Self::next_row), and if the table is not ordered.
    #[inline(always)]
    pub fn next_row_back(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.advance(Direction::Backward)
    }

    #[inline(always)]
    fn advance(&mut self, direction: Direction) -> Result<Option<(&[u8], &[u8])>> {
        if self.batch.given == self.batch.rows.len()
            || self.batch.direction != direction
            || self.is_outdated()
        {
            self.refill(direction)?;
        }
        let row = self.batch.rows.get(self.batch.given);
        self.batch.given += usize::from(row.is_some());
        Ok(row)
    }

    /// Whether the transaction has written since the batch was fetched.
    #[inline(always)]
    fn is_outdated(&self) -> bool {
        self.batch.read.is_some_and(|(version, _)| self.source.has_written_since(version))
    }

    /// Fetches batches until one has a row, or the scan has ended.
    #[inline(never)]
    fn refill(&mut self, direction: Direction) -> Result<()> {
        let mut outcome = self.error.take().map_or(Ok(()), Err);
        while outcome.is_ok() && self.span.is_some() {
            outcome = self.fetch(direction);
            if !self.batch.rows.is_empty() {
                break;
            }
        }
        if outcome.is_err() || self.span.is_none() {
            self.span = None;
            self.batch.rows.truncate(0);
            self.batch.given = 0;
            if let Source::Own(view) = &mut self.source {
                view.end();
            }
        }
        outcome
    }

    fn fetch(&mut self, direction: Direction) -> Result<()> {
        let is_cut_short = self.batch.direction != direction || self.is_outdated();
        let Self { source, table, span: remaining, batch, next_limit, fetched, .. } = self;
        let source = &*source;
        source.view().with_own_table(table, |engine, open| {
            if direction == Direction::Backward {
                require_order(open)?;
            }
            if batch.is_fetched {
                let resume = if is_cut_short {
                    batch.last_given(source, open)
                } else {
                    batch.horizon.take()
                };
                match (resume, remaining.as_mut()) {
                    (Some(key), Some(span)) => {
                        *span.near_mut(batch.direction) = Bound::Excluded(key)
                    }
                    _ if is_cut_short => {}
                    _ => *remaining = None,
                }
                // Rows that were fetched in vain are a reason to fetch fewer.
                *next_limit = if is_cut_short {
                    batch.given.max(1)
                } else {
                    (*next_limit * 4).min(MAX_BATCH)
                };
            }
            let Some(span) = remaining.as_ref() else { return Ok(()) };
            if let (Source::Own(view), true) = (source, batch.is_fetched) {
                engine.history.narrow_view(&view.point, open.id, span.clone());
            }

            let mut work = if let Source::Transaction(transaction) = source {
                Some(transaction.work.lock())
            } else {
                None
            };
            let own_writes =
                work.as_ref().map(|work| &*work.writes).filter(|writes| writes.touches(open.id));
            let request = Request {
                view: source.view(),
                own_writes,
                span,
                direction,
                limit: *next_limit,
                bulk: *fetched >= BULK_AFTER,
            };
            (batch.given, batch.direction, batch.read, batch.is_fetched) =
                (0, direction, None, true);
            batch.horizon = batch::fetch(engine, open, &request, &mut batch.rows)?;
            *fetched += batch.rows.len();

            if let Some(work) = &mut work {
                let mut read = span.clone();
                batch.horizon.iter().for_each(|key| read.end_at(direction, key.clone()));
                work.grow(&source.view().db.0.limits, read.size())?;
                batch.read = Some((work.writes.version, work.reads.add_span(open, read)));
            }
            Ok(())
        })
    }
}

impl Batch {
    /// Gives up the batch, and gives the key of the last row taken from it. A transaction has then
    /// read only up to there, so that a change further on is no conflict.
    fn last_given(&self, source: &Source<'_>, table: &TableVersion) -> Option<RankedKey> {
        let key = RankedKey::new(table, self.rows.get(self.given.checked_sub(1)?)?.0);
        if let (Source::Transaction(transaction), Some((_, index))) = (source, self.read) {
            transaction.work.lock().reads.span_mut(index).end_at(self.direction, key.clone());
        }
        Some(key)
    }
}

impl Drop for Iter<'_> {
    fn drop(&mut self) {
        if self.batch.read.is_some() {
            let _ = self.source.view().with_own_table(&self.table, |_, open| {
                Ok(self.batch.last_given(&self.source, open))
            });
        }
    }
}

impl Iterator for Iter<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_row().map(to_owned).transpose()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_row_back().map(to_owned).transpose()
    }
}

impl FusedIterator for Iter<'_> {}

fn to_owned(row: Option<(&[u8], &[u8])>) -> Option<(Vec<u8>, Vec<u8>)> {
    row.map(|(key, value)| (key.to_vec(), value.to_vec()))
}

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("table", &self.table.name).finish_non_exhaustive()
    }
}
