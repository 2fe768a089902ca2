//! Many lookups at once.
//!
//! Each key is a little state machine that asks for its next cache lines and then yields to the
//! others. One that needs a page from SSD waits until all are done or waiting, and those pages are
//! read together. The search is that of [`lookup`](crate::lookup), but it ends at the first record
//! with the key's word. Where that is not the answer, the key is left to a lookup of its own.

use tercet_access::Answers;
use tercet_bufmgr::{Access, Attempt, Interrupt, PageId, Result};
use tercet_records::{Key, Probe, Record, Watch};

use crate::PlushTable;
use crate::bucket::{self, Found, Header};
use crate::directory::{Candidates, Level, Reached};

/// How often a lookup may wait for the SSD or start over. A small pool may evict what it waited for.
const PATIENCE: u8 = 12;

/// How far to follow each key.
pub(crate) enum Goal<'g, 'a> {
    /// Until its record is near.
    Record,
    /// Until its value is.
    Value,
    Answer(&'g mut Answers<'a>),
}

#[derive(Clone, Copy)]
enum Stage {
    Start,
    DramPage,
    Directory,
    Filter,
    Buckets(Candidates),
    Payload(Record),
    Value(Record),
    Done,
}

struct Lookup<'a> {
    /// The key's place in its batch.
    number: usize,
    key: Key<'a>,
    probe: Probe,
    watch: Watch<'a>,
    /// Where it is in the directory, in the stages that are there.
    level: Option<Level<'a>>,
    stage: Stage,
    patience: u8,
    waiting: bool,
}

/// Follows at most [`MAX_BATCH`](tercet_access::MAX_BATCH) keys.
pub(crate) fn run(table: &PlushTable, keys: &[&[u8]], mut goal: Goal<'_, '_>) -> Result<()> {
    let start = |(number, key)| {
        let key = table.placement.key(key).ok()?;
        Some(Lookup {
            number,
            key,
            probe: table.placement.probe(key.position),
            watch: table.log.watch(),
            level: None,
            stage: Stage::Start,
            patience: PATIENCE,
            waiting: false,
        })
    };
    let (mut lookups, mut uncached) = (Vec::with_capacity(keys.len()), Vec::new());
    lookups.extend(keys.iter().copied().enumerate().filter_map(start));
    loop {
        let mut moved = false;
        for lookup in lookups.iter_mut().filter(|lookup| !lookup.waiting && !lookup.is_over()) {
            uncached.extend(lookup.take_turn(table, &mut goal)?);
            moved = true;
        }
        if !moved && uncached.is_empty() {
            return Ok(());
        } else if !moved {
            table.manager.load_many(&uncached, Access::Lines)?;
            uncached.clear();
            lookups.iter_mut().for_each(|lookup| lookup.waiting = false);
        }
    }
}

impl<'a> Lookup<'a> {
    fn is_over(&self) -> bool {
        self.patience == 0 || matches!(self.stage, Stage::Done)
    }

    /// Moves on by one stage, or names the page that it waits for.
    #[inline(always)]
    fn take_turn(
        &mut self,
        table: &'a PlushTable,
        goal: &mut Goal<'_, '_>,
    ) -> Result<Option<PageId>> {
        let uncached = match self.advance(table, goal) {
            Ok(None) => return Ok(None),
            Ok(uncached) => uncached,
            Err(Interrupt::Failed(error)) => return Err(*error),
            Err(Interrupt::Restart) => {
                (self.stage, self.watch) = (Stage::Start, table.log.watch());
                None
            }
        };
        self.patience -= 1;
        self.waiting = uncached.is_some();
        Ok(uncached)
    }

    #[inline(always)]
    fn advance(
        &mut self,
        table: &'a PlushTable,
        goal: &mut Goal<'_, '_>,
    ) -> Attempt<Option<PageId>> {
        let (PlushTable { manager, simd, .. }, key) = (table, &self.key);
        let shard = table.shard(key.position);
        let mut first = |record| Ok(Some(record));

        self.stage = match (self.stage, shard.dram_page.get(), &self.level) {
            (Stage::Start, Some(anchor), _) => {
                let page = manager.read(anchor, Access::Resident)?;
                shard.dram_homes.lines(key.position)[..4]
                    .iter()
                    .for_each(|&line| page.prefetch(line));
                Stage::DramPage
            }
            (Stage::DramPage, Some(anchor), _) => {
                let page = manager.read(anchor, Access::Resident)?;
                match bucket::find(&page, shard.dram_homes, key, *simd, &mut first)? {
                    Found::At(_, record) => self.found(record, goal)?,
                    Found::Missing(_) => Stage::Directory,
                }
            }
            (Stage::Directory, ..) => match shard.directory.get() {
                Some(anchor) => match manager.read_cached(anchor, Access::Whole)? {
                    Some(page) => self.enter(Level::top(page, shard.span())?),
                    None => return Ok(Some(anchor.page())),
                },
                None => self.absent(goal),
            },
            (Stage::Filter, _, Some(level)) => {
                let candidates = match level.cached_candidates(&self.probe, *simd)? {
                    Ok(candidates) => candidates,
                    Err(id) => return Ok(Some(id)),
                };
                candidates.for_each(|page| level.prefetch_bucket(page, key.position));
                Stage::Buckets(candidates)
            }
            (Stage::Buckets(mut candidates), _, Some(level)) => match candidates.next() {
                Some(candidate) => {
                    let page = match level.cached_bucket_page(candidate)? {
                        Ok(page) => page,
                        Err(id) => return Ok(Some(id)),
                    };
                    match bucket::find(&page, Header::of(&page).homes(), key, *simd, &mut first)? {
                        Found::At(_, record) => self.found(record, goal)?,
                        Found::Missing(_) => Stage::Buckets(candidates),
                    }
                }
                None => match level.descend_cached(key.position)? {
                    Err(id) => return Ok(Some(id)),
                    Ok(Reached::Entry(next)) => self.enter(next),
                    Ok(Reached::Beside(_) | Reached::Nothing) => self.absent(goal),
                },
            },
            (Stage::Payload(record), ..) => {
                match record.address().map(|address| self.watch.prefetch(address)).transpose()? {
                    Some(Some(id)) => return Ok(Some(id)),
                    _ => Stage::Value(record),
                }
            }
            (Stage::Value(record), ..) => self.answer(record, goal)?,
            (Stage::Start, None, _) => self.absent(goal),
            _ => Stage::Done,
        };
        Ok(None)
    }

    #[inline(always)]
    fn enter(&mut self, level: Level<'a>) -> Stage {
        level.prefetch_filter(&self.probe);
        self.level = Some(level);
        Stage::Filter
    }

    #[inline(always)]
    fn absent(&self, goal: &mut Goal<'_, '_>) -> Stage {
        if let Goal::Answer(answers) = goal {
            answers.set_absent(self.number);
        }
        Stage::Done
    }

    #[inline(always)]
    fn found(&self, record: Record, goal: &mut Goal<'_, '_>) -> Attempt<Stage> {
        match (record.address(), &goal) {
            (_, Goal::Record) => Ok(Stage::Done),
            (Some(_), _) => Ok(Stage::Payload(record)),
            (None, _) => self.answer(record, goal),
        }
    }

    #[inline(always)]
    fn answer(&self, record: Record, goal: &mut Goal<'_, '_>) -> Attempt<Stage> {
        let Goal::Answer(answers) = goal else { return Ok(Stage::Done) };
        if let Some(version) = self.watch.confirm(&self.key, record)? {
            version.answer(self.key.bytes, self.number, answers)?;
        }
        Ok(Stage::Done)
    }
}
