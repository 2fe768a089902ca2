//! Resizing and collecting one area, beside its readers and writers, in the paper's four phases.
//!
//! | phase | holds the write lock | does |
//! |---|---|---|
//! | start | yes | notes how far the logs reach, and copies the open one |
//! | load | no | copies the flushed logs |
//! | rehash | no | writes the live objects to new areas, which nothing names yet |
//! | end | yes | appends there what was written meanwhile, and publishes them |
//!
//! All four are one step, so no checkpoint holds a rehash half done. The old area stays whole until
//! the new ones are published, so a failure at any point leaves the table readable.

use std::sync::atomic::Ordering::Relaxed;

use tercet_bufmgr::{Change, Counter, Error, Result, Step, retry};

use crate::area::{Area, Generation, Header, MAX_BLOCKS, MAX_LOGS};
use crate::chain::Chain;
use crate::flush::{by_log, write_blocks, write_logs};
use crate::sort_buffer::{AREA_BUFFERS, Added, Item, SortBuffer};
use crate::span::{AreaNumber, MAX_DEPTH, Span};
use crate::write::{Leeway, Rehashing};
use crate::{WalshTable, policy};

/// The logs that writers may flush during a rehash. It bounds the last phase.
const LATE_LOGS: usize = 12;

/// The most logs that a new area may start with. Late objects may pack half as densely as they did.
const MAX_SETTLED_LOGS: usize = MAX_LOGS - 2 * (LATE_LOGS + 2);

const CROWDED: Error =
    Error::Exhausted("more than 1.5 MiB of a WALSH table's records have nearly the same hash");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// It can be left to a later write.
    Due,
    /// A write cannot go on without it.
    Full,
    /// The disk is full. It is done if it frees a page, and splits nothing.
    Vacuum,
}

/// A rehash between its phases.
pub(crate) struct Rehash {
    /// The area as it was at the start.
    old: Area,
    /// What its open log held then.
    open: SortBuffer,
    /// The areas that will replace it, by ascending hash.
    new: Vec<Area>,
}

impl WalshTable {
    /// Rehashes the area that has `hash`, if it still has this number and still needs it.
    #[cold]
    pub(crate) fn rehash(
        &self,
        step: &Step<'_>,
        number: AreaNumber,
        hash: u64,
        urgency: Urgency,
    ) -> Result<()> {
        let stripe = self.stripe(number);
        let _sole = match (urgency, stripe.rehash.try_lock()) {
            (_, Some(lock)) => lock,
            (Urgency::Full, None) => stripe.rehash.lock(),
            (Urgency::Due | Urgency::Vacuum, None) => return Ok(()),
        };
        let header = retry(|| self.view(hash))?.header;
        let is_full = usize::from(header.logs) == MAX_LOGS;
        let (is_wanted, change) = match urgency {
            Urgency::Vacuum => (header.may_have_garbage(), Change::Reclaim),
            _ => (is_full || header.is_rehash_due(), Change::Grow),
        };
        if header.span().number != number || !is_wanted {
            return Ok(());
        }
        let pages = header.most_pages_of_rehash(urgency);
        let claim = self.manager.reserve(change, pages);
        if claim.is_err() && urgency != Urgency::Full {
            self.owed_pages.fetch_max(if urgency == Urgency::Due { pages } else { 0 }, Relaxed);
            return Ok(());
        }
        let outcome = AREA_BUFFERS.lend(|buffer| {
            let mut rehash = self.start_rehash(hash)?;
            if !self.rebuild(step, &mut rehash, buffer, urgency)? {
                *stripe.write.lock() = None;
                return Ok(());
            }
            self.owed_pages.store(0, Relaxed);
            self.end_rehash(step, &rehash, buffer)
        });
        outcome.inspect_err(|_| *stripe.write.lock() = None)
    }

    /// Rehashes the area that has `hash` if that frees pages, and gives the next area's first hash.
    pub(crate) fn vacuum_area(&self, step: &Step<'_>, hash: u64) -> Result<Option<u64>> {
        let span = retry(|| self.view(hash))?.header.span();
        self.rehash(step, span.number, hash, Urgency::Vacuum)?;
        Ok(span.last().checked_add(1))
    }

    /// The first phase.
    pub(crate) fn start_rehash(&self, hash: u64) -> Result<Rehash> {
        let (view, mut lock) = self.lock(hash)?;
        let (old, mut open) = (self.area(view.head.id())?, SortBuffer::default());
        self.copy_open(&old, old.header.open_log(), &mut open)?;
        let most_logs = (old.logs.len() + LATE_LOGS).min(MAX_LOGS);
        *lock = Some(Rehashing { area: old.header.span().number, most_logs });
        Ok(Rehash { old, open, new: Vec::new() })
    }

