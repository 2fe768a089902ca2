//! The command line.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;

use crate::engines::Engine;
use crate::rows::{self, Row};

/// Runs the same YCSB and TPC-C drivers on Tercet and on its peers, and prints a report in Markdown.
///
/// The exit status is 1 if a measurement failed, and 2 after any other error. A missed target is no
/// error.
#[derive(Parser)]
pub struct Options {
    /// The rows to measure [default: all]
    #[arg(long, value_delimiter = ',', value_parser = row_names())]
    rows: Vec<String>,
    /// The engines to measure; btree includes its set-ups with PMem [default: all that are built]
    #[arg(long, value_delimiter = ',')]
    engines: Vec<Engine>,
    /// How often each engine is measured on each row
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub rounds: u32,
    /// The length of a measurement; rows that must include compaction take a multiple
    #[arg(long, default_value_t = 2.0, value_parser = within(0.01..=3600.0))]
    pub seconds: f64,
    /// Multiplies records, warehouses and memory
    #[arg(long, default_value_t = 1.0, value_parser = within(0.001..=100.0))]
    pub scale: f64,
    /// The threads of every row that does not name their number
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub threads: u32,
    /// Where to make the scratch directory, which is removed at the end: on the disk to measure
    #[arg(long, default_value = "/var/tmp")]
    pub dir: PathBuf,
    /// Write every measurement to this file, as CSV
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
    /// Write every measurement to this file, as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Print the engine's counters after each measurement
    #[arg(long)]
    pub counters: bool,
    /// Measure in this process; loads still have processes of their own
    #[arg(long)]
    pub in_process: bool,
    /// Run this command, with the process id appended, during the timed part of each measurement,
    /// and then interrupt it. For example: 'perf record -g -o perf.data -p'
    #[arg(long, value_name = "COMMAND")]
    pub profile: Option<String>,
    /// How a child process is told its job.
    #[arg(long, hide = true)]
    pub job: Option<String>,
}

impl Options {
    /// The rows to measure, each with only the engines to measure.
    pub fn chosen_rows(&self) -> Result<Vec<Row>> {
        if let Some(absent) = self.engines.iter().find(|engine| !engine.is_built()) {
            bail!("{absent} is not in this build; add it to PEERS, or to Cargo's features");
        }
        let is_chosen = |engine: &Engine| {
            let is_named =
                |named: &Engine| named == engine || (*named == Engine::Btree && engine.has_pmem());
            engine.is_built() && (self.engines.is_empty() || self.engines.iter().any(is_named))
        };
        let mut rows = rows::all();
        rows.retain_mut(|row| {
            row.engines.retain(is_chosen);
            let is_named = self.rows.is_empty() || self.rows.iter().any(|name| name == row.name);
            is_named && !row.engines.is_empty()
        });
        ensure!(!rows.is_empty(), "none of these engines runs any of these rows");
        Ok(rows)
    }
}

fn row_names() -> PossibleValuesParser {
    PossibleValuesParser::new(rows::all().iter().map(|row| row.name))
}

fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}
