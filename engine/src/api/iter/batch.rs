//! One batch of a scan: the index's newest rows, taken back to the view's time, with a
//! transaction's own writes on top.

use std::collections::BTreeMap;

use tercet_access::{Direction, Rows, Scan};

use crate::Result;
use crate::api::engine::Engine;
use crate::api::view::View;
use crate::catalog::TableVersion;
use crate::catalog::keys::{RankedKey, RankedKeyRef, RankedRange, Value, require_order};
use crate::mvcc::WriteSet;

/// The most rows, and bytes, that one batch takes from the archive or from a transaction's writes.
const OVERLAY_ROWS: usize = 1024;
const OVERLAY_BYTES: usize = 256 << 10;

/// What a batch asks for.
pub(super) struct Request<'a> {
    pub(super) view: &'a View,
    /// None unless there are some to this table.
    pub(super) own_writes: Option<&'a WriteSet>,
    pub(super) span: &'a RankedRange,
    pub(super) direction: Direction,
    pub(super) limit: usize,
    pub(super) bulk: bool,
}

impl Request<'_> {
    /// The spans that the transaction has deleted.
    fn deleted(&self, table: &TableVersion) -> &[RankedRange] {
        self.own_writes.map_or(&[], |writes| writes.deleted(table.id))
    }
}

/// Replaces `rows` with all rows of the span up to some key, and gives that key; none if they reach
/// the span's end. There may be no rows.
///
/// A page that cannot be read ends a batch early, and fails only the batch that starts with it.
pub(super) fn fetch(
    engine: &Engine,
    table: &TableVersion,
    request: &Request<'_>,
    rows: &mut Rows,
) -> Result<Option<RankedKey>> {
    let &Request { view, span, .. } = request;
    view.after_waiting(engine, table, view.point.await_span(table.id, span))?;
    let horizon = read_stored(table, request, rows).or_else(|error| {
        read_short_of_failure(engine, table, request, rows).map(Some).ok_or(error)
    })?;
    let overlay = Overlay::gather(engine, table, request, horizon);
    engine.history.check_alive(&view.point)?;

    let deleted = request.deleted(table);
    if !overlay.rows.is_empty() || !deleted.is_empty() {
        let stored = rows.iter().map(|(key, value)| (RankedKeyRef::new(table, key), value));
        *rows = overlay.merge(stored.filter(|&(key, _)| !is_within(deleted, key)));
    }
    Ok(overlay.horizon)
}

/// Replaces `rows` with the index's first rows, and gives the last key if more may follow.
fn read_stored(
    table: &TableVersion,
    request: &Request<'_>,
    rows: &mut Rows,
) -> Result<Option<RankedKey>> {
    let &Request { span, direction, limit, bulk, .. } = request;
    let (lower, upper) = span.bytes();
    let scan = Scan { lower, upper, direction, limit, bulk };
    let outcome = table.method.scan(&scan, rows);
    let last = || rows.iter().next_back().map(|(key, _)| RankedKey::new(table, key));
    match outcome {
        Ok(more) => Ok(more.then(last).flatten()),
        Err(error) => match last().filter(|key| span.contains(key.borrowed())) {
            None if limit == 1 && !bulk => Err(error.into()),
            // It may have been a page that was only read ahead.
            None => read_stored(table, &Request { limit: 1, bulk: false, ..*request }, rows),
            last => Ok(last),
        },
    }
}

/// After the index has failed at its first row, the view may still have rows of its own before that
/// place. Reads up to the last of those, and gives its key. Only an ordered index can be asked whether
/// it is readable up to a key.
#[cold]
fn read_short_of_failure(
    engine: &Engine,
    table: &TableVersion,
    request: &Request<'_>,
    rows: &mut Rows,
) -> Option<RankedKey> {
    require_order(table).ok()?;
    let mut keys: Vec<_> = Overlay::gather(engine, table, request, None).rows.into_keys().collect();
    if request.direction == Direction::Backward {
        keys.reverse();
    }
    let mut read_up_to = |key: &RankedKey| {
        let mut span = request.span.clone();
        span.end_at(request.direction, key.clone());
        let horizon = read_stored(table, &Request { span: &span, ..*request }, rows).ok()?;
        Some(horizon.unwrap_or_else(|| key.clone()))
    };
    let readable = keys.partition_point(|key| read_up_to(key).is_some());
    read_up_to(keys[..readable].last()?)
}

