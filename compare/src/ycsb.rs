//! A job of YCSB, on any store.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use tercet_ycsb::{Client, Control, Operation, Phase, Properties, Put, Report, Store, Workload};

use crate::data::{Data, DataSet};
use crate::engines::Upkeep;
use crate::job::{Job, Latency, Outcome, Trial, Work};

/// About the bytes in one commit of a load.
const LOAD_BATCH: usize = 4 << 20;

/// The rows in one scan of a pass over the table.
const PASS_STEP: usize = 4096;

/// The inserts of a warm-up and of the timed part take their record numbers from here on.
const FIRST_INSERTS: [u64; 2] = [1 << 40, 1 << 41];

/// The operations of a row.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mix {
    Get,
    GetMany,
    Scan,
    HalfUpdates,
    Update,
    Insert,
    /// The core workload with this letter.
    Core(char),
}

pub fn perform(job: &Job, store: &impl Store, engine: &impl Upkeep) -> Result<Outcome> {
    let table = Workload::new(&properties(job.setup.data))?;
    let Some(trial @ Trial { work: Work::Ycsb(mix), .. }) = &job.trial else {
        load(&table, job.setup.data.records(), store)?;
        engine.settle()?;
        return Ok(Outcome::default());
    };
    let run_for = |time: Duration, first_insert: u64| {
        let mut properties = properties(job.setup.data);
        mix.add_to(&mut properties)?;
        properties.set("recordcount", &first_insert.to_string());
        properties.set("threadcount", &trial.threads.to_string());
        properties.set("maxexecutiontime", &time.as_secs_f64().to_string());
        properties.set("measurement.sampling", &trial.sampling.to_string());
        properties.set("seed", &(first_insert + trial.seed).to_string());
        let report = Workload::new(&properties)?.execute(Phase::Run, store, &Control::new())?;
        let first = report.first_failure().unwrap_or_default();
        ensure!(report.failed() == 0, "{} operations failed; the first: {first}", report.failed());
        Ok(report)
    };

    if trial.preloads {
        preload(&table, job.setup.data.records(), store, engine)?;
    }
    // It would leave a faster engine with a larger table.
    if *mix != Mix::Insert {
        run_for(trial.warm_up, FIRST_INSERTS[0])?;
    }
    job.timed(trial, engine, || outcome(&run_for(trial.length, FIRST_INSERTS[1])?))
}

impl Mix {
    fn add_to(self, properties: &mut Properties) -> Result<()> {
        let pairs: &[&str] = match self {
            Self::Get => &["readproportion=1"],
            Self::GetMany => &["readproportion=1", "batchsize=64"],
            Self::Scan => &["scanproportion=1", "minscanlength=50", "maxscanlength=50"],
            Self::HalfUpdates => &["readproportion=0.5", "updateproportion=0.5"],
            Self::Update => &["updateproportion=1"],
            Self::Insert => &["insertproportion=1"],
            Self::Core(letter) => return Ok(properties.add_workload(letter.to_string())?),
        };
        properties.set("readproportion", "0");
        Ok(pairs.iter().try_for_each(|pair| properties.set_pair(pair))?)
    }
}

/// Those that describe the table, and a run without end.
fn properties(data: Data) -> Properties {
    let mut properties = Properties::new();
    let records = data.records().to_string();
    for (name, value) in [("recordcount", &*records), ("insertcount", &records)] {
        properties.set(name, value);
    }
    properties.set("operationcount", "0");
    properties.set_default("updateproportion", "0");
    if data.set != DataSet::Large {
        for (name, value) in [("keyformat", "u64"), ("fieldcount", "1"), ("fieldlength", "8")] {
            properties.set(name, value);
        }
    }
    properties
}

fn outcome(report: &Report) -> Result<Outcome> {
    let calls = [Operation::Read, Operation::Update, Operation::Insert, Operation::Scan];
    let latencies = calls.into_iter().filter_map(|call| Some(report.measurement(call)?.latency()));
    let latency =
        latencies.filter(|latency| latency.count() > 0).max_by_key(|latency| latency.count());
    ensure!(report.operations() > 0, "no operation was done; give more --seconds");
    Ok(Outcome {
        operations: report.operations(),
        seconds: report.elapsed().as_secs_f64(),
        latency: latency.map(|all| Latency::new(|percent| all.percentile(percent), all.max())),
        ..Outcome::default()
    })
}

/// Stores the driver's keys in ascending order, which is every engine's fastest way.
fn load(table: &Workload, records: u64, store: &impl Store) -> Result<()> {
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
fn preload(table: &Workload, records: u64, store: &impl Store, engine: &impl Upkeep) -> Result<()> {
    let (mut expected, mut right, mut wrong) = (vec![0; table.max_record_len()], 0, 0);
    let mut check = |key: &[u8], value: &[u8]| {
        fill(key, &mut expected);
        *(if value == expected { &mut right } else { &mut wrong }) += 1;
    };
    if !engine.visit_unordered(&mut check)? {
        let mut client = store.client().map_err(failure)?;
        let (mut last, mut rows, mut ascends) = (Vec::new(), PASS_STEP, true);
        while rows == PASS_STEP && ascends {
            let from = [&last[..], &[0]].concat();
            rows = 0;
            let visit = |key: &[u8], value: &[u8]| {
                ascends &= *key > *last;
                key.clone_into(&mut last);
                rows += 1;
                check(key, value);
            };
            client.scan(&from, PASS_STEP, visit).map_err(failure)?;
        }
        ensure!(ascends, "a scan returned keys out of order");
    }
    ensure!(
        (right, wrong) == (records, 0),
        "of {records} records, {right} were read back as loaded and {wrong} were not"
    );
    Ok(())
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
    use crate::engines::Idle;

    #[test]
    fn a_lost_or_changed_record_is_noticed() {
        for set in [DataSet::Small, DataSet::Large] {
            let (data, store) = (Data { set, scale: 0.001 }, MemoryStore::default());
            let table = Workload::new(&properties(data)).unwrap();
            let verdict =
                || preload(&table, data.records(), &store, &Idle).map_err(|e| e.to_string());
            load(&table, data.records(), &store).unwrap();
            assert_eq!(verdict(), Ok(()));

            let (mut client, key) = (store.client().unwrap(), table.key(7));
            client.modify(&key, |value| value[3] ^= 1).unwrap();
            assert!(verdict().unwrap_err().contains("and 1 were not"));
            client.delete(&key).unwrap();
            assert!(verdict().unwrap_err().contains(&format!("{} were read", data.records() - 1)));
        }
    }
}
