//! One thread's calls to the store: each is timed, judged and recorded here.
//!
//! Only the call itself is timed, with the copy that takes its result out of the store. Making
//! keys and values comes before, and verifying comes after.

use std::hint::black_box;
use std::ops::Range;

use fastrand::Rng;

use super::clock::{Clock, NEVER, Span};
use super::recorder::{Failure, Recorder};
use crate::draw::Action;
use crate::record::{Contents, Layout};
use crate::report::Block;
use crate::{Client, Get, Operation, Put, ReturnCode, Workload};

/// What the driver keeps about a read, beside its [`Get`].
#[derive(Default)]
pub(super) struct Answer {
    pub due: u64,
    /// The one field asked for, if not all.
    pub field: Option<usize>,
    /// Whether the key is meant to be absent.
    pub miss: bool,
    found: bool,
    bytes: Vec<u8>,
}

pub(super) struct Session<'a, C> {
    client: C,
    pub clock: Clock,
    pub recorder: Recorder<'a>,
    pub contents: Contents<'a>,
    /// The latest timed call. Its end serves as the time of day, at no further cost.
    pub last: Span,
    layout: &'a Layout,
    batches: bool,
    /// Whether the workload deletes, so that any record may rightly be gone.
    deletes: bool,
    scratch: Vec<u8>,
}

impl<'a, C: Client> Session<'a, C> {
    pub fn new(
        workload: &'a Workload,
        client: C,
        clock: Clock,
        recorder: Recorder<'a>,
        rng: Rng,
    ) -> Self {
        Self {
            client,
            clock,
            recorder,
            contents: Contents::new(&workload.layout, rng),
            last: Span { due: NEVER, start: 0, end: 0 },
            layout: &workload.layout,
            batches: workload.batch_size > 1,
            deletes: workload.operations.mix.has(Action::Delete),
            scratch: Vec::new(),
        }
    }

    /// Whether an update of `fields` can be a put: it replaces everything, and cannot bring back a
    /// deleted record.
    #[inline]
    pub fn is_blind(&self, fields: &Range<usize>) -> bool {
        fields.len() == self.layout.fields && !self.deletes
    }

    /// Reads a batch, and returns how many of its reads failed.
    #[inline]
    pub fn read(&mut self, gets: &[Get], answers: &mut [Answer]) -> usize {
        self.read_as(self.batches, gets, answers)
    }

    /// Reads one record without batching, and returns whether that succeeded.
    #[inline]
    pub fn read_now(&mut self, get: &Get, answer: &mut Answer) -> bool {
        self.read_as(false, std::slice::from_ref(get), std::slice::from_mut(answer)) == 0
    }

    #[inline]
    fn read_as(&mut self, many: bool, gets: &[Get], answers: &mut [Answer]) -> usize {
        answers.iter_mut().for_each(|answer| answer.found = false);
        let mut keep = |index: usize, bytes: &[u8]| {
            answers[index].found = true;
            copy(bytes, &mut answers[index].bytes);
        };
        let result =
            timed(self.recorder.is_timing.then_some(&self.clock), &mut self.last, || match gets {
                [get] if !many => {
                    self.client.read(&get.key, get.part, |bytes| keep(0, bytes)).map(drop)
                }
                _ => self.client.read_many(gets, keep),
            });
        let mut failed = 0;
        for (get, answer) in gets.iter().zip(&*answers) {
            let outcome = match (&result, answer.miss, answer.found) {
                (Err(error), ..) => Err(Failure::Store(error)),
                (Ok(()), true, true) => Err(Failure::Phantom),
                (Ok(()), true, false) => Ok(ReturnCode::NotFound),
                (Ok(()), false, found) => self.presence(found),
            };
            let to_verify = self.layout.verifiable && matches!(outcome, Ok(ReturnCode::Ok));
            let span = Span { due: answer.due, ..self.last };
            let read = self.recorder.call(Operation::Read, &get.key, span, outcome);
            failed += usize::from(!read || (to_verify && !self.verify(&get.key, answer)));
        }
        failed
    }

    fn verify(&mut self, key: &[u8], answer: &Answer) -> bool {
        let start = self.clock.now();
        self.contents.write(key, self.layout.span(answer.field), &mut self.scratch);
        let outcome = match &answer.bytes {
            bytes if *bytes == self.scratch => Ok(ReturnCode::Ok),
            bytes if bytes.is_empty() => Err(Failure::Empty),
            _ => Err(Failure::Mismatch),
        };
        let span = Span { due: NEVER, start, end: self.clock.now() };
        self.recorder.call(Operation::Verify, key, span, outcome)
    }

