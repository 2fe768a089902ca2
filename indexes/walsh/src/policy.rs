//! When an area is rehashed, when it splits, and how many chains it gets. None of this is part of the
//! format.

use crate::area::{CHAINS_IN_BLOCK, Generation, Header, MAX_BLOCKS};
use crate::span::Span;

/// The logs at which the area of the lowest hashes is rehashed. That of the highest has twice as many.
const FULL_LOGS: usize = 40;

/// The most objects for each settled chain, on average.
const CHAIN_LEN: usize = 5;

/// The objects for each pair of a fresh and a settled chain at which an area is rehashed.
const LONG_CHAINS: usize = 12;

/// The logs at which the area of `span` is full.
///
/// All areas fill at the same pace. With one limit they would all split at once, and chains would be
/// long just before; limits that vary by a factor of two keep both the work and the chains even. The
/// first areas split early, so that the writers of a small table do not all share one.
fn full_logs(span: Span) -> usize {
    let staggered = FULL_LOGS + Span::ALL.part(span.first(), FULL_LOGS);
    staggered * usize::from(span.depth + 3).min(8) / 8
}

/// Whether so many live objects, in so many logs, leave an area too little room to grow.
pub(crate) fn should_split(span: Span, objects: usize, logs: usize) -> bool {
    logs > full_logs(span) * 5 / 8 || objects > MAX_BLOCKS * CHAINS_IN_BLOCK * CHAIN_LEN
}

/// The blocks for so many objects in so many logs. Where blocks are cheap beside the logs, chains
/// are shorter: each of their objects is then a cache miss.
pub(crate) fn blocks_for(objects: usize, logs: usize) -> usize {
    let cheap = objects.div_ceil(CHAINS_IN_BLOCK).min(logs / 16);
    objects.div_ceil(CHAINS_IN_BLOCK * CHAIN_LEN).max(cheap).clamp(1, MAX_BLOCKS)
}

impl Header {
    /// Whether the area is full, may be half garbage, or has long chains. Each case takes writes in
    /// proportion to what the rehash copies.
    pub(crate) fn is_rehash_due(&self) -> bool {
        let [fresh, settled] = Generation::NEWEST_FIRST.map(|it| self.logs_of(it).len());
        let (values, tombstones) = (self.values as usize, self.tombstones as usize);
        let is_crowded =
            fresh + settled >= full_logs(self.span()) || values > LONG_CHAINS * self.chains();
        // A small area waits until it may be empty, or every few deletes would rewrite it.
        let is_small = tombstones < 64 && self.logs < 3;
        let is_mostly_deleted = tombstones >= if is_small { values.max(8) } else { values / 2 + 1 };
        (is_crowded && fresh > settled / 4)
            || fresh > settled * 5 / 4 + 1
            || (self.logs > 0 && is_mostly_deleted)
    }
}
