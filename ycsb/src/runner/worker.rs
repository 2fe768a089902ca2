//! One thread of a phase: it draws operations, batches them, and keeps to its timetable.
//!
//! Every operation drawn is carried out and counted, also when the phase ends with a batch half
//! full. Once its buffers have grown, the loop allocates nothing; it writes to shared memory once a
//! millisecond, and to take the numbers of inserts.

use std::time::Duration;
use std::{hint, mem, thread};

use fastrand::Rng;

use super::Shared;
use super::batch::Batch;
use super::clock::{Clock, NEVER, Sampler, Span, Timetable, nanos};
use super::inserts::Inserter;
use super::recorder::Recorder;
use super::session::{Answer, Session};
use super::upcoming::Upcoming;
use crate::draw::Action;
use crate::{Client, Get, Operation, Phase, Put, Workload};

/// How often a thread publishes its progress, in nanoseconds.
const PROGRESS_PERIOD: u64 = 1_000_000;

/// The longest that a thread keeps measurements to itself; its 32-bit counts last far longer.
const MAX_HAND_IN_PERIOD: Duration = Duration::from_secs(5);

/// The longest sleep between two looks at the stop flag.
const MAX_NAP: Duration = Duration::from_millis(20);

/// How many insert numbers a thread takes at once when it does nothing else.
const INSERT_RUN: u64 = 64;

/// What one thread did.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub operations: u64,
    pub failed: u64,
}

pub(super) struct Worker<'a, C> {
    shared: &'a Shared<'a>,
    workload: &'a Workload,
    session: Session<'a, C>,
    rng: Rng,
    upcoming: Upcoming<'a>,
    inserter: Inserter<'a>,
    timetable: Option<Timetable>,
    sampler: Sampler,

    reads: Batch<Get, Answer>,
    /// These two note when each put was due.
    inserts: Batch<Put, u64>,
    updates: Batch<Put, u64>,
    /// The buffers of operations that are not batched.
    single: (Get, Answer),

    /// The operations still to draw.
    left: u64,
    only_inserts: bool,
    deadline: u64,
    totals: Totals,
    published: u64,
    next_progress: u64,
    next_hand_in: u64,
}

impl<'a, C: Client> Worker<'a, C> {
    pub fn new(
        shared: &'a Shared<'a>,
        thread: usize,
        client: C,
        clock: Clock,
        mut rng: Rng,
    ) -> Self {
        let workload = shared.workload;
        let threads = workload.threads();
        let recorder = Recorder::new(workload, &shared.ledger);
        // The first threads take one each of the remainder.
        let share = |total: u64| (total + (threads - 1 - thread) as u64) / threads as u64;
        Self {
            shared,
            workload,
            session: Session::new(workload, client, clock, recorder, rng.fork()),
            upcoming: Upcoming::new(workload, thread, rng.fork()),
            rng,
            inserter: shared.inserts.inserter(thread),
            timetable: workload.pacing.target.map(|target| Timetable::new(target, thread, threads)),
            sampler: Sampler::new(workload.measuring.sampling, thread),
            reads: Batch::new(workload.batch_size),
            inserts: Batch::new(workload.batch_size),
            updates: Batch::new(workload.batch_size),
            single: Default::default(),
            left: workload.operation_count(shared.phase).map_or(u64::MAX, share),
            only_inserts: shared.phase == Phase::Load || workload.operations.mix.only_inserts(),
            deadline: workload.pacing.time_limit.map_or(NEVER, nanos),
            totals: Totals::default(),
            published: 0,
            next_progress: 0,
            next_hand_in: 0,
        }
    }

