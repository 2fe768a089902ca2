//! Claiming the disk space that writes can need, before any of them is logged.

use tercet_access::Demand;
use tercet_bufmgr::{BufferManager, Change, Claim, Result};

use crate::catalog::{Write, for_each_row};
use crate::model::record::Action;

/// The most pages that creating or dropping a table changes, in the catalog and in the table.
pub(super) const PAGES_PER_TABLE: u64 = 16;

/// The writes that stand for the two ends of a range that is freed as it is deleted.
const ENDS_OF_RANGE: u64 = 4;

/// A bound of up to so many pages is not worth tightening.
const FEW_PAGES: u64 = 32;

/// Which of a table's pages writes are taken to reach.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// Any, which takes no time to find.
    Any,
    /// Those that the index finds for their keys.
    Keys,
    /// Those that it finds for the first key, as the others follow that at the table's end.
    End,
}

/// Claims the pages that `writes` can add or alter. Where a first bound would make the page file grow,
/// it is tightened by the `reach` given.
#[inline(always)]
pub(super) fn claim<'p>(
    pages: &'p BufferManager,
    writes: &[Write<'_>],
    reach: Reach,
) -> Result<Claim<'p>> {
    let (change, existing) = (change_by(writes), pages.pages_in_use());
    let mut most = match writes {
        // Most commits are one write, for which the loops cost as much as the counting.
        [write] if !write.table.mirror.is_on() => {
            most_in_one_table(&[*write], existing, Reach::Any)?
        }
        _ => most_pages(writes, existing, Reach::Any)?,
    };
    if most > FEW_PAGES && !pages.has_room(change, most) {
        most = most_pages(writes, existing, reach)?;
    }
    pages.reserve(change, most)
}

/// Claims what a paced commit needs at least: the pages for any one of its deletes.
pub(super) fn claim_for_any_one<'p>(
    pages: &'p BufferManager,
    writes: &[Write<'_>],
) -> Result<Claim<'p>> {
    let mut most = 0;
    for &write in writes {
        let is_range = matches!(write.action, Action::DeleteRange { .. });
        let action = if is_range { Action::Delete { key: &[] } } else { write.action };
        most =
            most.max(most_pages(&[Write { action, ..write }], pages.pages_in_use(), Reach::Any)?);
    }
    pages.reserve(Change::Reclaim, most)
}

#[inline]
pub(super) fn change_by(writes: &[Write<'_>]) -> Change {
    if writes.iter().all(|write| write.action.deletes()) { Change::Delete } else { Change::Grow }
}

/// The most pages that `writes` add or alter, in a database that has `existing` ones.
pub(super) fn most_pages(writes: &[Write<'_>], existing: u64, reach: Reach) -> Result<u64> {
    let mut most = 0;
    for alike in writes.chunk_by(|a, b| a.table.id == b.table.id) {
        // While a table is compacted, its copy takes each write too.
        let copies = 1 + u64::from(alike[0].table.mirror.is_on());
        most += copies * most_in_one_table(alike, existing, reach)?;
    }
    Ok(most)
}

#[inline(always)]
fn most_in_one_table(writes: &[Write<'_>], existing: u64, mut reach: Reach) -> Result<u64> {
    let (method, mut demand) = (&*writes[0].table.method, Demand::default());
    for write in writes {
        match write.action {
            Action::Put { key, value } => demand.put(key, value),
            Action::Patch { bytes, .. } => demand.patch(bytes),
            Action::Delete { key } => demand.delete(key),
            Action::DeleteRange { .. } if method.frees_as_it_deletes() => {
                (demand.keys, reach) = (demand.keys + ENDS_OF_RANGE, Reach::Any);
            }
            Action::DeleteRange { lower, upper } => {
                for_each_row(method, lower, upper, |key, _| {
                    demand.delete(key);
                    Ok(true)
                })?
            }
            Action::Create { .. } | Action::Drop => return Ok(PAGES_PER_TABLE),
        }
    }
    let mut keys = writes.iter().filter_map(|write| write.action.key());
    let reached = match reach {
        Reach::Any => None,
        Reach::Keys => method.reach(&mut keys)?,
        Reach::End => method.reach(&mut keys.take(1))?,
    };
    Ok(method.most_pages(&demand, reached.unwrap_or(existing)) + demand.value_pages(existing))
}