fn is_within(spans: &[RankedRange], key: RankedKeyRef<'_>) -> bool {
    spans.iter().any(|span| span.contains(key))
}

/// The rows that differ from the stored ones; a row without a value is absent.
struct Overlay<'a> {
    direction: Direction,
    span: &'a RankedRange,
    /// The last key up to which both the stored rows and these are complete.
    horizon: Option<RankedKey>,
    rows: BTreeMap<RankedKey, Option<Vec<u8>>>,
}

impl<'a> Overlay<'a> {
    /// The transaction's own writes and the view's old rows, up to `horizon` or a nearer key. The
    /// stored rows must have been read before.
    fn gather(
        engine: &Engine,
        table: &TableVersion,
        request: &Request<'a>,
        horizon: Option<RankedKey>,
    ) -> Self {
        let &Request { view, own_writes, span, direction, .. } = request;
        let mut overlay = Self { direction, span, horizon, rows: BTreeMap::new() };

        // Of several values for one key, the first to be added counts.
        if let Some(writes) = own_writes {
            overlay.add_sorted(writes.within(table.id, &overlay.covered()));
        }
        if engine.history.now() > view.point.time {
            let is_kept = |key: RankedKeyRef<'_>| !is_within(request.deleted(table), key);
            let (past, covered) = (engine.history.lock(), overlay.covered());
            let archived = past.archived_values_at(view.point.time, table.id, &covered);
            overlay.add_sorted(
                archived.map(|(key, value)| (key, value.filter(|_| is_kept(key.borrowed())))),
            );
            for (key, value) in past.recent_images(view.point.time, table.id, &covered) {
                overlay.add(key.to_key(), value.filter(|_| is_kept(key)));
            }
        }
        overlay
    }

    fn covered(&self) -> RankedRange {
        let mut span = self.span.clone();
        self.horizon.iter().for_each(|key| span.end_at(self.direction, key.clone()));
        span
    }

    fn add(&mut self, key: RankedKey, value: Value<'_>) {
        self.rows.entry(key).or_insert_with(|| value.map(<[u8]>::to_vec));
    }

    /// Adds rows that come in ascending order. If they are many, the horizon is drawn nearer.
    fn add_sorted<'r>(
        &mut self,
        mut rows: impl DoubleEndedIterator<Item = (&'r RankedKey, Value<'r>)>,
    ) {
        let (mut count, mut bytes) = (0, 0);
        while let Some((key, value)) = next_of(&mut rows, self.direction) {
            self.add(key.clone(), value);
            (count, bytes) = (count + 1, bytes + value.map_or(0, <[u8]>::len));
            if count >= OVERLAY_ROWS || bytes >= OVERLAY_BYTES {
                self.horizon = Some(key.clone());
                return;
            }
        }
    }

    /// The rows up to the horizon, from these and from `stored`, which come in the scan's order.
    fn merge<'r>(&self, stored: impl Iterator<Item = (RankedKeyRef<'r>, &'r [u8])>) -> Rows {
        let (covered, mut merged) = (self.covered(), Rows::default());
        let mut push = |key: RankedKeyRef<'_>, value: Value<'_>| {
            if let Some(value) = value.filter(|_| covered.contains(key)) {
                merged.push(key.bytes, value);
            }
        };
        let mut own = self.rows.iter().map(|(key, value)| (key.borrowed(), value.as_deref()));
        let mut own = std::iter::from_fn(|| next_of(&mut own, self.direction)).peekable();
        for (key, value) in stored {
            let comes_first = |&(other, _): &(RankedKeyRef<'_>, _)| match self.direction {
                Direction::Forward => other < key,
                Direction::Backward => other > key,
            };
            while let Some((key, value)) = own.next_if(comes_first) {
                push(key, value);
            }
            push(
                key,
                own.next_if(|&(other, _)| other == key).map_or(Some(value), |(_, value)| value),
            );
        }
        own.for_each(|(key, value)| push(key, value));
        merged
    }
}

fn next_of<I: DoubleEndedIterator>(items: &mut I, direction: Direction) -> Option<I::Item> {
    match direction {
        Direction::Forward => items.next(),
        Direction::Backward => items.next_back(),
    }
}
