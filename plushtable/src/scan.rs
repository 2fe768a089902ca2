//! Scans, in the order of (position, key). Under range partitioning that is the order of the keys.
//!
//! A scan takes one *window* of positions at a time, narrow enough to lie in one entry of each level
//! and to hold about the rows that are wanted. It gathers the window's records from all pages on
//! that path, sorts them, and keeps the newest of each key. Since the order does not depend on where
//! a record lies, a migration between two windows neither hides nor repeats a key.

use std::ops::{Bound, RangeBounds};

use tercet_access::{Direction, Rows, Scan};
use tercet_bufmgr::{Access, Attempt, PageId, ReadGuard, Result, retry};
use tercet_records::Placed;

use crate::bucket::{self, Header, USUAL_RECORDS};
use crate::directory::{Level, Reached};
use crate::placement::Span;
use crate::shard::Shard;
use crate::{Partitioning, PlushTable};

/// The most records that a window is meant to have. It is cut short if it proves to have twice as many.
const MAX_WINDOW_RECORDS: usize = 1024;

pub(crate) fn scan(table: &PlushTable, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
    rows.truncate(0);
    let Some(mut rest) = positions_of(table, scan) else { return Ok(false) };
    let mut scanner = Scanner { table, scan, records: Vec::new() };
    // Deleted keys and gaps between keys make windows come up short, so each one aims higher.
    let (mut least, mut stretch) = (8, 1.0);
    loop {
        let wanted = scan.limit.saturating_sub(rows.len()).clamp(least, MAX_WINDOW_RECORDS);
        let watch = table.log.watch().for_scan(scan);
        let window = scanner.gather(rest, wanted, stretch)?;
        let complete = watch.emit(&scanner.records, scan, rows, |key| {
            table.placement.key(key).ok().map(|key| key.position)
        })?;
        if rows.is_full(scan.limit) || !complete && !rows.is_empty() {
            return Ok(true);
        }
        if complete {
            match scan.direction {
                _ if window == rest => return Ok(false),
                Direction::Forward => rest.low = window.high + 1,
                Direction::Backward => rest.high = window.low - 1,
            }
            least = (least * 2).min(MAX_WINDOW_RECORDS);
            stretch = if scanner.records.len() * 2 < wanted { stretch * 8.0 } else { 1.0 };
        }
    }
}

/// The positions that a scan's bounds allow.
fn positions_of(table: &PlushTable, scan: &Scan<'_>) -> Option<Span> {
    let rank = |bound, unbounded| match bound {
        Bound::Included(bytes) | Bound::Excluded(bytes) => table.placement.rank(bytes),
        Bound::Unbounded => unbounded,
    };
    let (low, high) = (rank(scan.lower, 0), rank(scan.upper, u64::MAX));
    if table.placement.partitioning == Partitioning::Hash {
        return Some(Span { low, high: u64::MAX });
    }
    // A bound may have any length. Its rank is the last key inside it, or the first outside.
    let outside = |key: u64, bounds| u64::from(!is_within(bounds, &key.to_be_bytes()));
    let low = low.checked_add(outside(low, (scan.lower, Bound::Unbounded)))?;
    let high = high.checked_sub(outside(high, (Bound::Unbounded, scan.upper)))?;
    (low <= high).then_some(Span { low, high })
}

fn is_within(bounds: (Bound<&[u8]>, Bound<&[u8]>), key: &[u8]) -> bool {
    RangeBounds::<[u8]>::contains(&bounds, key)
}

struct Scanner<'a> {
    table: &'a PlushTable,
    scan: &'a Scan<'a>,
    /// The window's records, in the scan's order; those of one position newest first.
    records: Vec<Placed>,
}

/// The entries that have one position.
struct Path {
    /// The positions that have the same entries.
    span: Span,
    /// Their bucket pages, newest first.
    pages: Vec<PageId>,
    /// Where the pages of the deepest entry start.
    deepest: usize,
    /// Records per position, if they are evenly spread.
    density: f64,
}

