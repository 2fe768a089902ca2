//! The order of a run: for each data set its loads, then for each of its rows the rounds, in which
//! the engines take turns. Every measurement starts from the data as it was loaded, in a new
//! process, with no other engine open and nothing waiting to be written.

use std::num::NonZero;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::child;
use crate::data::{Data, DataSet};
use crate::engines::{self, Durability, Engine, Setup};
use crate::job::{Job, Outcome, Trial};
use crate::options::Options;
use crate::report::{Progress, Sample};
use crate::rows::{Metric, Row};
use crate::scratch::{self, Scratch};

/// The untimed start of a measurement, as a share of `--seconds`.
const WARM_UP: f64 = 0.125;

struct Schedule<'a> {
    options: &'a Options,
    stop: Arc<AtomicBool>,
}

/// A data set on disk.
struct Loaded {
    data: Data,
    scratch: Scratch,
    failures: Vec<(Engine, String)>,
}

/// Returns what was measured, and why the run ended early if it did.
pub fn run(options: &Options, rows: &[Row]) -> (Vec<Sample>, Result<()>) {
    let mut samples = Vec::new();
    let ending = Schedule { options, stop: Arc::default() }.run(rows, &mut samples);
    (samples, ending)
}

impl Schedule<'_> {
    fn run(&self, rows: &[Row], samples: &mut Vec<Sample>) -> Result<()> {
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Arc::clone(&self.stop))?;
        }
        for set in DataSet::ALL {
            let rows: Vec<_> = rows.iter().filter(|row| row.set == set).collect();
            let loaded = self.load(Data { set, scale: self.options.scale }, &rows)?;
            for row in rows {
                for round in 1..=self.options.rounds {
                    // No engine always comes first, or always after the same one.
                    let mut engines = row.engines.clone();
                    if round % 2 == 0 {
                        engines.reverse();
                    }
                    for engine in engines {
                        samples.push(self.sample(&loaded, row, engine, round)?);
                    }
                }
            }
        }
        Ok(())
    }

    /// Loads are not measured, so they run side by side.
    fn load(&self, data: Data, rows: &[&Row]) -> Result<Loaded> {
        let scratch = Scratch::within(&self.options.dir)?;
        let mut engines: Vec<_> =
            rows.iter().flat_map(|row| &row.engines).map(|engine| engine.loader()).collect();
        engines.sort();
        engines.dedup();
        let loads: Vec<_> = engines.into_iter().rev().map(|e| (e, OnceLock::new())).collect();
        let next = AtomicUsize::new(0);
        let work = || {
            while let Some((engine, failure)) = loads.get(next.fetch_add(1, Relaxed)) {
                let start = Instant::now();
                match self.load_one(data, &scratch, *engine) {
                    Ok(()) => eprintln!("{engine} loaded {data} in {:.1?}", start.elapsed()),
                    Err(error) => drop(failure.set(format!("its load failed: {error:#}"))),
                }
            }
        };
        // Large loads would not fit in memory together.
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let lanes = if data.scale > 2.0 { 1 } else { cores.min(4) };
        thread::scope(|scope| (0..lanes).for_each(|_| drop(scope.spawn(work))));
        self.go_on()?;
        let failures =
            loads.into_iter().filter_map(|(e, failure)| Some((e, failure.into_inner()?)));
        Ok(Loaded { data, scratch, failures: failures.collect() })
    }

    fn load_one(&self, data: Data, scratch: &Scratch, engine: Engine) -> Result<()> {
        self.go_on()?;
        let (dir, memory) = (scratch.original(engine), data.memory());
        fs::create_dir(&dir)?;
        let setup =
            Setup { engine, dir, data, memory, durability: Durability::Loading, writes: true };
        child::perform(&Job { setup, trial: None, abandons: false }, &self.stop).map(drop)
    }

    fn sample(&self, loaded: &Loaded, row: &Row, engine: Engine, round: u32) -> Result<Sample> {
        let start = Instant::now();
        let outcome = self.measure(loaded, row, engine, round).map_err(|e| format!("{e:#}"));
        self.go_on()?;
        let sample = Sample { row: row.name, engine, round, outcome };
        let counters = self.options.counters;
        eprintln!("{}", Progress { sample: &sample, took: start.elapsed(), counters });
        Ok(sample)
    }

    fn measure(&self, loaded: &Loaded, row: &Row, engine: Engine, round: u32) -> Result<Outcome> {
        let (Loaded { data, scratch, failures }, options) = (loaded, self.options);
        if let Some((_, failure)) = failures.iter().find(|(failed, _)| *failed == engine.loader()) {
            bail!("{failure}");
        }
        let changes_files = row.work.writes() || engine.writes_when_read();
        let copy = changes_files.then(|| scratch.copy(engine)).transpose()?;
        let dir = copy.as_ref().map_or_else(|| scratch.original(engine), |copy| copy.path().into());
        scratch::sync(&dir)?;
        if data.set == DataSet::Cold {
            scratch::uncache(&dir)?;
        }
        let uses_cache = match engine {
            Engine::Idle => false,
            Engine::Rocksdb | Engine::Fjall => !row.work.only_puts(),
            _ => true,
        };
        let trial = Trial {
            work: row.work,
            threads: row.threads.unwrap_or(options.threads),
            length: Duration::from_secs_f64(options.seconds * row.stretch),
            warm_up: Duration::from_secs_f64(options.seconds * WARM_UP),
            awaits_checkpoint: row.metric == Metric::Tail && engine.is_tercet(),
            preloads: data.set != DataSet::Cold && uses_cache,
            checks: round == 1,
            sampling: row.sampling(),
            seed: round.into(),
            profile: options.profile.clone(),
        };
        let job = Job {
            setup: Setup {
                engine,
                dir,
                data: *data,
                memory: row.memory(*data),
                durability: row.durability,
                writes: row.work.writes(),
            },
            trial: Some(trial),
            abandons: changes_files && !options.in_process,
        };
        match options.in_process {
            true => engines::perform(&job),
            false => child::perform(&job, &self.stop),
        }
    }

    fn go_on(&self) -> Result<()> {
        ensure!(!self.stop.load(Relaxed), "the run was interrupted");
        Ok(())
    }
}
