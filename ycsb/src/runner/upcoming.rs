//! The records that a thread's next operations go to, drawn a few at a time.
//!
//! From random word to key is one long chain of dependent multiplications. The processor overlaps
//! such chains when they stand side by side, and cannot when a timed call stands between them.

use std::mem;

use fastrand::Rng;

use super::inserts::Inserter;
use crate::Workload;
use crate::draw::Requests;

const AHEAD: usize = 16;

pub(super) struct Upcoming<'a> {
    workload: &'a Workload,
    requests: Requests,
    rng: Rng,
    records: [u64; AHEAD],
    keys: [Vec<u8>; AHEAD],
    used: usize,
}

impl<'a> Upcoming<'a> {
    pub fn new(workload: &'a Workload, thread: usize, rng: Rng) -> Self {
        let requests = workload.operations.requests.for_thread(thread, workload.threads());
        Self { workload, requests, rng, records: [0; AHEAD], keys: Default::default(), used: AHEAD }
    }

    /// Returns the next record, and replaces `key` with its key.
    #[inline]
    pub fn next(&mut self, inserter: &mut Inserter, key: &mut Vec<u8>) -> u64 {
        if self.used == AHEAD {
            self.refill(inserter.finished());
        }
        let index = self.used;
        self.used += 1;
        mem::swap(key, &mut self.keys[index]);
        self.records[index]
    }

    fn refill(&mut self, inserted: u64) {
        let Workload { records, keys, .. } = self.workload;
        let existing = records.loaded_count() + inserted;
        self.records.fill_with(|| records.at(self.requests.draw(&mut self.rng, existing)));
        for (number, key) in
            self.records.map(|record| keys.number(record)).into_iter().zip(&mut self.keys)
        {
            keys.spell(number, key);
        }
        self.used = 0;
    }
}
