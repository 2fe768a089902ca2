//! The records that YCSB's table starts with: how they are stored, and how they are checked.

use std::num::NonZero;
use std::panic::resume_unwind;
use std::thread;

use anyhow::{Result, anyhow, ensure};
use tercet_ycsb::{Client, Get, Part, Put, Store, Workload};

use crate::engines::Upkeep;

/// About the bytes in one commit of a load.
const LOAD_BATCH: usize = 4 << 20;

/// The rows in one scan of a pass over the table.
const PASS_STEP: usize = 4096;

/// The records that a spot check reads with each call.
const SPOTS: u64 = 64;

/// Stores the driver's keys in ascending order, which is every engine's fastest way.
pub fn load(table: &Workload, records: u64, store: &impl Store) -> Result<()> {
    let head = |key: Vec<u8>| {
        (0..8).fold(0, |head, at| head << 8 | key.get(at).map_or(0, |&byte| u64::from(byte)))
    };
    let mut order: Vec<(u64, u64)> = (0..records).map(|n| (head(table.key(n)), n)).collect();
    order.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| table.key(a.1).cmp(&table.key(b.1))));

    let mut client = store.client().map_err(failure)?;
    let (len, mut puts) = (table.max_record_len(), Vec::new());
    for batch in order.chunks(LOAD_BATCH / (len + 16)) {
        puts.resize_with(batch.len(), || Put { key: Vec::new(), value: vec![0; len] });
        for (put, &(_, record)) in puts.iter_mut().zip(batch) {
            put.key = table.key(record);
            fill(&put.key, &mut put.value);
        }
        client.put_many(&puts).map_err(failure)?;
    }
    Ok(())
}

/// Brings every record into the engine's cache, and checks that it is as it was loaded.
pub fn preload(
    table: &Workload,
    records: u64,
    store: &impl Store,
    engine: &impl Upkeep,
) -> Result<()> {
    let mut audit = Audit::new(table);
    if !engine.visit_unordered(|key, value| audit.check(key, value))? {
        // The keys of the first records are scattered, so they cut the table into even parts.
        let mut sample: Vec<_> = (0..records.min(1000)).map(|record| table.key(record)).collect();
        sample.sort();
        let parts = thread::available_parallelism().map_or(1, NonZero::get);
        let cut = |part: usize| sample.get(part * sample.len() / parts).map(Vec::as_slice);
        let audits: Vec<_> = thread::scope(|scope| {
            let start = |part| {
                let from = cut(part).filter(|_| part > 0).unwrap_or(&[0]);
                scope.spawn(move || Audit::of_range(table, store, from, cut(part + 1)))
            };
            let threads: Vec<_> = (0..parts).map(start).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
                .collect::<Result<_>>()
        })?;
        audit.right = audits.iter().map(|part| part.right).sum();
        audit.wrong = audits.iter().map(|part| part.wrong).sum();
    }
    audit.expect(records)
}

/// Checks a few records through each of the reading calls that the rows time.
pub fn spot_check(table: &Workload, records: u64, store: &impl Store, scans: bool) -> Result<()> {
    let (mut audit, mut client) = (Audit::new(table), store.client().map_err(failure)?);
    let get = |spot: u64| Get { key: table.key(spot * records / SPOTS), part: Part::Whole };
    let gets: Vec<_> = (0..SPOTS).map(get).collect();
    for Get { key, part } in &gets {
        client.read(key, *part, |value| audit.check(key, value)).map_err(failure)?;
    }
    client
        .read_many(&gets, |index, value| audit.check(&gets[index].key, value))
        .map_err(failure)?;
    let scanned = if scans { SPOTS.min(records) } else { 0 };
    if scans {
        client
            .scan(&[0], scanned as usize, |key, value| audit.check(key, value))
            .map_err(failure)?;
    }
    audit.expect(2 * SPOTS + scanned)
}

/// Counts the records that are as they were loaded, and the others.
struct Audit {
    right: u64,
    wrong: u64,
    expected: Vec<u8>,
}

impl Audit {
    fn new(table: &Workload) -> Self {
        Self { right: 0, wrong: 0, expected: vec![0; table.max_record_len()] }
    }

    /// Of the keys from `from` on, and below `end` if there is one.
    fn of_range(
        table: &Workload,
        store: &impl Store,
        from: &[u8],
        end: Option<&[u8]>,
    ) -> Result<Self> {
        let (mut audit, mut client) = (Self::new(table), store.client().map_err(failure)?);
        let (mut next, mut rows, mut ascends) = (from.to_vec(), PASS_STEP, true);
        while rows == PASS_STEP && ascends {
            let from = next.clone();
            rows = 0;
            let visit = |key: &[u8], value: &[u8]| {
                ascends &= *key >= *next;
                key.clone_into(&mut next);
                next.push(0);
                if end.is_none_or(|end| key < end) {
                    rows += 1;
                    audit.check(key, value);
                }
            };
            client.scan(&from, PASS_STEP, visit).map_err(failure)?;
        }
        ensure!(ascends, "a scan returned keys out of order");
        Ok(audit)
    }

    fn expect(&self, records: u64) -> Result<()> {
        let Self { right, wrong, .. } = *self;
        ensure!(
            (right, wrong) == (records, 0),
            "of {records} records, {right} were read back as loaded and {wrong} were not"
        );
        Ok(())
    }

    fn check(&mut self, key: &[u8], value: &[u8]) {
        fill(key, &mut self.expected);
        *(if value == self.expected { &mut self.right } else { &mut self.wrong }) += 1;
    }
}

/// The value that `key` is loaded with: as little compressible as the driver's own.
fn fill(key: &[u8], value: &mut [u8]) {
    let tail = key.last_chunk().copied().unwrap_or_default();
    fastrand::Rng::with_seed(u64::from_le_bytes(tail)).fill(value);
}

fn failure(error: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("{error:#}")
}

#[cfg(test)]
mod tests {
    use tercet_ycsb::MemoryStore;

    use super::*;
    use crate::data::{Data, DataSet};
    use crate::engines::Idle;
    use crate::ycsb::properties;

    #[test]
    fn a_lost_or_changed_record_is_noticed() {
        for set in [DataSet::Small, DataSet::Large] {
            let (data, store) = (Data { set, scale: 0.001 }, MemoryStore::default());
            let table = Workload::new(&properties(data)).unwrap();
            let verdict =
                || preload(&table, data.records(), &store, &Idle).map_err(|e| e.to_string());
            load(&table, data.records(), &store).unwrap();
            assert_eq!(verdict(), Ok(()));

            let (mut client, key) = (store.client().unwrap(), table.key(0));
            assert!(spot_check(&table, data.records(), &store, true).is_ok());
            client.modify(&key, |value| value[3] ^= 1).unwrap();
            assert!(spot_check(&table, data.records(), &store, false).is_err());
            assert!(verdict().unwrap_err().contains("and 1 were not"));
            client.delete(&key).unwrap();
            assert!(verdict().unwrap_err().contains(&format!("{} were read", data.records() - 1)));
        }
    }
}