impl<'a> Scanner<'a> {
    /// Gathers about `wanted` records from the near end of `rest`, and gives their window.
    fn gather(&mut self, rest: Span, wanted: usize, stretch: f64) -> Result<Span> {
        let PlushTable { manager, placement, .. } = self.table;
        let start = if self.is_forward() { rest.low } else { rest.high };
        let shard = self.table.shard(start);
        self.records.clear();
        // All spans here have `start`, so they overlap.
        let clip = |window: Span, limit| window.overlap(limit).unwrap_or(window);
        let Some(dram_page) = shard.dram_page.get() else { return Ok(clip(rest, shard.span())) };

        // A path can have more pages than the pool, so the directory would not stay valid for an
        // optimistic reader. The lock holds up migrations and handovers, but not other writes.
        let _structure = shard.structure.read();
        let path = retry(|| self.path(shard, start))?;
        let reach = (wanted as f64 * 1.25 * stretch / path.density) as u64;
        let near = Span { low: start.saturating_sub(reach), high: start.saturating_add(reach) };
        let mut window = clip(clip(rest, path.span), near);

        retry(|| {
            bucket::gather(
                &manager.read(dram_page, Access::Resident)?,
                shard.dram_homes,
                placement,
                window,
                &mut self.records,
            )
        })?;
        let (upper, deepest) = path.pages.split_at(path.deepest);
        let bulk = self.scan.bulk;
        // The upper levels' pages serve many windows to come.
        let accesses = if bulk { [Access::Whole, Access::Scan] } else { [Access::Lines; 2] };
        for (pages, access) in [upper, deepest].into_iter().zip(accesses) {
            for (id, mut fetched) in self.prefetch(pages, access, start)? {
                retry(|| {
                    let page = fetched.take().map_or_else(|| manager.read_by_id(id, access), Ok)?;
                    bucket::gather(
                        &page,
                        Header::of(&page).homes(),
                        placement,
                        window,
                        &mut self.records,
                    )
                })?;
                if self.records.len() > 2 * wanted {
                    window = self.cut(window, wanted);
                }
            }
        }
        self.sort();
        Ok(window)
    }

    /// Starts to read `pages` around `position`, with all SSD reads and cache misses in flight together.
    fn prefetch(
        &self,
        pages: &[PageId],
        access: Access,
        position: u64,
    ) -> Result<Vec<(PageId, Option<ReadGuard<'a>>)>> {
        let manager = &self.table.manager;
        if !pages.iter().all(|&id| manager.is_cached(id)) {
            manager.load_many(pages, access)?;
        }
        let start =
            |&id| Ok((id, Some(manager.read_by_id(id, access).inspect(|page| page.prefetch(0))?)));
        let started: Vec<_> = pages.iter().map(start).collect::<Result<_>>()?;
        for page in started.iter().filter_map(|(_, page)| page.as_ref()) {
            Header::of(page)
                .homes()
                .lines(position)
                .into_iter()
                .for_each(|line| page.prefetch(line));
        }
        Ok(started)
    }

    fn path(&self, shard: &Shard, position: u64) -> Attempt<Path> {
        let density = |records: f64, span: Span| records / ((span.high - span.low) as f64 + 1.0);
        let span = shard.span();
        let mut path = Path {
            span,
            pages: Vec::new(),
            deepest: 0,
            density: density(USUAL_RECORDS as f64, span),
        };
        let Some(anchor) = shard.directory.get() else { return Ok(path) };
        let mut level = Level::top(self.table.manager.read(anchor, Access::Whole)?, span)?;
        loop {
            path.span = level.span();
            path.density += density(level.records().into(), level.span());
            path.deepest = path.pages.len();
            path.pages.extend(level.page_ids());
            match level.descend(position)? {
                Reached::Entry(next) => {
                    level = next;
                    continue;
                }
                Reached::Beside(group) if group.low > position => {
                    path.span.high = path.span.high.min(group.low - 1)
                }
                Reached::Beside(group) => path.span.low = path.span.low.max(group.high + 1),
                Reached::Nothing => {}
            }
            return Ok(path);
        }
    }

    /// Narrows the window to its first `wanted` records.
    fn cut(&mut self, window: Span, wanted: usize) -> Span {
        self.sort();
        let last = self.records[wanted - 1].position;
        let window = if self.is_forward() {
            Span { high: last, ..window }
        } else {
            Span { low: last, ..window }
        };
        self.records.retain(|placed| window.contains(placed.position));
        window
    }

    fn sort(&mut self) {
        let flip = if self.is_forward() { 0 } else { u64::MAX };
        self.records.sort_by_key(|placed| placed.position ^ flip);
    }

    fn is_forward(&self) -> bool {
        self.scan.direction == Direction::Forward
    }
}
