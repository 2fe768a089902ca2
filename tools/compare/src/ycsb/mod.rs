//! A job of YCSB, on any store.

mod records;

use std::panic::resume_unwind;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tercet_ycsb::{Control, Operation, Phase, Properties, Report, Store, Workload};

use self::records::{load, preload, spot_check};
use crate::data::{Data, DataSet};
use crate::engines::{Engine, Upkeep};
use crate::job::{Job, Latency, Outcome, Trial, Work};

/// How many times its length a measurement may take while it waits for a checkpoint.
const MAX_EXTENSION: u32 = 4;

const WATCH_PERIOD: Duration = Duration::from_millis(100);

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
    let run_for = |time: Duration, first_insert: u64, control: &Control| {
        let mut properties = properties(job.setup.data);
        mix.add_to(&mut properties)?;
        properties.set("recordcount", &first_insert.to_string());
        properties.set("threadcount", &trial.threads.to_string());
        properties.set("maxexecutiontime", &time.as_secs_f64().to_string());
        properties.set("measurement.sampling", &trial.sampling.to_string());
        properties.set("seed", &(first_insert + trial.seed).to_string());
        let report = Workload::new(&properties)?.execute(Phase::Run, store, control)?;
        let first = report.first_failure().unwrap_or_default();
        ensure!(report.failed() == 0, "{} operations failed; the first: {first}", report.failed());
        Ok(report)
    };

    if trial.preloads {
        preload(&table, job.setup.data.records(), store, engine)?;
    }
    if job.setup.engine != Engine::Idle {
        spot_check(&table, job.setup.data.records(), store, *mix == Mix::Scan)?;
    }
    // It would leave a faster engine with a larger table.
    if *mix != Mix::Insert {
        run_for(trial.warm_up, FIRST_INSERTS[0], &Control::new())?;
    }
    let run = |time, control: &Control| outcome(&run_for(time, FIRST_INSERTS[1], control)?);
    job.timed(trial, engine, || match trial.awaits_checkpoint {
        true => through_checkpoint(trial.length, engine, run),
        false => run(trial.length, &Control::new()),
    })
}

/// Lets `run` go on past `length` until the engine has completed a checkpoint.
fn through_checkpoint(
    length: Duration,
    engine: &impl Upkeep,
    run: impl FnOnce(Duration, &Control) -> Result<Outcome> + Send,
) -> Result<Outcome> {
    let checkpoints = || engine.counters().ok()?.get("checkpoints").copied();
    let (before, start, control) = (checkpoints(), Instant::now(), Control::new());
    thread::scope(|scope| {
        let running = scope.spawn(|| run(MAX_EXTENSION * length, &control));
        while !running.is_finished() && (start.elapsed() < length || checkpoints() == before) {
            thread::sleep(WATCH_PERIOD);
        }
        control.stop();
        running.join().unwrap_or_else(|panic| resume_unwind(panic))
    })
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
