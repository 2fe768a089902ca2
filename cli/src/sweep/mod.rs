//! `tercet sweep`: figures 8 to 10 of van Renen's thesis, measured on this engine.
//!
//! | module | its job |
//! |---|---|
//! | `design` | the architectures that are compared |
//! | `workload` | loading and running YCSB and TPC-C |
//! | `lab` | scratch databases, and one measurement on one |
//! | `meter` | warming up, and timing |
//! | `figure`, `plot` | the results, as CSV and as SVG |

mod design;
mod figure;
mod lab;
mod meter;
mod plot;
mod workload;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use tercet_tpcc::Workers;

use self::design::Design;
use self::figure::{Figure, Kind, Point};
use self::lab::Lab;
use crate::output::{Stdout, even_if_unread, note};
use crate::progress::{self, Interrupt};
use crate::tpcc::parse_seconds;
use crate::units::parse_size;
use crate::{Outcome, database};

const MIB: u64 = 1 << 20;

/// Plot throughput against data size, across the limits of DRAM and PMem
#[derive(clap::Args)]
#[command(
    after_help = "Examples:
  tercet sweep                                    # all three figures, into ./sweep
  tercet sweep ycsb --dram 256M --seconds 5 --out results
  tercet sweep tpcc --sizes 80M,400M,1G --pmem-latency 500ns",
    mut_arg("db", |arg| arg.help("Where to make the scratch databases [default: $TMPDIR or /var/tmp]")),
    mut_arg("dram", |arg| arg.help("The DRAM budget [default: 64M; 128M for tpcc]")),
    mut_arg("pmem", |arg| arg.help("The size of the middle tier [default: 7 times DRAM]")),
    mut_arg("pmem_path", |arg| arg.help("The middle tier's file, which must not exist [default: in /dev/shm]")),
    mut_arg("pmem_mode", |arg| arg.help("What that file is trusted with [default: emulated]")),
    mut_arg("pmem_latency", |arg| arg.help("The delay of a read from emulated PMem [default: 300ns]")),
    mut_arg("durability", |arg| arg.default_value("buffered"))
)]
pub struct Args {
    /// The figures to draw [default: all]
    #[arg(value_name = "FIGURE", ignore_case = true)]
    figures: Vec<Kind>,

    /// The directory for FIGURE.csv and FIGURE.svg, which are replaced
    #[arg(long, value_name = "DIR", default_value = "sweep")]
    out: PathBuf,

    /// The data sizes, from 1M to 1T [default: from within DRAM to past PMem]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_data_size,
          allow_hyphen_values = true)]
    sizes: Vec<u64>,

    /// How long each point is measured
    #[arg(long, value_name = "N", default_value = "1", allow_negative_numbers = true,
          value_parser = parse_seconds)]
    seconds: Duration,

    /// The most seconds that each point warms up; it ends sooner once misses stop falling
    #[arg(long, value_name = "N", default_value = "3", allow_negative_numbers = true,
          value_parser = parse_seconds)]
    warm_up: Duration,

    /// Client threads
    #[arg(long, value_name = "N", default_value = "1", allow_negative_numbers = true,
          value_parser = value_parser!(u32).range(1..=i64::from(Workers::MAX)))]
    threads: u32,

    #[command(flatten)]
    database: database::Options,
}

fn parse_data_size(text: &str) -> Result<u64, String> {
    let size = Some(parse_size(text)?).filter(|size| (MIB..=1 << 40).contains(size));
    size.ok_or_else(|| "give a size from 1M to 1T".into())
}

/// Why a sweep ended early, if not by an error.
#[derive(Debug)]
enum Halt {
    Interrupted,
    Failed { count: u64, first: String },
}

impl fmt::Display for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interrupted => f.write_str("interrupted"),
            Self::Failed { count, first } => {
                write!(f, "{count} operations failed; the first: {first}")
            }
        }
    }
}

impl std::error::Error for Halt {}

/// One figure's measurements, in the order in which they are taken.
struct Plan<'a> {
    kind: Kind,
    lab: Lab<'a>,
    points: Vec<(u64, Design)>,
}

pub fn run(args: &Args) -> Result<Outcome> {
    let interrupt = Interrupt::catch()?;
    let wanted = |kind: &Kind| args.figures.is_empty() || args.figures.contains(kind);
    let plans = Kind::ALL.into_iter().filter(wanted).map(|kind| Plan::new(kind, args, &interrupt));
    let plans = plans.collect::<Result<Vec<_>>>()?;
    fs::create_dir_all(&args.out)
        .and_then(|()| tempfile::tempfile_in(&args.out))
        .with_context(|| format!("cannot write to {:?}; give another --out", args.out))?;

    let bar =
        progress::bar("sweep", Some(plans.iter().map(|plan| plan.points.len() as u64).sum()))?;
    bar.enable_steady_tick(Duration::from_millis(500));
    let print =
        |text: &dyn fmt::Display| bar.suspend(|| even_if_unread(writeln!(Stdout, "{text}")));
    let ended = plans.into_iter().try_for_each(|Plan { kind, mut lab, points }| {
        let mut figure = Figure { kind, conditions: lab.conditions().clone(), points: Vec::new() };
        print(&format_args!("{}\n{}\n{}", kind.title(), figure.conditions.pmem(), Point::HEADING))?;
        let measured = points.into_iter().try_for_each(|(size, design)| {
            let point = lab.measure(size, design)?;
            let printed = print(&point);
            figure.points.push(point);
            bar.inc(1);
            anyhow::Ok(printed?)
        });
        // What was measured before Ctrl-C or an error is still worth keeping.
        if !figure.points.is_empty() {
            let [csv, svg] = figure.save(&args.out)?;
            bar.suspend(|| note(format_args!("wrote {csv:?} and {svg:?}")));
        }
        measured
    });
    bar.finish_and_clear();

    match ended.map_err(anyhow::Error::downcast) {
        Ok(()) => Ok(Outcome::Done),
        Err(Ok(Halt::Interrupted)) => Ok(Outcome::Interrupted),
        Err(Ok(failed)) => {
            note(failed);
            Ok(Outcome::Negative)
        }
        Err(Err(error)) => Err(error),
    }
}

impl<'a> Plan<'a> {
    fn new(kind: Kind, args: &'a Args, interrupt: &'a Interrupt) -> Result<Self> {
        let lab = Lab::new(kind.workload(), args, interrupt)?;
        let conditions = lab.conditions();
        let mut sizes = args.sizes.clone();
        if sizes.is_empty() {
            sizes = kind.workload().default_sizes(conditions.dram_holds, conditions.pmem_holds);
        }
        sizes.iter_mut().for_each(|size| *size = kind.workload().nearest_size(*size));
        sizes.sort_unstable();
        sizes.dedup();

        // The buffer manager keeps some of PMem's slots free.
        let most = conditions.pmem_holds / 10 * 9;
        let fits = |size: u64| size <= most;
        let points = if kind == Kind::Techniques {
            let size = sizes.into_iter().rfind(|&size| fits(size));
            let steps = Design::steps(conditions.techniques);
            steps.filter_map(|design| Some((size?, design))).collect()
        } else {
            let all = sizes.into_iter().flat_map(|size| Design::ARCHITECTURES.map(|d| (size, d)));
            all.filter(|&(size, design)| fits(size) || design != Design::InPlace)
                .collect::<Vec<_>>()
        };
        ensure!(
            !points.is_empty(),
            "the techniques are compared on data that fits in PMem: add a size of at most {}M to --sizes",
            most / MIB
        );
        Ok(Self { kind, lab, points })
    }
}
