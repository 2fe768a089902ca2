//! Reading the log after a crash.
//!
//! A first pass finds every intact record, and the first sequence number that is missing. Replay
//! ends there. That is a torn tail, which is normal, unless a record or the watermark says that the
//! missing commit had been durable: then the log is damaged, and nothing is replayed.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::ops::Range;
use std::path::Path;

use parking_lot::Mutex;
use tercet_bufmgr::{Error, Result};
use tercet_device::log::{self, HEADER_SIZE, Header};

use super::media::{Generation, Media, Position, Revocation, Stamp, UNIT};
use super::watermark;
use crate::model::worker_pool::WorkerPool;

/// After this many units without a record, only the start of each further unit is looked at.
const SEARCHED_UNITS: usize = 32;

/// The CPU is asked for the bytes this far past each record. By itself it stops at the end of each page.
const READ_AHEAD: usize = 1024;

/// The commits after a checkpoint, in order.
///
/// After a large commit had failed, version 0.1.0 filled its units with records that straddle their
/// borders. So a record that directly follows another may end anywhere.
pub(crate) struct Replay<'a> {
    media: &'a Media,
    checkpoint: Position,
    /// That of the checkpoint, and the next.
    generations: [Generation; 2],
    /// The runs that replay has not reached, last first. Commits are numbered from the checkpoint on.
    ahead: Vec<Run>,
    /// What is left of the runs that it has: one for each partition, unless the log is forged.
    runs: BinaryHeap<Reverse<Run>>,
    /// The numbers of the revoked commits, and of the records that revoke them.
    void: BTreeSet<u32>,
    replayed: u32,
    count: u32,
}

/// Records that follow each other in one unit, and so ascend.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Run {
    number: u32,
    generation: u64,
    offset: usize,
    end: usize,
}

/// How far a record may extend. The nearer the bound, the fewer stray bytes look like a record.
#[derive(Clone, Copy)]
enum Reach {
    Unit,
    Half,
}

/// What the first pass learns.
#[derive(Default)]
struct Survey {
    runs: Vec<Run>,
    /// A bit for each commit that has a record.
    present: Vec<u64>,
    /// The last commit that some record says was durable.
    durable: u32,
    void: BTreeSet<u32>,
}

impl<'a> Replay<'a> {
    /// Finds the commits after `checkpoint`, changing nothing. Those up to number `synced` must be there.
    pub(crate) fn new(
        media: &'a Media,
        checkpoint: Position,
        synced: u64,
        workers: WorkerPool,
    ) -> Result<Self> {
        let mut replay = Self {
            media,
            checkpoint,
            generations: [0, 1]
                .map(|later| Generation::new(checkpoint.run, checkpoint.generation + later)),
            ahead: Vec::new(),
            runs: BinaryHeap::new(),
            void: BTreeSet::new(),
            replayed: 0,
            count: 0,
        };
        if checkpoint.is_closed() {
            return Ok(replay);
        }
        let survey = Mutex::new(Survey { present: vec![1], ..Survey::default() });
        let generations = [checkpoint.generation, checkpoint.generation + 1].into_iter();
        let pieces: Vec<_> =
            generations.flat_map(|generation| replay.pieces(generation, workers.jobs())).collect();
        let job = |(generation, bytes)| {
            let (replay, survey) = (&replay, &survey);
            move || {
                let found = replay.survey(generation, bytes);
                survey.lock().add(found);
                Ok(())
            }
        };
        workers.share(pieces.into_iter().map(job))?;
        media.check()?;
        let survey = survey.into_inner();
        let whole_words = survey.present.iter().take_while(|&&word| word == u64::MAX).count();
        replay.count = whole_words as u32 * 64
            + survey.present.get(whole_words).map_or(0, |word| word.trailing_ones())
            - 1;
        let missing = checkpoint.sequence.wrapping_add(u64::from(replay.count) + 1);
        if survey.durable > replay.count || synced >= missing {
            let mut problem = format!("the durable commit {missing} is missing");
            if survey.durable <= replay.count {
                let name = watermark::FILE_NAME;
                problem += &format!("; remove {name:?} to open without it and those after it");
            }
            let (generation, offset) = survey.place_of_gap(replay.count, checkpoint.generation);
            return Err(replay.damage(generation, offset, &problem));
        }
        (replay.ahead, replay.void) = (survey.runs, survey.void);
        replay.ahead.sort_unstable_by_key(|&run| Reverse(run));
        Ok(replay)
    }

