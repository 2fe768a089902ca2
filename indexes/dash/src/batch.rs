//! Many lookups at once.
//!
//! All keys take each step together, and ask for the cache lines of the next: the directory entry, the
//! fingerprints, the record, the payload. Those that meet a page on SSD drop out. When the others are
//! through, those pages are read together, and their keys start over.

use tercet_access::Answers;
use tercet_bufmgr::{Access, Attempt, Interrupt, PageId, Result};
use tercet_records::{Key, Record, Watch};

use crate::DashTable;
use crate::chain;
use crate::place::Place;
use crate::segment::Home;

/// One round each for segments, payloads and answers, and some for a small pool that evicts what was
/// waited for. Keys that are still open then are left to lookups of their own.
const ROUNDS: usize = 6;

/// How far to follow each key.
pub(crate) enum Goal<'g, 'a> {
    /// Until its record is near.
    Record,
    /// Until its value is.
    Value,
    /// Until its value is, which a write may reuse, or else the slot that it will take.
    Write,
    Answer(&'g mut Answers<'a>),
}

/// Follows at most [`MAX_BATCH`](tercet_access::MAX_BATCH) keys.
pub(crate) fn run(table: &DashTable, keys: &[&[u8]], mut goal: Goal<'_, '_>) -> Result<()> {
    let keys: Vec<_> = keys.iter().map(|key| table.hasher.key(key)).collect();
    let mut open = (0..keys.len()).fold(0, |open, number| open | 1 << number);
    for _ in 0..ROUNDS {
        let mut round = Round { table, keys: &keys, again: 0, uncached: Vec::new() };
        round.run(open, &mut goal)?;
        if round.again == 0 {
            break;
        }
        table.manager.load_many(&round.uncached, Access::Lines)?;
        open = round.again;
    }
    Ok(())
}

struct Round<'a> {
    table: &'a DashTable,
    keys: &'a [Key<'a>],
    /// A bit for each key that has dropped out.
    again: u64,
    uncached: Vec<PageId>,
}

impl Round<'_> {
    /// Takes the keys whose bits are set in `open` as far as they can go.
    fn run(&mut self, open: u64, goal: &mut Goal<'_, '_>) -> Result<()> {
        let (DashTable { manager, directory, log, .. }, keys) = (self.table, self.keys);
        let watch = log.watch();

        let mut entries = Vec::with_capacity(keys.len());
        for (number, key) in keys.iter().enumerate().filter(|(number, _)| open >> number & 1 == 1) {
            match directory.entry(manager, Place::of(key.position)) {
                Ok(entry) => {
                    entry.prefetch_segment();
                    entries.push((number, entry));
                }
                Err(interrupt) => self.interrupt(number, interrupt)?,
            }
        }
        for (number, entry) in &entries {
            entry.prefetch(Home::of(keys[*number].position).first_lines());
        }

        let for_writing = matches!(goal, Goal::Write);
        let mut segments = Vec::with_capacity(entries.len());
        for &(number, ref entry) in &entries {
            match directory.follow_cached(entry, Access::Lines) {
                Ok(Ok(segment)) => {
                    Home::of(keys[number].position).prefetch_slot(&segment, for_writing);
                    segments.push((number, segment));
                }
                Ok(Err(id)) => self.wait_for(number, id),
                Err(interrupt) => self.interrupt(number, interrupt)?,
            }
        }

        let mut with_payloads = Vec::new();
        for &(number, ref segment) in &segments {
            let first = chain::search(segment, &keys[number], |record| Ok(Some(record)));
            let outcome = first.and_then(|record| match (record, &mut *goal) {
                (None, Goal::Answer(answers)) => {
                    answers.set_absent(number);
                    Ok(())
                }
                (None, _) | (_, Goal::Record) => Ok(()),
                (Some(record), goal) => match record.address() {
                    None => self.answer(&watch, number, record, goal),
                    Some(address) => watch.prefetch(address).map(|uncached| match uncached {
                        Some(id) => self.wait_for(number, id),
                        None => with_payloads.push((number, record)),
                    }),
                },
            });
            outcome.or_else(|interrupt| self.interrupt(number, interrupt))?;
        }

        with_payloads.into_iter().try_for_each(|(number, record)| {
            let outcome = self.answer(&watch, number, record, goal);
            outcome.or_else(|interrupt| self.interrupt(number, interrupt))
        })
    }

    /// A record that proves to be a colliding key's leaves the key without an answer.
    #[inline(always)]
    fn answer(
        &self,
        watch: &Watch<'_>,
        number: usize,
        record: Record,
        goal: &mut Goal<'_, '_>,
    ) -> Attempt<()> {
        let (Goal::Answer(answers), key) = (goal, &self.keys[number]) else { return Ok(()) };
        match watch.confirm(key, record)? {
            Some(version) => version.answer(key.bytes, number, answers),
            None => Ok(()),
        }
    }

    fn wait_for(&mut self, number: usize, page: PageId) {
        self.again |= 1 << number;
        self.uncached.push(page);
    }

    #[cold]
    fn interrupt(&mut self, number: usize, interrupt: Interrupt) -> Result<()> {
        self.again |= 1 << number;
        match interrupt {
            Interrupt::Restart => Ok(()),
            Interrupt::Failed(error) => Err(*error),
        }
    }
}
