//! `tercet ycsb`: YCSB's command line, on a Tercet table.

pub mod store;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value, json};
use tercet::Index;
use tercet_ycsb::{Control, Measurement, Phase, Properties, Report, Workload};

use self::store::TableStore;
use crate::Outcome;
use crate::database::{self, Intent};
use crate::output::{Stdout, even_if_unread, note};
use crate::progress::{self, Interrupt};
use crate::report::{EngineReport, Totals, latencies_json};

/// Records of 1 KB that take more than twice a scratch database's DRAM and PMem together.
const DEFAULTS: [(&str, &str); 2] = [("recordcount", "150000"), ("operationcount", "150000")];

/// Run a YCSB workload
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tercet ycsb                                     # workload a, on a scratch database
  tercet ycsb -P b -threads 4 --index plush
  tercet ycsb load --db data -P myworkload -p recordcount=1000000
  tercet ycsb run  --db data -P myworkload -p recordcount=1000000")]
pub struct Args {
    /// The one phase to go through [default: load, then run]
    phase: Option<PhaseName>,

    /// Only load; also written -load
    #[arg(long, overrides_with_all = ["load", "transactions"])]
    load: bool,

    /// Only run
    #[arg(short = 't', overrides_with_all = ["load", "transactions"])]
    transactions: bool,

    /// A workload file, or a built-in workload from a to f [default: a, unless -p sets a proportion]
    #[arg(short = 'P', value_name = "FILE|a..f")]
    workloads: Vec<PathBuf>,

    /// A property; recordcount and operationcount are 150000 by default
    #[arg(short = 'p', value_name = "NAME=VALUE")]
    properties: Vec<String>,

    /// Client threads; also written -threads [default: 1]
    #[arg(long, value_name = "N", overrides_with = "threads", allow_hyphen_values = true)]
    threads: Option<String>,

    /// Operations per second in all; also written -target [default: no limit]
    #[arg(long, value_name = "N", overrides_with = "target", allow_hyphen_values = true)]
    target: Option<String>,

    /// Print status lines to standard error
    #[arg(short = 's')]
    status: bool,

    /// The prefix of status lines
    #[arg(short = 'l', value_name = "LABEL", overrides_with = "label", allow_hyphen_values = true)]
    label: Option<String>,

    /// YCSB's -db, which chooses a binding and is ignored
    #[arg(long, value_name = "CLASS", overrides_with = "db_class", hide = true)]
    db_class: Option<String>,

    /// The table's index [default: the one it has, or btree]
    #[arg(long, value_name = "KIND", value_parser = database::index_parser(), ignore_case = true)]
    index: Option<Index>,

    /// Print one JSON object for each phase
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    database: database::Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PhaseName {
    Load,
    Run,
}

/// Respells the long options of YCSB's client, which have one dash, as the argument parser needs them.
pub fn respell_options(arguments: &mut [OsString]) {
    let mut arguments = arguments.iter_mut();
    while let Some(argument) = arguments.next() {
        match argument.to_str() {
            Some(option @ ("-threads" | "-target" | "-load")) => {
                *argument = format!("-{option}").into()
            }
            Some("-db") => *argument = "--db-class".into(),
            // A label can be any text.
            Some("-l") => drop(arguments.next()),
            _ => {}
        }
    }
}

pub fn run(args: &Args) -> Result<Outcome> {
    let only = args.phase()?;
    let workload = Workload::new(&args.properties()?)?;
    workload.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
    if args.db_class.is_some() && args.database.db.is_none() {
        note(
            "warning: -db names a binding of YCSB, and is ignored; the database's directory is --db",
        );
    }
    let phases =
        only.or(workload.phase()).map_or(vec![Phase::Load, Phase::Run], |phase| vec![phase]);
    let intent = if phases == [Phase::Run] { Intent::Change } else { Intent::Create };
    workload.check(&store::capabilities(args.index.unwrap_or_default()))?;

    let interrupt = Interrupt::catch()?;
    let session = args.database.open_or_scratch(intent)?;
    if intent == Intent::Change {
        session.db.open_table(workload.table()).context("load the workload first")?;
    }
    let store = TableStore(session.table_or_new(workload.table(), args.index)?);
    let mut out: Box<dyn Write> = match workload.export_file() {
        Some(path) => Box::new(
            File::create(path)
                .with_context(|| format!("cannot create the export file {path:?}"))?,
        ),
        None => Box::new(Stdout),
    };

    let mut outcome = Outcome::Done;
    for phase in phases {
        let (report, engine) =
            EngineReport::around(&session.db, || execute(&workload, phase, &store, &interrupt))?;
        let report = report?;
        let index = store.0.index();
        let written = if args.json {
            writeln!(out, "{}", to_json(&report, workload.threads(), index, &engine))
        } else {
            write!(out, "{}", engine.phase_text(&phase.to_string(), &report, index))
        };
        if report.failed() > 0 {
            let first = report.first_error().or(report.first_failure()).unwrap_or_default();
            note(format_args!("{} operations failed; the first: {first}", report.failed()));
            outcome = Outcome::Negative;
        }
        if interrupt.is_raised() {
            outcome = Outcome::Interrupted;
        }
        even_if_unread(written)?;
        if outcome != Outcome::Done {
            break;
        }
    }
    session.close().map(|()| outcome)
}

impl Args {
    /// The one phase that the command line asks for.
    fn phase(&self) -> Result<Option<Phase>> {
        Ok(match (self.phase, self.load, self.transactions) {
            (Some(PhaseName::Run), true, _) => {
                bail!("run and -load name different phases; give one")
            }
            (Some(PhaseName::Load), _, true) => {
                bail!("load and -t name different phases; give one")
            }
            (Some(PhaseName::Load), ..) | (_, true, _) => Some(Phase::Load),
            (Some(PhaseName::Run), ..) | (.., true) => Some(Phase::Run),
            (None, false, false) => None,
        })
    }

