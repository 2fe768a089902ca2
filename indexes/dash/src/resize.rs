//! Splitting and merging segments.
//!
//! The new segments are built aside, and the directory turns to them with one latch. Only then are the
//! old ones freed, so a failure at any point leaves the table readable.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tercet_bufmgr::{Access, Attempt, Change, PageId, Result, Step, retry};
use tercet_records::Placed;

use crate::DashTable;
use crate::chain::{self, Chain};
use crate::directory::{Directory, Extendible, Linear};
use crate::place::{Place, Span};
use crate::segment::{self, CAPACITY};

/// The most records that two segments merge with. It is far from what one splits with.
const MERGE_RECORDS: usize = CAPACITY / 2;

/// The same on a full disk.
const VACUUM_RECORDS: usize = CAPACITY / 8 * 7;

/// The most pages that a merge changes: the new segment, an overflow page, and the directory's.
const PAGES_PER_MERGE: u64 = 6;

/// The most merges in one delete.
const MERGES: usize = 4;

/// How full segments were when they split, since the table was opened.
#[derive(Default)]
pub(crate) struct SplitTally {
    splits: AtomicU64,
    records: AtomicU64,
    most_unused: AtomicU64,
}

impl SplitTally {
    fn add(&self, records: usize) {
        self.splits.fetch_add(1, Relaxed);
        self.records.fetch_add(records.min(CAPACITY) as u64, Relaxed);
        self.most_unused.fetch_max(CAPACITY.saturating_sub(records) as u64, Relaxed);
    }

    pub(crate) fn figures(&self) -> Vec<(&'static str, u64)> {
        let (splits, capacity) = (self.splits.load(Relaxed), CAPACITY as u64);
        let mut figures = vec![("splits", splits)];
        if let Some(mean) = self.records.load(Relaxed).checked_div(splits) {
            let least = capacity - self.most_unused.load(Relaxed);
            figures.push(("mean_split_fill_percent", 100 * mean / capacity));
            figures.push(("least_split_fill_percent", 100 * least / capacity));
        }
        figures
    }
}

impl DashTable {
    /// Splits a full segment, whose span is `span`.
    #[cold]
    pub(crate) fn split_full(
        &self,
        step: &Step<'_>,
        directory: &Extendible,
        chain: Chain<'_>,
        span: Span,
    ) -> Result<()> {
        let (manager, held) = (&*self.manager, chain.segment.id());
        directory.prepare_split(manager, step, span, held)?;
        self.split(step, chain, span, |[low, high]| {
            let halves = span.halves();
            directory.link(manager, step, &[(halves[0], low), (halves[1], high)], &[held])
        })
    }

    /// Splits the segment whose turn it is. The caller must hold no latch.
    #[cold]
    pub(crate) fn split_next(&self, step: &Step<'_>, directory: &Linear) -> Result<()> {
        let turn = directory.turn(&self.manager, step);
        let Some(change) = turn.next_split()? else { return Ok(()) };
        let chain = self.latch_chain(step, change.span.first())?;
        let held = chain.segment.id();
        self.split(step, chain, change.span, |halves| change.split(halves, &[held]))
    }

    fn split(
        &self,
        step: &Step<'_>,
        chain: Chain<'_>,
        span: Span,
        link: impl FnOnce([PageId; 2]) -> Result<()>,
    ) -> Result<()> {
        let mut records = Vec::new();
        chain.gather(&self.hasher, &[chain.segment.id()], &mut records)?;
        let place = |placed: &Placed| Place::of(placed.position);
        if !records.iter().all(|placed| span.contains(place(placed))) {
            return Err(chain.segment.damage("a record lies outside its segment's span"));
        }
        let [low, high] = span.halves();
        let (lower, upper): (Vec<_>, Vec<_>) =
            records.iter().partition(|placed| place(placed) < high.first());
        link([Chain::build(step, low, lower)?, Chain::build(step, high, upper)?])?;
        self.split_tally.add(records.len());
        chain.free().map(drop)
    }

    /// Merges a few segments if they are sparse, after a delete at `place` has hinted that they are.
    /// The caller must hold no latch.
    #[cold]
    pub(crate) fn shrink(&self, step: &Step<'_>, place: Place) -> Result<()> {
        for _ in 0..MERGES {
            if !self.merge_one(step, place, MERGE_RECORDS)? {
                break;
            }
        }
        Ok(())
    }

