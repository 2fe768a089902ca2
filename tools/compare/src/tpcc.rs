//! A job of TPC-C, on any store.

use std::hint::black_box;
use std::ops::ControlFlow;

use anyhow::{Result, bail, ensure};
use tercet_tpcc::{Control, Kind, Reader, Store, Table, Until, Workers, check, load, run};

use crate::engines::Upkeep;
use crate::job::{Job, Latency, Outcome};

pub fn perform(job: &Job, store: &impl Store, engine: &impl Upkeep) -> Result<Outcome> {
    let control = Control::default();
    let Some(trial) = &job.trial else {
        load(store, job.setup.data.tpcc_scale()?, Workers::new(1)?.seeded(0), &control)?;
        return Ok(Outcome::default());
    };
    let run_for = |time, seed| {
        let workers = Workers::new(trial.threads)?.seeded(seed);
        let report = run(store, Until::Elapsed(time), workers, &control)?;
        if report.failed() > 0 {
            let first = report.first_failure().unwrap_or_default();
            bail!("{} transactions failed; the first: {first}", report.failed());
        }
        Ok(report)
    };

    preload(store)?;
    run_for(trial.warm_up, !trial.seed)?;
    let outcome = job.timed(trial, engine, || {
        let report = run_for(trial.length, trial.seed)?;
        let new_order = report.of(Kind::NewOrder);
        Ok(Outcome {
            operations: report.completed(),
            seconds: report.elapsed().as_secs_f64(),
            latency: Some(Latency::new(|percent| new_order.percentile(percent), new_order.max())),
            counters: [("retries".to_owned(), report.retries())].into(),
            ..Outcome::default()
        })
    })?;
    if trial.checks {
        let findings = check(store, &control)?;
        ensure!(findings.passed(), "the data is inconsistent:\n{findings}");
    }
    Ok(outcome)
}

/// Brings every row into the engine's cache.
fn preload(store: &impl Store) -> Result<()> {
    let touch = |_: &[u8], value: &[u8]| {
        black_box(value.last().copied());
        ControlFlow::Continue(())
    };
    Ok(store
        .view(|view| Table::ALL.iter().try_for_each(|&table| view.scan_all(table, touch)))??)
}