    pub(crate) fn media(&self) -> &'a Media {
        self.media
    }

    /// How many commits have been given, and how many there are.
    pub(crate) fn progress(&self) -> (u64, u64) {
        (self.replayed.into(), self.count.into())
    }

    /// The position of a checkpoint that holds all commits given so far.
    pub(crate) fn position(&self) -> Position {
        Position {
            sequence: self.checkpoint.sequence.wrapping_add(self.replayed.into()),
            ..self.checkpoint
        }
    }

    /// Replaces `payload` with the next commit's; false at the end.
    #[inline]
    pub(crate) fn next(&mut self, payload: &mut Vec<u8>) -> Result<bool> {
        let Some(run) = self.next_run() else { return Ok(false) };
        let space = self.space(run.generation);
        let header = self.read(space, run.offset, Reach::Half, None);
        let Some(header) = header.filter(|_| run.number == self.replayed + 1) else {
            self.media.check()?;
            return Err(self.damage(run.generation, run.offset, "a record is out of order"));
        };
        self.replayed += 1;
        payload.clear();
        if !self.void.contains(&run.number) {
            // The survey has verified it.
            self.media.halves[space.half]
                .bytes(run.offset + HEADER_SIZE, header.len)
                .append_to(payload);
        }

        let offset = run.offset + self.media.record_size(header.len);
        let next = (offset < run.end).then(|| self.read(space, offset, Reach::Half, None));
        if let Some(next) = next.flatten() {
            let number = self.number_of(Stamp::from_bits(next.stamp).sequence);
            self.runs.push(Reverse(Run { number, offset, ..run }));
        }
        self.media.check().map(|()| true)
    }

    /// Takes the run with the lowest number, unless all commits have been given.
    #[inline(always)]
    fn next_run(&mut self) -> Option<Run> {
        let wanted = self.replayed.checked_add(1).filter(|&wanted| wanted <= self.count)?;
        while let Some(run) = self.ahead.pop_if(|run| run.number <= wanted || self.runs.is_empty())
        {
            self.runs.push(Reverse(run));
        }
        self.runs.pop().map(|Reverse(run)| run)
    }

    /// The file in which the commits begin.
    pub(crate) fn path(&self) -> &Path {
        &self.media.halves[self.space(self.checkpoint.generation).half].path
    }

    /// Cuts a generation's space into about `count` pieces. Each but the first begins with a record, so
    /// that surveying them apart finds what one pass would.
    fn pieces(&self, generation: u64, count: usize) -> Vec<(u64, Range<usize>)> {
        let space = self.space(generation);
        let len = self.media.halves[space.half].opened_len;
        let stride = (len / count).next_multiple_of(UNIT).max(UNIT);
        let has_record = |&offset: &usize| {
            self.read(space, offset, Reach::Half, Some(&mut Vec::new())).is_some()
        };
        let starts = (stride..len).step_by(stride).filter(has_record);
        let borders: Vec<_> = [0].into_iter().chain(starts).chain([len]).collect();
        borders.windows(2).map(|ends| (generation, ends[0]..ends[1])).collect()
    }

    fn survey(&self, generation: u64, bytes: Range<usize>) -> Survey {
        let (space, mut survey) = (self.space(generation), Survey::default());
        let (mut offset, mut last_found, mut payload) = (bytes.start, bytes.start, Vec::new());
        while offset < bytes.end {
            // Most bytes that do not follow a record are none, and need no hashing to show it.
            let follows = offset == last_found;
            let reach =
                if follows || offset.is_multiple_of(UNIT) { Reach::Half } else { Reach::Unit };
            let is_likely = follows || self.read(space, offset, reach, None).is_some();
            let Some(header) =
                is_likely.then(|| self.read(space, offset, reach, Some(&mut payload))).flatten()
            else {
                let searching = offset < last_found + SEARCHED_UNITS * UNIT;
                offset = (offset + 1).next_multiple_of(if searching {
                    self.media.alignment
                } else {
                    UNIT
                });
                continue;
            };
            let stamp = Stamp::from_bits(header.stamp);
            let (number, end) =
                (self.number_of(stamp.sequence), offset + self.media.record_size(header.len));
            survey.durable = survey.durable.max(self.number_of(stamp.durable));
            Revocation::from_payload(&payload).inspect(|revoked| {
                survey.void.extend([number, self.number_of(revoked.sequence.get())])
            });
            survey.note(Run { number, generation, offset, end });
            (offset, last_found) = (end, end);
        }
        survey
    }

    /// The record at `offset`: verified, if its payload is wanted, and else only plausible.
    #[inline(always)]
    fn read(
        &self,
        generation: Generation,
        offset: usize,
        reach: Reach,
        payload: Option<&mut Vec<u8>>,
    ) -> Option<Header> {
        let half = &self.media.halves[generation.half];
        let end = match reach {
            Reach::Half => half.opened_len,
            Reach::Unit => offset.next_multiple_of(UNIT),
        };
        let (space, seed) = (half.bytes(offset, end - offset), generation.seed(offset));
        half.mapping.region().prefetch(half.start + offset + READ_AHEAD);
        let header = match payload {
            Some(payload) => log::read(space, seed, payload),
            None => log::peek(space, seed),
        }?;
        let most_records = self.media.halves.iter().map(|half| half.opened_len / HEADER_SIZE).sum();
        let distance =
            Stamp::from_bits(header.stamp).sequence.wrapping_sub(self.checkpoint.sequence as u32);
        ((distance as i32).unsigned_abs() as usize <= most_records).then_some(header)
    }

    /// How many commits after the checkpoint this one is; zero if the checkpoint holds it.
    fn number_of(&self, sequence: u32) -> u32 {
        (sequence.wrapping_sub(self.checkpoint.sequence as u32) as i32).max(0) as u32
    }

    fn space(&self, generation: u64) -> Generation {
        self.generations[usize::from(generation != self.checkpoint.generation)]
    }

    fn damage(&self, generation: u64, offset: usize, problem: &str) -> Error {
        let half = &self.media.halves[self.space(generation).half];
        Error::damaged(&half.path, format!("near byte {}, {problem}", half.start + offset))
    }
}