    pub fn run(mut self) -> Totals {
        let mut drawn = 0;
        while self.left > 0 && !self.is_over(self.session.last.end) {
            let due = self.timetable.map_or(NEVER, |timetable| timetable.due(drawn));
            if self.timetable.is_some() && !self.wait_until(due, self.workload.pacing.spin) {
                break;
            }
            drawn += 1;
            self.left -= 1;
            self.session.recorder.is_timing = self.sampler.picks_next();
            self.operate(due);
            if self.session.last.end >= self.next_progress {
                self.publish(self.session.last.end);
            }
        }
        self.flush_reads();
        self.flush_updates();
        self.flush_inserts();
        self.publish_progress();
        self.session.close();
        self.totals
    }

    #[inline]
    fn operate(&mut self, due: u64) {
        if self.only_inserts {
            return self.insert(INSERT_RUN.min(self.left.saturating_add(1)), due);
        }
        match self.workload.operations.mix.draw(&mut self.rng) {
            action @ (Action::Read | Action::Miss) => self.read(action == Action::Miss, due),
            Action::Update => self.update(due),
            Action::Insert => self.insert(1, due),
            Action::Scan => self.scan(due),
            Action::ReadModifyWrite => self.read_modify_write(due),
            Action::Delete => self.delete(due),
        }
    }

    #[inline]
    fn read(&mut self, miss: bool, due: u64) {
        let Workload { keys, layout, operations, .. } = self.workload;
        let field = self.draw_field(operations.read_all_fields);
        let (get, answer) = self.reads.push();
        let record = self.upcoming.next(&mut self.inserter, &mut get.key);
        if miss {
            keys.make_absent(record, &mut get.key);
        }
        get.part = layout.part(field);
        (answer.due, answer.field, answer.miss) = (due, field, miss);
        if self.reads.is_full() {
            self.flush_reads();
        }
    }

    fn update(&mut self, due: u64) {
        let Workload { layout, operations, .. } = self.workload;
        let fields = layout.span(self.draw_field(operations.write_all_fields));
        if self.session.is_blind(&fields) {
            let (put, note) = self.updates.push();
            *note = due;
            self.upcoming.next(&mut self.inserter, &mut put.key);
            self.session.contents.write(&put.key, fields, &mut put.value);
            if self.updates.is_full() {
                self.flush_updates();
            }
        } else {
            self.draw_single_key();
            let succeeded = self.session.update(&self.single.0.key, fields, due);
            self.totals.count(1, succeeded);
        }
    }

    /// `certain` is how many inserts the thread is sure to do from this one on.
    #[inline]
    fn insert(&mut self, certain: u64, due: u64) {
        let first = match self.shared.phase {
            Phase::Load => self.workload.records.to_load.start,
            Phase::Run => self.workload.records.first_insert,
        };
        let (put, note) = self.inserts.push();
        *note = due;
        self.workload.keys.write(first + self.inserter.begin(certain), &mut put.key);
        self.session.contents.write(&put.key, self.workload.layout.span(None), &mut put.value);
        if self.inserts.is_full() {
            self.flush_inserts();
        }
    }

    fn scan(&mut self, due: u64) {
        let operations = &self.workload.operations;
        self.draw_single_key();
        let limit = operations.scan_lengths.draw(&mut self.rng);
        let field = self.draw_field(operations.read_all_fields);
        let succeeded = self.session.scan(&self.single.0.key, limit, field, due);
        self.totals.count(1, succeeded);
    }

    /// Two separate calls, as in YCSB: the new contents do not depend on the old.
    fn read_modify_write(&mut self, due: u64) {
        let Workload { layout, operations, .. } = self.workload;
        self.draw_single_key();
        let read_field = self.draw_field(operations.read_all_fields);
        let written = layout.span(self.draw_field(operations.write_all_fields));
        let (get, answer) = &mut self.single;
        (get.part, answer.due, answer.field) = (layout.part(read_field), due, read_field);
        let read = self.session.read_now(get, answer);
        let start = self.session.last.start;
        let updated = self.session.update(&get.key, written, due);
        let both = Span { due, start, end: self.session.last.end };
        self.session.recorder.span(Operation::ReadModifyWrite, both);
        self.totals.count(1, read && updated);
    }

