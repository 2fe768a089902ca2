//! `tercet tpcc`: a workload derived from TPC-C, on Tercet's transactions.

mod json;
pub mod store;

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use serde_json::Value;
use tercet::{Database, Index};
use tercet_tpcc::{Control, Scale, Until, Workers};

use self::store::Tables;
use crate::Outcome;
use crate::database::{self, Intent};
use crate::output::{Stdout, even_if_unread, note};
use crate::progress::{self, Interrupt};
use crate::report::EngineReport;

type Error = tercet_tpcc::Error<tercet::Error>;

/// Run a workload derived from TPC-C
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tercet tpcc                                     # 1 warehouse for 10 seconds, on a scratch database
  tercet tpcc --warehouses 4 --threads 4 --dram 2G --index plush
  tercet tpcc load  --db data --warehouses 20
  tercet tpcc run   --db data --threads 8 --seconds 120
  tercet tpcc check --db data")]
pub struct Args {
    /// The one phase to go through [default: load, then run]
    phase: Option<Phase>,

    /// Warehouses, of about 80 MiB each [default: as loaded, or 1]
    #[arg(long, value_name = "N", allow_negative_numbers = true,
          value_parser = value_parser!(u32).range(1..=i64::from(Scale::MAX_WAREHOUSES)))]
    warehouses: Option<u32>,

    /// Client threads [default: 1 for a run, one for each core for a load]
    #[arg(long, value_name = "N", allow_negative_numbers = true,
          value_parser = value_parser!(u32).range(1..=i64::from(Workers::MAX)))]
    threads: Option<u32>,

    /// How long the run lasts
    #[arg(long, value_name = "N", default_value = "10", allow_negative_numbers = true,
          value_parser = parse_seconds)]
    seconds: Duration,

    /// The tables' index; those that it cannot serve stay B+-trees [default: as loaded, or btree]
    #[arg(long, value_name = "KIND", value_parser = database::index_parser(), ignore_case = true)]
    index: Option<Index>,

    /// The seed of the rows and of the transactions' inputs [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Print one JSON object for each phase
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    database: database::Options,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Phase {
    Load,
    Run,
    Check,
}

pub fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().parse().ok().and_then(|n| Duration::try_from_secs_f64(n).ok());
    seconds.filter(|time| !time.is_zero()).ok_or("write a positive number, such as 10 or 0.5")
}

pub fn run(args: &Args) -> Result<Outcome> {
    let phases = args.phase.map_or(vec![Phase::Load, Phase::Run], |phase| vec![phase]);
    let intent = match phases[0] {
        Phase::Load => Intent::Create,
        Phase::Run => Intent::Change,
        Phase::Check => Intent::Read,
    };
    let interrupt = Interrupt::catch()?;
    let session = args.database.open_or_scratch(intent)?;
    let (tables, scale) = match intent {
        Intent::Create => args.create_tables(&session.db)?,
        Intent::Change | Intent::Read => args.open_tables(&session.db)?,
    };
    let driver = Driver { args, db: &session.db, tables, scale, interrupt };

    let mut outcome = Outcome::Done;
    for phase in phases {
        let ended = match phase {
            Phase::Load => driver.load(),
            Phase::Run => driver.run(),
            Phase::Check => driver.check(),
        };
        outcome = match ended {
            Err(error) if !matches!(error.downcast_ref(), Some(Error::Stopped)) => {
                return Err(error);
            }
            Ok(outcome) if !driver.interrupt.is_raised() => outcome,
            _ => Outcome::Interrupted,
        };
        if outcome != Outcome::Done {
            break;
        }
    }
    session.close().map(|()| outcome)
}

impl Args {
    fn create_tables(&self, db: &Database) -> Result<(Tables, Scale)> {
        let tables = match self.index {
            None => Tables::open(db).or_else(|_| Tables::create(db, Index::default())),
            Some(index) => Tables::create(db, index),
        };
        Ok((tables?, Scale::new(self.warehouses.unwrap_or(1))?))
    }