impl Survey {
    /// The generation and offset near which the commit after number `last` should be.
    fn place_of_gap(&self, last: u32, first_generation: u64) -> (u64, usize) {
        let after = self.runs.iter().filter(|run| run.number > last).min();
        let before = self.runs.iter().filter(|run| run.number <= last).max();
        (after.map(|run| (run.generation, run.offset)))
            .or(before.map(|run| (run.generation, run.end)))
            .unwrap_or((first_generation, 0))
    }

    fn add(&mut self, mut other: Self) {
        self.runs.append(&mut other.runs);
        self.void.append(&mut other.void);
        self.durable = self.durable.max(other.durable);
        self.present.resize(self.present.len().max(other.present.len()), 0);
        self.present.iter_mut().zip(other.present).for_each(|(word, more)| *word |= more);
    }

    fn note(&mut self, record: Run) {
        if record.number == 0 {
            return;
        }
        let word = record.number as usize / 64;
        if word >= self.present.len() {
            self.present.resize(word + 1, 0);
        }
        self.present[word] |= 1 << (record.number % 64);
        let continues = |run: &&mut Run| {
            (run.generation, run.end) == (record.generation, record.offset)
                && !record.offset.is_multiple_of(UNIT)
        };
        match self.runs.last_mut().filter(continues) {
            Some(run) => run.end = record.end,
            None => self.runs.push(record),
        }
    }
}
