//! Scans, in the order of (hash, key).
//!
//! Segments follow each other in that order, so a scan sorts one at a time. Since the order does not
//! depend on where a record lies, a split or a merge between two of them neither hides nor repeats a key.

use std::ops::Bound;

use tercet_access::{Rows, Scan};
use tercet_bufmgr::{Access, Attempt, Result, retry};
use tercet_records::Placed;

use crate::DashTable;
use crate::chain;
use crate::place::{Place, Span};

pub(crate) fn scan(table: &DashTable, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
    rows.truncate(0);
    let mut from = match scan.lower {
        Bound::Included(key) | Bound::Excluded(key) => table.hasher.hash(key),
        Bound::Unbounded => 0,
    };
    let (mut place, mut records) = (Place::of(from), Vec::new());
    loop {
        let watch = table.log.watch().for_scan(scan);
        let span = retry(|| gather(table, place, scan.bulk, &mut records))?;
        records.retain(|placed| placed.position >= from && Place::of(placed.position) >= place);
        let left_out = keep_first(&mut records, scan.limit - rows.len());

        let complete = watch.emit(&records, scan, rows, |key| Some(table.hasher.hash(key)))?;
        if rows.is_full(scan.limit) || !complete && !rows.is_empty() {
            return Ok(true);
        }
        match (left_out, span.end()) {
            _ if !complete => {}
            (Some(position), _) => from = position,
            (None, Some(end)) => place = end,
            (None, None) => return Ok(false),
        }
    }
}

/// Replaces `records` with those of the segment that has `place`, and gives its span.
fn gather(table: &DashTable, place: Place, bulk: bool, records: &mut Vec<Placed>) -> Attempt<Span> {
    let DashTable { manager, directory, hasher, .. } = table;
    let (segment, access) = match bulk {
        true => (directory.segment_in_bulk(manager, place)?, Access::Scan),
        false => (directory.segment(manager, place, Access::Whole)?, Access::Whole),
    };
    let (span, mut next) = (chain::span_at(&segment, place)?, Some(segment));
    records.clear();
    while let Some(page) = next {
        let start = records.len();
        chain::gather(&page, hasher, records)?;
        if !records[start..].iter().all(|placed| span.contains(Place::of(placed.position))) {
            return Err(page.reject("a record lies outside its segment's span"));
        }
        next = chain::next(&page, access)?;
    }
    Ok(span)
}

/// Sorts `records`, of which it may keep only a few more than `wanted`. If so, it gives the position
/// from which on they are left out.
fn keep_first(records: &mut Vec<Placed>, wanted: usize) -> Option<u64> {
    let mut left_out = None;
    if wanted < records.len() / 2 {
        let last = records.select_nth_unstable_by_key(wanted, |placed| placed.position).1.position;
        records.retain(|placed| placed.position <= last);
        left_out = last.checked_add(1);
    }
    records.sort_unstable_by_key(|placed| placed.position);
    left_out
}
