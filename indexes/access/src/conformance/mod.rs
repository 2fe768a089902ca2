//! The one test suite that every index passes.
//!
//! Each scenario runs an index against an in-memory map, on the simulated file system, with pools so
//! small that pages keep moving through all tiers. An index runs them all from a test file:
//!
//! ```text
//! tercet_access::conformance_suite!(Subject::new(MyIndex::create, MyIndex::open).deep(200_000, 3));
//! ```
//!
//! Every scenario prints its seed; the environment variable `TERCET_SEED` sets it.

#![allow(clippy::unwrap_used, clippy::expect_used, reason = "a failure here is a failed test")]

mod concurrent;
mod draw;
mod model;
mod recovery;
mod rig;
mod sequential;
mod space;

use std::sync::Arc;

use tercet_bufmgr::{BufferManager, PageId, Result, Step};

pub use concurrent::readers_and_scanners_beside_writers_see_only_current_values;
pub use draw::{random_bytes, seeded};
pub use model::{Change, Checked};
pub use recovery::{
    a_crash_leaves_exactly_the_last_checkpoint, a_failed_write_leaves_every_other_key,
    deallocating_returns_every_page_across_reopens,
};
pub use rig::{Machine, Rig, Setup};
pub use sequential::{
    a_key_moves_between_short_and_long_values, keys_of_every_length_and_shape_stay_apart,
    long_runs_of_deletes_leave_the_rest, prefetching_spares_later_reads_the_ssd,
    random_calls_match_a_map, scans_honour_every_kind_of_bound, small_records_fill_a_deep_index,
    values_larger_than_the_pools_work, values_of_lengths_around_every_boundary_work,
};
pub use space::{
    a_vacuum_gives_back_the_pages_of_deleted_rows,
    writes_change_no_more_pages_than_the_index_has_said,
};

use crate::AccessMethod;

/// A kind of index: how to make one, and what it supports. Whether it is ordered, it says itself.
pub struct Subject<I> {
    create: fn(Arc<BufferManager>, &Step<'_>) -> Result<I>,
    open: fn(Arc<BufferManager>, PageId) -> Result<I>,
    eight_byte_keys: bool,
    deep_records: u64,
    deep_levels: usize,
}

impl<I: AccessMethod> Subject<I> {
    /// An index that takes any key.
    pub fn new(
        create: fn(Arc<BufferManager>, &Step<'_>) -> Result<I>,
        open: fn(Arc<BufferManager>, PageId) -> Result<I>,
    ) -> Self {
        Self { create, open, eight_byte_keys: false, deep_records: 50_000, deep_levels: 1 }
    }

    /// Says that the index takes only keys of eight bytes.
    #[must_use]
    pub fn eight_byte_keys(self) -> Self {
        Self { eight_byte_keys: true, ..self }
    }

    /// Says that so many `records` of 8 + 8 bytes give the index at least so many `levels`.
    #[must_use]
    pub fn deep(self, records: u64, levels: usize) -> Self {
        Self { deep_records: records, deep_levels: levels, ..self }
    }
}

impl<I> Clone for Subject<I> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<I> Copy for Subject<I> {}

/// Defines one test for each scenario of the [conformance suite](crate::conformance), given a
/// [`Subject`].
#[macro_export]
macro_rules! conformance_suite {
    ($subject:expr) => {
        $crate::conformance_suite!(
            $subject;
            random_calls_match_a_map
            keys_of_every_length_and_shape_stay_apart
            values_of_lengths_around_every_boundary_work
            values_larger_than_the_pools_work
            a_key_moves_between_short_and_long_values
            small_records_fill_a_deep_index
            scans_honour_every_kind_of_bound
            long_runs_of_deletes_leave_the_rest
            prefetching_spares_later_reads_the_ssd
            readers_and_scanners_beside_writers_see_only_current_values
            a_crash_leaves_exactly_the_last_checkpoint
            a_failed_write_leaves_every_other_key
            deallocating_returns_every_page_across_reopens
            writes_change_no_more_pages_than_the_index_has_said
            a_vacuum_gives_back_the_pages_of_deleted_rows
        );
    };
    ($subject:expr; $($scenario:ident)*) => {
        $(
            #[test]
            fn $scenario() {
                $crate::conformance::$scenario($subject);
            }
        )*
    };
}