    fn delete(&mut self, due: u64) {
        self.draw_single_key();
        let succeeded = self.session.delete(&self.single.0.key, due);
        self.totals.count(1, succeeded);
    }

    fn draw_single_key(&mut self) {
        self.upcoming.next(&mut self.inserter, &mut self.single.0.key);
    }

    /// One field at random, unless the operation is on `all`.
    #[inline]
    fn draw_field(&mut self, all: bool) -> Option<usize> {
        (!all).then(|| self.rng.usize(..self.workload.layout.fields))
    }

    #[inline]
    fn flush_reads(&mut self) {
        let (gets, answers) = self.reads.take();
        if !gets.is_empty() {
            self.totals.failed += self.session.read(gets, answers) as u64;
            self.totals.operations += gets.len() as u64;
        }
    }

    fn flush_updates(&mut self) {
        let (puts, dues) = self.updates.take();
        if !puts.is_empty() {
            let stored = self.session.put(Operation::Update, puts, dues);
            self.totals.count(puts.len(), stored);
        }
    }

    #[inline]
    fn flush_inserts(&mut self) {
        // The batch is set aside, as a retry waits, and waiting needs the whole worker.
        let mut batch = mem::replace(&mut self.inserts, Batch::new(0));
        let (puts, dues) = batch.take();
        if !puts.is_empty() {
            let stored = self.session.put(Operation::Insert, puts, dues)
                || (self.shared.phase == Phase::Load && self.retry(puts, dues));
            self.inserter.end(stored);
            self.totals.count(puts.len(), stored);
        }
        self.inserts = batch;
    }

    /// Retries inserts of the load phase. If they stay lost, the thread ends, unless told otherwise.
    #[cold]
    fn retry(&mut self, puts: &[Put], dues: &[u64]) -> bool {
        let retries = &self.workload.retries;
        for _ in 0..retries.limit {
            let pause = retries.interval.mul_f64(0.8 + 0.4 * self.rng.f64());
            if !self.wait_until(self.session.clock.now() + nanos(pause), false) {
                break;
            }
            if self.session.put(Operation::Insert, puts, dues) {
                return true;
            }
        }
        if !retries.keep_going {
            self.left = 0;
        }
        false
    }

    #[inline]
    fn is_over(&self, now: u64) -> bool {
        now >= self.deadline || self.shared.is_halted()
    }

    /// Returns whether `time` came before the phase was over.
    fn wait_until(&mut self, time: u64, spin: bool) -> bool {
        loop {
            let now = self.session.clock.now();
            if self.is_over(now) {
                return false;
            } else if now >= time {
                return true;
            } else if now >= self.next_progress {
                self.publish(now);
            } else if spin {
                hint::spin_loop();
            } else {
                thread::sleep(Duration::from_nanos(time.min(self.deadline) - now).min(MAX_NAP));
            }
        }
    }

    /// Lets the other threads see this one's progress, and at times its measurements.
    #[cold]
    fn publish(&mut self, now: u64) {
        self.next_progress = now + PROGRESS_PERIOD;
        self.publish_progress();
        self.inserter.refresh();
        if now >= self.next_hand_in {
            // A status line then lacks at most a twentieth of its interval's measurements.
            let for_status = self.workload.measuring.status_interval.map(|interval| interval / 20);
            self.next_hand_in =
                now + nanos(for_status.unwrap_or(Duration::MAX).min(MAX_HAND_IN_PERIOD));
            self.session.recorder.hand_in();
        }
    }

    fn publish_progress(&mut self) {
        let before = mem::replace(&mut self.published, self.totals.operations);
        self.shared.control.advance(self.published - before);
    }
}

impl Totals {
    #[inline]
    fn count(&mut self, operations: usize, succeeded: bool) {
        self.operations += operations as u64;
        if !succeeded {
            self.failed += operations as u64;
        }
    }
}
