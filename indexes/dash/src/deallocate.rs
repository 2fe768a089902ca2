//! Freeing a table, a bounded piece in each step: its segments, its directory, its log and its root.
//!
//! The root says how far that has come, so the table can be reopened between steps.

use tercet_bufmgr::{Result, Step, retry};

use crate::DashTable;
use crate::chain::{self, Chain};
use crate::place::Place;

/// The pages after which a step ends. Segments must be read to be freed, for their chains.
const PAGES_PER_STEP: usize = 64;

/// Frees some pages, and tells whether any are left.
pub(crate) fn deallocate(table: &DashTable, step: &Step<'_>) -> Result<bool> {
    let DashTable { manager, directory, root, log, .. } = table;
    let (mut done, mut freed) = (root.read(manager)?.1.deallocated, 0);
    while freed < PAGES_PER_STEP {
        if let Ok(place) = u32::try_from(done.places).map(Place) {
            let (span, segment) = retry(|| {
                let segment = directory.segment_in_bulk(manager, place)?;
                Ok((chain::span_at(&segment, place)?, segment.upgrade(step)?))
            })?;
            freed += Chain::new(step, segment).free()?;
            done.places = span.end().map_or(1 << 32, |end| end.0.into());
        } else if let Some(pages) = directory.part(manager, done.parts as usize)? {
            freed += pages.len();
            pages.into_iter().try_for_each(|id| step.free(id))?;
            done.parts += 1;
        } else if log.deallocate(step)? {
            break;
        } else {
            return step.free(root.0).map(|()| false);
        }
    }
    root.set_deallocated(step, &done).map(|()| true)
}