    /// Merges the segment of `place` if it fits together with its other half, and gives the place
    /// at which to go on. A linear table merges only the halves of its last split.
    pub(crate) fn vacuum_segment(&self, step: &Step<'_>, place: Place) -> Result<Option<Place>> {
        if self.merge_one(step, place, VACUUM_RECORDS)? {
            return Ok(Some(place));
        }
        let span = retry(|| {
            chain::span_at(&self.directory.segment(&self.manager, place, Access::Lines)?, place)
        })?;
        Ok(span.end().filter(|_| matches!(self.directory, Directory::Extendible(_))))
    }

    /// Merges two segments that have at most `most` records, if there is room, and tells whether it did.
    fn merge_one(&self, step: &Step<'_>, place: Place, most: usize) -> Result<bool> {
        let Ok(_claim) = self.manager.reserve(Change::Reclaim, PAGES_PER_MERGE) else {
            return Ok(false);
        };
        match &self.directory {
            Directory::Extendible(directory) => self.merge_around(step, directory, place, most),
            Directory::Linear(directory) => self.merge_last(step, directory, most),
        }
    }

    fn merge_around(
        &self,
        step: &Step<'_>,
        directory: &Extendible,
        place: Place,
        most: usize,
    ) -> Result<bool> {
        let manager = &*self.manager;
        let sparse = retry(|| {
            let segment = self.directory.segment(manager, place, Access::Lines)?;
            match chain::span_at(&segment, place)?.parent() {
                Some(span) if directory.can_link(manager, span, &[])? => {
                    let Some(chains) = self.latch_if_sparse(step, span, most)? else {
                        return Ok(None);
                    };
                    // Until the halves were latched, their directory page could still split.
                    let held = chains.each_ref().map(|chain| chain.segment.id());
                    Ok(directory.can_link(manager, span, &held)?.then_some((span, chains)))
                }
                _ => Ok(None),
            }
        })?;
        let Some((span, chains)) = sparse else { return Ok(false) };
        self.merge(step, chains, span, most, |id, held| {
            directory.link(manager, step, &[(span, id)], held)
        })
    }

    fn merge_last(&self, step: &Step<'_>, directory: &Linear, most: usize) -> Result<bool> {
        let turn = directory.turn(&self.manager, step);
        let Some(change) = turn.last_split()? else { return Ok(false) };
        let Some(chains) = retry(|| self.latch_if_sparse(step, change.span, most))? else {
            return Ok(false);
        };
        self.merge(step, chains, change.span, most, |id, held| change.merge(id, held))
    }

    /// Latches the halves of `span`, if each is one segment and they have at most `most` records.
    fn latch_if_sparse<'a>(
        &'a self,
        step: &'a Step<'a>,
        span: Span,
        most: usize,
    ) -> Attempt<Option<[Chain<'a>; 2]>> {
        span.halves().into_iter().try_for_each(|half| self.check_links(half.first()))?;
        let mut records = 0;
        let mut read = |half: Span| -> Attempt<_> {
            let segment = self.directory.segment(&self.manager, half.first(), Access::Whole)?;
            records += segment::len(&segment);
            let is_half = chain::span_at(&segment, half.first())? == half;
            Ok((is_half && records <= most).then_some(segment))
        };
        let Some(low) = read(span.halves()[0])? else { return Ok(None) };
        let Some(high) = read(span.halves()[1])? else { return Ok(None) };
        Ok(Some([low.upgrade(step)?, high.upgrade(step)?].map(|page| Chain::new(step, page))))
    }

    fn merge(
        &self,
        step: &Step<'_>,
        chains: [Chain<'_>; 2],
        span: Span,
        most: usize,
        link: impl FnOnce(PageId, &[PageId]) -> Result<()>,
    ) -> Result<bool> {
        let (held, mut records) = (chains.each_ref().map(|chain| chain.segment.id()), Vec::new());
        chains.iter().try_for_each(|chain| chain.gather(&self.hasher, &held, &mut records))?;
        if records.len() > most {
            return Ok(false);
        }
        link(Chain::build(step, span, &records)?, &held)?;
        chains.into_iter().try_for_each(|chain| chain.free().map(drop)).map(|()| true)
    }
}
