//! One thread's measurements, and the ledger that all threads hand theirs in to.
//!
//! A call that is fast and succeeds touches only the thread's own memory. Failures, and latencies
//! of milliseconds, go straight to the ledger, which keeps each thread's histograms few and small.

use std::fmt::Display;

use parking_lot::Mutex;

use super::clock::Span;
use crate::key::Keys;
use crate::report::{Block, Calls, Measurements, RecentLatency};
use crate::workload::{Interval, Measuring};
use crate::{Operation, ReturnCode, Workload};
use tercet_text::Printable;

/// What the threads of a phase have handed in.
#[derive(Default)]
pub(super) struct Ledger {
    /// Since the last status line.
    pub measurements: Measurements,
    pub first_failure: Option<String>,
    pub first_error: Option<String>,
}

/// Why a call failed.
pub(super) enum Failure<'a> {
    Store(&'a dyn Display),
    Missing,
    /// A key that was never inserted has a value.
    Phantom,
    /// The value is not a record of the workload's layout.
    Malformed,
    Mismatch,
    Empty,
}

impl Failure<'_> {
    fn code(&self) -> ReturnCode {
        match self {
            Self::Store(_) | Self::Empty => ReturnCode::Error,
            Self::Missing => ReturnCode::NotFound,
            Self::Phantom | Self::Malformed | Self::Mismatch => ReturnCode::UnexpectedState,
        }
    }

    fn cause(&self) -> String {
        let cause = match self {
            Self::Store(error) => return Printable(&error.to_string()).to_string(),
            Self::Missing => "no such record",
            Self::Phantom => "found a record that was never inserted",
            Self::Malformed => "the record does not have the workload's fields",
            Self::Mismatch => "the record differs from what dataintegrity writes",
            Self::Empty => "the record is empty where the fields should be",
        };
        format!("{cause} (was the table loaded with the same properties?)")
    }
}

#[derive(Default)]
struct Recent {
    /// For the main block, and for the intended one. Allocated at first use.
    latencies: [Option<RecentLatency>; 2],
    returns: [u64; ReturnCode::ALL.len()],
}

pub(super) struct Recorder<'a> {
    /// Whether the current operation is timed. If not, it is only counted.
    pub is_timing: bool,
    ledger: &'a Mutex<Ledger>,
    measuring: &'a Measuring,
    keys: Keys,
    recent: [Recent; Operation::ALL.len()],
}

impl<'a> Recorder<'a> {
    pub fn new(workload: &'a Workload, ledger: &'a Mutex<Ledger>) -> Self {
        Self {
            is_timing: true,
            ledger,
            measuring: &workload.measuring,
            keys: workload.keys,
            recent: Default::default(),
        }
    }

    /// Records a call on `key`, and returns whether it succeeded.
    #[inline(always)]
    pub fn call(
        &mut self,
        operation: Operation,
        key: &[u8],
        span: Span,
        outcome: Result<ReturnCode, Failure<'_>>,
    ) -> bool {
        match &outcome {
            Ok(code) => {
                self.recent[operation as usize].returns[*code as usize] += 1;
                self.span(operation, span);
            }
            Err(failure) => self.failure(operation, key, span, failure),
        }
        outcome.is_ok()
    }

    /// Records the latencies of something that has no return code.
    #[inline(always)]
    pub fn span(&mut self, operation: Operation, span: Span) {
        if !self.is_timing {
            return;
        }
        let (main, intended) = self.latencies(operation, span);
        self.latency(operation, false, main);
        if let Some(intended) = intended {
            self.latency(operation, true, intended);
        }
    }

    /// Records one latency, in the operation's main block or in its `intended` one.
    #[inline]
    pub fn latency(&mut self, operation: Operation, intended: bool, nanos: u64) {
        let recent = &mut self.recent[operation as usize].latencies[usize::from(intended)];
        if !recent.get_or_insert_with(RecentLatency::new).record(nanos) {
            self.rare_latency(Block { intended, ..Block::main(operation) }, nanos);
        }
    }

    #[cold]
    pub fn rare_latency(&self, block: Block, nanos: u64) {
        self.ledger.lock().measurements.entry(block).latency.record(nanos);
    }

    /// Moves everything to the ledger.
    pub fn hand_in(&mut self) {
        let measurements = &mut self.ledger.lock().measurements;
        for (operation, recent) in Operation::ALL.into_iter().zip(&mut self.recent) {
            let main = Block::main(operation);
            for (intended, latency) in [false, true].into_iter().zip(&mut recent.latencies) {
                if let Some(latency) = latency.as_mut().filter(|latency| !latency.is_empty()) {
                    latency.drain_into(&mut measurements.entry(Block { intended, ..main }).latency);
                }
            }
            for (code, count) in recent.returns.iter_mut().enumerate().filter(|(_, n)| **n > 0) {
                measurements.entry(main).returns[code] += std::mem::take(count);
            }
        }
    }

    /// The latency for the main block, and that for the intended block if there is one.
    #[inline]
    fn latencies(&self, operation: Operation, span: Span) -> (u64, Option<u64>) {
        match self.measuring.interval {
            Interval::Intended => (span.intended(), None),
            Interval::Both if operation != Operation::Verify => {
                (span.actual(), Some(span.intended()))
            }
            Interval::Op | Interval::Both => (span.actual(), None),
        }
    }

    #[cold]
    fn failure(&mut self, operation: Operation, key: &[u8], span: Span, failure: &Failure<'_>) {
        let code = failure.code();
        self.recent[operation as usize].returns[code as usize] += 1;
        // YCSB has no VERIFY-FAILED: a check takes its time whatever it finds.
        let calls = match operation {
            Operation::Verify => Calls::Succeeded,
            _ if self.measuring.tracked_failures.contains(&code) => Calls::FailedWith(code),
            _ => Calls::Failed,
        };
        if self.is_timing {
            let (main, intended) = self.latencies(operation, span);
            self.rare_latency(Block { intended: false, operation, calls }, main);
            if let Some(intended) = intended {
                self.rare_latency(Block { intended: true, operation, calls }, intended);
            }
        }
        let mut ledger = self.ledger.lock();
        ledger.first_failure.get_or_insert_with(|| {
            format!("{} of {}: {}", operation.name(), self.keys.describe(key), failure.cause())
        });
        if let Failure::Store(_) = failure {
            ledger.first_error.get_or_insert_with(|| failure.cause());
        }
    }
}