    fn properties(&self) -> Result<Properties> {
        let mut properties = Properties::new();
        DEFAULTS.iter().for_each(|(name, value)| properties.set_default(name, value));
        self.workloads.iter().try_for_each(|workload| properties.add_workload(workload))?;
        self.properties.iter().try_for_each(|pair| properties.set_pair(pair))?;
        let is_proportion = |pair: &String| {
            let name = pair.split('=').next().unwrap_or_default();
            name.trim().to_lowercase().ends_with("proportion")
        };
        if self.workloads.is_empty() && self.properties.iter().any(is_proportion) {
            note(
                "-p sets a proportion, so the rest has YCSB's defaults; add -P a for workload a's",
            );
        } else if self.workloads.is_empty() {
            properties.add_workload("a")?;
        }
        let flags = [
            ("threadcount", self.threads.as_deref()),
            ("target", self.target.as_deref()),
            ("label", self.label.as_deref()),
            ("status", self.status.then_some("true")),
        ];
        for (name, value) in flags {
            value.inspect(|value| properties.set(name, value));
        }
        Ok(properties)
    }
}

fn execute(
    workload: &Workload,
    phase: Phase,
    store: &TableStore,
    interrupt: &Interrupt,
) -> Result<Report> {
    let bar = progress::bar(&phase.to_string(), workload.operation_count(phase))?;
    let mut control = Control::new();
    if workload.reports_status() {
        let bar = bar.clone();
        control = control
            .on_status(move |status| bar.suspend(|| drop(writeln!(io::stderr(), "{status}"))));
    }
    let poll = || {
        bar.set_position(control.progress().done);
        if interrupt.is_raised() {
            control.stop();
        }
    };
    let report = progress::watch(|| workload.execute(phase, store, &control), poll);
    bar.finish_and_clear();
    Ok(report?)
}

fn to_json(report: &Report, threads: usize, index: Index, engine: &EngineReport) -> Value {
    let measurement = |measurement: &Measurement| {
        let latency = measurement.latency();
        let mean = Duration::from_nanos(latency.mean_nanos().round() as u64);
        let named = [("mean", mean), ("min", latency.min()), ("max", latency.max())];
        let times =
            latencies_json(&named, report.percentiles(), |percent| latency.percentile(percent));
        let returns: Map<_, _> = measurement
            .returns()
            .map(|(code, count)| (code.name().to_owned(), count.into()))
            .collect();
        (
            measurement.name(),
            json!({"operations": latency.count(), "latency_us": times, "returns": returns}),
        )
    };
    let phase = report.phase().to_string();
    let totals = Totals {
        phase: &phase,
        operations: report.operations(),
        failed: report.failed(),
        elapsed: report.elapsed(),
        threads,
        interrupted: report.interrupted(),
    };
    let mut object = totals.to_json();
    object["index"] = index.name().into();
    object["measurements"] = report.measurements().map(measurement).collect::<Map<_, _>>().into();
    engine.add_to(&mut object);
    object
}