    /// The second and third phase. Tells whether the rehash is worth finishing.
    pub(crate) fn rebuild(
        &self,
        step: &Step<'_>,
        rehash: &mut Rehash,
        buffer: &mut SortBuffer,
        urgency: Urgency,
    ) -> Result<bool> {
        buffer.clear();
        self.copy_logs(&rehash.old, 0..rehash.old.logs.len(), buffer)?;
        buffer.append(&rehash.open);
        buffer.keep_live(Added::OldestFirst);
        if urgency == Urgency::Vacuum && !rehash.frees_pages(&buffer.items) {
            return Ok(false);
        }
        rehash.build(step, rehash.old.header.span(), buffer, &buffer.items, urgency).map(|()| true)
    }

    /// The last phase.
    pub(crate) fn end_rehash(
        &self,
        step: &Step<'_>,
        rehash: &Rehash,
        buffer: &mut SortBuffer,
    ) -> Result<()> {
        let Rehash { old, new, .. } = rehash;
        let mut lock = self.stripe(old.header.span().number).write.lock();
        let now = self.area(old.head)?;

        // A flush sorts its log, so all of that is appended, and repeats what the start has copied.
        let mut open = now.header.open_log();
        if now.logs.len() == old.logs.len() {
            open.start = old.header.end.into();
        }
        buffer.clear();
        self.copy_logs(&now, old.logs.len()..now.logs.len(), buffer)?;
        self.copy_open(&now, open, buffer)?;
        for item in &buffer.items {
            let head = new[new.partition_point(|area| area.header.span().last() < item.hash)].head;
            let view = retry(|| self.view_of(head))?;
            // A large value that this hides has been freed by the write itself.
            self.append(step, view, &buffer.object(item), Leeway::FULL)?.ok_or(CROWDED)?;
        }

        // From the highest hashes down, so that no area is found for hashes that it does not have.
        new.iter().rev().try_for_each(|area| self.root.publish(&self.manager, step, area))?;
        *lock = None;
        step.free(now.head)?;
        drop(lock);
        self.manager.count(Counter::Migrations, 1);
        now.pages().skip(1).try_for_each(|id| step.free(id))
    }
}

impl Header {
    fn may_have_garbage(&self) -> bool {
        self.logs > 0 && (self.tombstones > 0 || self.has(Generation::Fresh))
    }

    /// The new logs, and the heads and blocks of the new areas.
    fn most_pages_of_rehash(&self, urgency: Urgency) -> u64 {
        let (logs, blocks) = (u64::from(self.logs), u64::from(self.blocks));
        match urgency {
            Urgency::Vacuum => logs + 2 * blocks + 2,
            // Objects may pack less densely in their new order, and the area may split twice.
            _ => logs + logs / 2 + 4 * (2 + 2 * (blocks + 1).min(MAX_BLOCKS as u64)),
        }
    }
}

impl Rehash {
    /// Whether one new area for the live `items` would have fewer pages than the old one.
    fn frees_pages(&self, items: &[Item]) -> bool {
        let logs = by_log(items).count();
        let blocks = if logs == 0 { 0 } else { 2 * policy::blocks_for(items.len(), logs) };
        logs <= MAX_SETTLED_LOGS && 1 + logs + blocks < self.old.pages().count()
    }

    /// Writes the live `items` of `span` to a new area, or to several if they are many.
    fn build(
        &mut self,
        step: &Step<'_>,
        span: Span,
        buffer: &SortBuffer,
        items: &[Item],
        urgency: Urgency,
    ) -> Result<()> {
        let logs = by_log(items).count();
        let deepest = |item: Option<&Item>| item.map(|item| AreaNumber::of(item.hash, MAX_DEPTH));
        if urgency != Urgency::Vacuum
            && policy::should_split(span, items.len(), logs)
            && deepest(items.first()) != deepest(items.last())
        {
            let [lower, upper] = span.halves();
            let (below, above) =
                items.split_at(items.partition_point(|it| it.hash <= lower.last()));
            self.build(step, lower, buffer, below, urgency)?;
            return self.build(step, upper, buffer, above, urgency);
        }
        if logs > MAX_SETTLED_LOGS {
            return Err(CROWDED);
        }

        let mut header = Header::new(span);
        header.stamp = self.old.header.stamp.wrapping_add(1);
        header.blocks = policy::blocks_for(items.len(), logs) as u8;
        header.values = items.len() as u32;
        header.large = items.iter().filter(|item| item.is_large).count() as u32;
        let chains = &mut vec![Chain::default(); header.chains()];
        let logs = write_logs(step, &header, buffer, items, chains)?;
        let mut blocks = [Vec::new(), Vec::new()];
        if !logs.is_empty() {
            let empty = (0..header.blocks).map(|_| Ok(step.allocate()?.id()));
            blocks = [write_blocks(step, chains)?, empty.collect::<Result<_>>()?];
        }
        (header.settled_logs, header.logs) = (logs.len() as u8, logs.len() as u8);
        self.new.push(Area::create(step, header, blocks, logs)?);
        Ok(())
    }
}
