//! Runs the same YCSB and TPC-C drivers on Tercet and on its peers, and holds the figures against
//! Tercet's targets. docs/benchmarks.md describes the method.

mod child;
mod data;
mod engines;
mod fio;
mod job;
mod options;
mod processors;
mod profiler;
mod report;
mod rows;
mod schedule;
mod scratch;
mod tpcc;
mod ycsb;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::options::Options;
use crate::report::{Markdown, RawFiles};

fn main() -> ExitCode {
    let options = Options::parse();
    let done = match &options.job {
        Some(job) => child::serve(job),
        None => compare(&options),
    };
    done.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

fn compare(options: &Options) -> Result<ExitCode> {
    let rows = options.chosen_rows()?;
    let raw = RawFiles::create(options)?;
    let (samples, ending) = schedule::run(options, &rows);
    // What was measured before an interruption or an error is still worth having.
    let printed = match samples.is_empty() {
        true => Ok(()),
        false => write!(io::stdout(), "{}", Markdown { options, rows: &rows, samples: &samples }),
    };
    raw.write(&samples)?;
    printed?;
    ending?;
    Ok(ExitCode::from(u8::from(samples.iter().any(|sample| sample.outcome.is_err()))))
}