    /// Opens what a load has made, and refuses options that contradict it.
    fn open_tables(&self, db: &Database) -> Result<(Tables, Scale)> {
        let tables = Tables::open(db).map_err(|error| match error {
            tercet::Error::NoSuchTable(_) => Error::NotLoaded,
            error => error.into(),
        })?;
        let scale = tercet_tpcc::stored_scale(&tables)?;
        let (warehouses, index) = (scale.warehouses(), tables.index());
        ensure!(
            self.warehouses.is_none_or(|given| given == warehouses),
            "the database was loaded with --warehouses {warehouses}; leave that option out"
        );
        ensure!(
            self.index.is_none_or(|given| given == index),
            "the database was loaded with --index {index}; leave that option out"
        );
        Ok((tables, scale))
    }

    fn workers(&self, default: Workers) -> Result<Workers> {
        let workers = self.threads.map_or(Ok(default), Workers::new)?;
        Ok(self.seed.into_iter().fold(workers, Workers::seeded))
    }
}

struct Driver<'a> {
    args: &'a Args,
    db: &'a Database,
    tables: Tables,
    scale: Scale,
    interrupt: Interrupt,
}

impl Driver<'_> {
    fn load(&self) -> Result<Outcome> {
        let workers = self.args.workers(Workers::per_core())?;
        let (loaded, engine) = self.watch("load", Some(self.scale.districts()), |control| {
            tercet_tpcc::load(&self.tables, self.scale, workers, control)
        })?;
        let text = engine.phase_text("load", &loaded, self.tables.index());
        self.print(json::load(&loaded), text, &engine)?;
        Ok(Outcome::Done)
    }

    fn run(&self) -> Result<Outcome> {
        let until = Until::Elapsed(self.args.seconds);
        let workers = self.args.workers(Workers::new(1)?)?;
        let (report, engine) = self.watch("run", None, |control| {
            tercet_tpcc::run(&self.tables, until, workers, control)
        })?;
        let text = engine.phase_text("run", &report, self.tables.index());
        self.print(json::run(&report), text, &engine)?;
        let Some(first) = report.first_failure() else { return Ok(Outcome::Done) };
        note(format_args!("{} transactions failed; the first: {first}", report.failed()));
        Ok(Outcome::Negative)
    }

    fn check(&self) -> Result<Outcome> {
        let ((findings, elapsed), engine) =
            self.watch("check", Some(self.scale.districts()), |control| {
                let start = Instant::now();
                tercet_tpcc::check(&self.tables, control)
                    .map(|findings| (findings, start.elapsed()))
            })?;
        self.print(json::check(&findings, elapsed), &findings, &engine)?;
        Ok(if findings.passed() { Outcome::Done } else { Outcome::Negative })
    }

    /// Goes through a phase of `total` steps, under a progress bar, and stops it on Ctrl-C.
    fn watch<T>(
        &self,
        name: &str,
        total: Option<u32>,
        phase: impl FnOnce(&Control) -> Result<T, Error>,
    ) -> Result<(T, EngineReport)> {
        let (bar, control) = (progress::bar(name, total.map(u64::from))?, Control::default());
        let poll = || {
            bar.set_position(control.done());
            if self.interrupt.is_raised() {
                control.stop();
            }
        };
        let ended = EngineReport::around(self.db, || progress::watch(|| phase(&control), poll));
        bar.finish_and_clear();
        let (results, engine) = ended?;
        Ok((results?, engine))
    }

    fn print(
        &self,
        mut object: Value,
        text: impl Display,
        engine: &EngineReport,
    ) -> io::Result<()> {
        if !self.args.json {
            return even_if_unread(write!(Stdout, "{text}"));
        }
        object["workload"] = "derived from TPC-C".into();
        object["index"] = self.tables.index().name().into();
        engine.add_to(&mut object);
        even_if_unread(writeln!(Stdout, "{object}"))
    }
}
