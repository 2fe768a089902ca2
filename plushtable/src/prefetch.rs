//! Running many lookups side by side, only to bring near what they will read.
//!
//! Each key is a little state machine that asks for its next cache lines and then yields to the
//! others. One that needs a page from SSD waits until all are done or waiting, and those pages are
//! read together. Nothing found here is trusted: the real lookup follows.

use tercet_bufmgr::{Access, Attempt, Interrupt, PageId, Result};

use crate::PlushTable;
use crate::bucket::{self, Found, Header};
use crate::directory::{Candidates, Level, Reached};
use crate::filter::Probe;
use crate::payload::Address;
use crate::placement::Key;
use crate::record::Record;
use crate::root::LazyAnchor;

/// The lookups that run side by side.
const WIDTH: usize = 64;

/// How often a lookup may wait for the SSD or start over. A small pool may evict what it waited for.
const PATIENCE: u8 = 12;

/// How far to follow a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// To where a write would put its record.
    DramSlot,
    Record,
    Value,
}

enum Stage<'a> {
    Start,
    DramPage,
    Directory,
    Filter(Level<'a>),
    Buckets(Level<'a>, Candidates),
    Payload(Address),
    Done,
}

struct Lookup<'a> {
    key: Key<'a>,
    probe: Probe,
    stage: Stage<'a>,
    patience: u8,
    waiting: bool,
}

pub(crate) fn prefetch(table: &PlushTable, keys: &[&[u8]], goal: Goal) -> Result<()> {
    let (mut lookups, mut uncached) = (Vec::with_capacity(keys.len().min(WIDTH)), Vec::new());
    for keys in keys.chunks(WIDTH) {
        lookups.extend(keys.iter().filter_map(|key| table.placement.key(key).ok()).map(|key| {
            let probe = Probe::new(key.position, table.placement.seed);
            Lookup { key, probe, stage: Stage::Start, patience: PATIENCE, waiting: false }
        }));
        while !lookups.is_empty() {
            let mut moved = false;
            for lookup in lookups.iter_mut().filter(|lookup| !lookup.waiting && !lookup.is_over()) {
                uncached.extend(lookup.take_turn(table, goal)?);
                moved = true;
            }
            if !moved {
                table.manager.load_many(&uncached, Access::Lines)?;
                uncached.clear();
                lookups.retain(|lookup| !lookup.is_over());
                lookups.iter_mut().for_each(|lookup| lookup.waiting = false);
            }
        }
    }
    Ok(())
}

impl<'a> Lookup<'a> {
    fn is_over(&self) -> bool {
        self.patience == 0 || matches!(self.stage, Stage::Done)
    }

    /// Moves on by one stage, or names the page that it waits for.
    fn take_turn(&mut self, table: &'a PlushTable, goal: Goal) -> Result<Option<PageId>> {
        let uncached = match self.advance(table, goal) {
            Ok(None) => return Ok(None),
            Ok(uncached) => uncached,
            Err(Interrupt::Failed(error)) => return Err(*error),
            Err(Interrupt::Restart) => {
                self.stage = Stage::Start;
                None
            }
        };
        self.patience -= 1;
        self.waiting = uncached.is_some();
        Ok(uncached)
    }

    fn advance(&mut self, table: &'a PlushTable, goal: Goal) -> Attempt<Option<PageId>> {
        let Self { key, probe, stage, .. } = self;
        let PlushTable { manager, simd, .. } = table;
        let shard = table.shard(key.position);
        let uncached = |anchor: &LazyAnchor| {
            anchor.get().map(|anchor| anchor.page()).filter(|&id| !manager.is_cached(id))
        };
        let mut next_for_record = |record: Record| {
            Ok(Some(
                record
                    .address()
                    .filter(|_| goal == Goal::Value)
                    .map_or(Stage::Done, Stage::Payload),
            ))
        };
        let enter = |level: Level<'a>| {
            level.prefetch_filter(probe);
            Stage::Filter(level)
        };

        *stage = match (&mut *stage, shard.dram_page.get()) {
            (Stage::Done, _) | (_, None) => Stage::Done,
            (Stage::Start, Some(anchor)) => {
                if let Some(id) = uncached(&shard.dram_page) {
                    return Ok(Some(id));
                }
                let page = manager.read(anchor, Access::Resident)?;
                shard
                    .dram_homes
                    .lines(key.position)
                    .into_iter()
                    .for_each(|line| page.prefetch(line));
                if goal == Goal::DramSlot { Stage::Done } else { Stage::DramPage }
            }
            (Stage::DramPage, Some(anchor)) => {
                let page = manager.read(anchor, Access::Resident)?;
                match bucket::find(&page, shard.dram_homes, key, *simd, &mut next_for_record)? {
                    Found::At(_, next) => next,
                    Found::Missing(_) => Stage::Directory,
                }
            }
            (Stage::Directory, _) => match (uncached(&shard.directory), shard.directory.get()) {
                (Some(id), _) => return Ok(Some(id)),
                (None, Some(anchor)) => enter(Level::top(manager, anchor, shard.span())?),
                (None, None) => Stage::Done,
            },
            (Stage::Filter(level), _) => {
                if let Some(id) = level.uncached_filter(probe)? {
                    return Ok(Some(id));
                }
                let candidates = level.candidates(probe, *simd)?;
                candidates.for_each(|page| level.prefetch_bucket(page, key.position));
                let Stage::Filter(level) = std::mem::replace(stage, Stage::Done) else {
                    return Ok(None);
                };
                Stage::Buckets(level, candidates)
            }
            (Stage::Buckets(level, candidates), _) => match candidates.peek() {
                Some(candidate) => {
                    if let Some(id) = level.uncached_bucket_page(candidate)? {
                        return Ok(Some(id));
                    }
                    candidates.next();
                    let page = level.bucket_page(candidate)?;
                    match bucket::find(
                        &page,
                        Header::of(&page).homes(),
                        key,
                        *simd,
                        &mut next_for_record,
                    )? {
                        Found::At(_, next) => next,
                        Found::Missing(_) => return Ok(None),
                    }
                }
                None => match level.uncached_child()? {
                    Some(id) => return Ok(Some(id)),
                    None => match level.descend(key.position)? {
                        Reached::Entry(next) => enter(next),
                        Reached::Beside(_) | Reached::Nothing => Stage::Done,
                    },
                },
            },
            (Stage::Payload(address), _) => match table.log.watch().approach(*address)? {
                Some(id) => return Ok(Some(id)),
                None => Stage::Done,
            },
        };
        Ok(None)
    }
}