    /// Stores a batch of whole records, due at `dues`, and returns whether that succeeded.
    #[inline]
    pub fn put(&mut self, operation: Operation, puts: &[Put], dues: &[u64]) -> bool {
        let result =
            timed(self.recorder.is_timing.then_some(&self.clock), &mut self.last, || match puts {
                [put] if !self.batches => self.client.put(&put.key, &put.value),
                _ => self.client.put_many(puts),
            });
        for (put, &due) in puts.iter().zip(dues) {
            self.recorder.call(operation, &put.key, Span { due, ..self.last }, blind(&result));
        }
        result.is_ok()
    }

    /// Gives `fields` of a record new contents by the cheapest call that keeps the other fields.
    /// Returns whether that succeeded.
    #[inline]
    pub fn update(&mut self, key: &[u8], fields: Range<usize>, due: u64) -> bool {
        self.contents.write(key, fields.clone(), &mut self.scratch);
        let (is_blind, bytes) = (self.is_blind(&fields), &self.scratch);
        let mut malformed = false;
        let result = timed(self.recorder.is_timing.then_some(&self.clock), &mut self.last, || {
            match self.layout.constant_len() {
                _ if is_blind => self.client.put(key, bytes).map(|()| true),
                Some(len) => self.client.patch(key, fields.start * len, bytes),
                None => self.client.modify(key, |record| {
                    let old = Layout::locate(record, fields.clone());
                    malformed = old.is_none();
                    if let Some(old) = old {
                        record.splice(old, bytes.iter().copied());
                    }
                }),
            }
        });
        let outcome = match &result {
            Err(error) => Err(Failure::Store(error)),
            Ok(true) if malformed => Err(Failure::Malformed),
            Ok(found) => self.presence(*found),
        };
        self.recorder.call(Operation::Update, key, Span { due, ..self.last }, outcome)
    }

    /// Scans one `field`, or else all, of up to `limit` rows. Returns whether that succeeded.
    pub fn scan(&mut self, key: &[u8], limit: usize, field: Option<usize>, due: u64) -> bool {
        let (part, mut rows) = (self.layout.part(field), 0);
        let result = timed(self.recorder.is_timing.then_some(&self.clock), &mut self.last, || {
            self.client.scan(key, limit, |_, value| {
                rows += 1;
                copy(part.of(value), &mut self.scratch);
            })
        });
        let outcome = match &result {
            Err(error) => Err(Failure::Store(error)),
            Ok(()) => self.presence(rows > 0),
        };
        if self.recorder.is_timing
            && outcome.is_ok()
            && let Some(each) = self.last.actual().checked_div(rows)
        {
            self.recorder.latency(Operation::ScanPerRecord, false, each);
        }
        self.recorder.call(Operation::Scan, key, Span { due, ..self.last }, outcome)
    }

    /// Returns whether the delete succeeded.
    pub fn delete(&mut self, key: &[u8], due: u64) -> bool {
        let result = timed(self.recorder.is_timing.then_some(&self.clock), &mut self.last, || {
            self.client.delete(key)
        });
        self.recorder.call(Operation::Delete, key, Span { due, ..self.last }, blind(&result))
    }

    /// Closes the client and hands in the last measurements.
    pub fn close(mut self) {
        timed(Some(&self.clock), &mut self.last, || drop(self.client));
        self.recorder.rare_latency(Block::main(Operation::Cleanup), self.last.actual());
        self.recorder.hand_in();
    }

    /// The outcome of a call on a record that was inserted.
    #[inline]
    fn presence(&self, found: bool) -> Result<ReturnCode, Failure<'static>> {
        match found {
            true => Ok(ReturnCode::Ok),
            false if self.deletes => Ok(ReturnCode::NotFound),
            false => Err(Failure::Missing),
        }
    }
}

/// Without a clock, `span` stays that of the last call that had one.
#[inline]
fn timed<T>(clock: Option<&Clock>, span: &mut Span, call: impl FnOnce() -> T) -> T {
    span.start = clock.map_or(span.start, Clock::now);
    let result = call();
    span.end = clock.map_or(span.end, Clock::now);
    result
}

/// The outcome of a call that does not learn whether its key existed.
#[inline]
fn blind(result: &Result<(), impl std::fmt::Display>) -> Result<ReturnCode, Failure<'_>> {
    result.as_ref().map(|()| ReturnCode::Ok).map_err(|error| Failure::Store(error))
}

/// Takes lent bytes out of the store, so that one which lends straight from a mapping pays for
/// fetching them like any other.
#[inline]
fn copy(bytes: &[u8], out: &mut Vec<u8>) {
    out.clear();
    out.extend_from_slice(bytes);
    black_box(out);
}
