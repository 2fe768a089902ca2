//! Reading the log after a crash.
//!
//! A first pass finds every intact record, and the first sequence number that is missing. Replay
//! ends there. That is a torn tail, which is normal, unless a record says that the missing commit
//! had been durable: then the log is damaged, and nothing is replayed.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use tercet_bufmgr::{Error, Result};
use tercet_device::log::{self, HEADER_SIZE, Header};

use super::media::{Generation, Media, Position, Revocation, Stamp, UNIT};

/// After this many units without a record, only the start of each further unit is looked at.
const SEARCHED_UNITS: usize = 32;

/// The commits after a checkpoint, in order.
pub(crate) struct Replay<'a> {
    media: &'a Media,
    checkpoint: Position,
    /// The next record of each run, by its number. Commits are numbered from the checkpoint on.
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

/// What the first pass learns.
#[derive(Default)]
struct Survey {
    runs: Vec<Run>,
    /// A bit for each commit that has a record.
    present: Vec<u64>,
    /// The last commit that some record says was durable.
    durable: u32,
}

impl<'a> Replay<'a> {
    /// Finds the commits after `checkpoint`, changing nothing.
    pub(crate) fn new(media: &'a Media, checkpoint: Position) -> Result<Self> {
        let mut replay = Self {
            media,
            checkpoint,
            runs: BinaryHeap::new(),
            void: BTreeSet::new(),
            replayed: 0,
            count: 0,
        };
        if checkpoint.run == 0 {
            return Ok(replay);
        }
        let mut survey = Survey { present: vec![1], ..Survey::default() };
        for generation in [checkpoint.generation, checkpoint.generation.wrapping_add(1)] {
            replay.survey(generation, &mut survey);
        }
        let whole_words = survey.present.iter().take_while(|&&word| word == u64::MAX).count();
        replay.count = whole_words as u32 * 64
            + survey.present.get(whole_words).map_or(0, |word| word.trailing_ones())
            - 1;
        if survey.durable > replay.count {
            let missing = checkpoint.sequence.wrapping_add(u64::from(replay.count) + 1);
            let after_gap = survey.runs.iter().filter(|run| run.number > replay.count).min();
            let (generation, offset) =
                after_gap.map_or((checkpoint.generation, 0), |run| (run.generation, run.offset));
            return Err(replay.damage(
                generation,
                offset,
                &format!("the durable commit {missing} is missing"),
            ));
        }
        replay.runs = survey.runs.into_iter().map(Reverse).collect();
        Ok(replay)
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
    pub(crate) fn next(&mut self, payload: &mut Vec<u8>) -> Result<bool> {
        let Some(Reverse(run)) = self.runs.pop().filter(|_| self.replayed < self.count) else {
            return Ok(false);
        };
        let header = self
            .read(run.generation, run.offset, Some(&mut *payload))
            .filter(|_| run.number == self.replayed + 1);
        let header = header
            .ok_or_else(|| self.damage(run.generation, run.offset, "a record is out of order"))?;
        self.replayed += 1;
        if self.void.contains(&run.number) {
            payload.clear();
        }

        let offset = run.offset + self.media.record_size(header.len);
        if let Some(next) =
            (offset < run.end).then(|| self.read(run.generation, offset, None)).flatten()
        {
            let number = self.number_of(Stamp::from_bits(next.stamp).sequence);
            self.runs.push(Reverse(Run { number, offset, ..run }));
        }
        Ok(true)
    }

    /// The error for one of the records that were given last.
    pub(crate) fn reject(&self, problem: &str) -> Error {
        let half = &self.media.halves[self.space(self.checkpoint.generation).half];
        Error::damaged(
            &half.path,
            format!("a commit at or before number {} {problem}", self.position().sequence),
        )
    }

    fn survey(&mut self, generation: u64, survey: &mut Survey) {
        let len = self.media.halves[self.space(generation).half].opened_len;

        let (mut offset, mut last_found, mut payload) = (0, 0, Vec::new());
        while offset < len {
            let Some(header) = self
                .read(generation, offset, None)
                .and_then(|_| self.read(generation, offset, Some(&mut payload)))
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
                self.void.extend([number, self.number_of(revoked.sequence.get())])
            });
            survey.note(Run { number, generation, offset, end });
            (offset, last_found) = (end, end);
        }
    }

    /// The record at `offset`: verified, if its payload is wanted, and else only plausible.
    fn read(
        &self,
        generation: u64,
        offset: usize,
        payload: Option<&mut Vec<u8>>,
    ) -> Option<Header> {
        let generation = self.space(generation);
        let half = &self.media.halves[generation.half];
        let end = if offset.is_multiple_of(UNIT) {
            half.opened_len
        } else {
            offset.next_multiple_of(UNIT)
        };
        let (space, seed) = (half.bytes(offset, end - offset), generation.seed(offset));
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
        Generation::new(self.checkpoint.run, generation)
    }

    fn damage(&self, generation: u64, offset: usize, problem: &str) -> Error {
        let half = &self.media.halves[self.space(generation).half];
        Error::damaged(&half.path, format!("near byte {}, {problem}", half.start + offset))
    }
}

impl Survey {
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
