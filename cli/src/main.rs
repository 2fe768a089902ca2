//! The `tercet` command. Results go to standard output; progress and notes go to standard error.

#![forbid(unsafe_code)]

mod bytes;
mod check;
mod database;
mod dump;
mod output;
mod progress;
mod report;
mod rows;
mod selection;
mod shell;
mod stats;
mod sweep;
mod tpcc;
mod units;
mod upkeep;
mod ycsb;

use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Parser, Subcommand};

/// An embedded storage engine over DRAM, persistent memory and NVMe
#[derive(Parser)]
#[command(
    name = "tercet",
    version,
    arg_required_else_help = true,
    after_help = "Examples:
  tercet put users ada 1815 --db data
  tercet scan users --db data
  tercet ycsb                                     # a benchmark, on a scratch database
  tercet help import                              # each command has examples of its own

Exit status: 0 when done; 1 for a missing key, a failed check or failed operations; 2 for any other error."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Put(rows::Put),
    Get(rows::Get),
    Delete(rows::Delete),
    Scan(rows::Scan),
    Shell(shell::Args),
    Import(dump::import::Args),
    Export(dump::export::Args),
    Stats(stats::Args),
    Check(check::Args),
    Compact(upkeep::Compact),
    Backup(upkeep::Backup),
    Ycsb(ycsb::Args),
    Tpcc(tpcc::Args),
    Sweep(sweep::Args),
}

/// How a command ended, if not with an error.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Done = 0,
    /// A missing key, a failed check, or failed operations.
    Negative = 1,
    Interrupted = 130,
}

const ERROR: u8 = 2;

fn main() -> ExitCode {
    // A file that reaches the limit of `ulimit -f` should give an error, not end the process.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default());
    let cli = match Cli::try_parse_from(with_second_dashes(std::env::args_os().collect())) {
        Ok(cli) => cli,
        Err(error)
            if !error.use_stderr()
                || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            error.exit()
        }
        Err(error) => return fail(&usage_error(&error)),
    };
    let outcome = match cli.command {
        Command::Put(args) => rows::put(&args),
        Command::Get(args) => rows::get(&args),
        Command::Delete(args) => rows::delete(&args),
        Command::Scan(args) => rows::scan(&args),
        Command::Shell(args) => shell::run(&args),
        Command::Import(args) => dump::import::run(&args),
        Command::Export(args) => dump::export::run(&args),
        Command::Stats(args) => stats::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Compact(args) => upkeep::compact(&args),
        Command::Backup(args) => upkeep::backup(&args),
        Command::Ycsb(args) => ycsb::run(&args),
        Command::Tpcc(args) => tpcc::run(&args),
        Command::Sweep(args) => sweep::run(&args),
    };
    match outcome {
        Ok(outcome) => ExitCode::from(outcome as u8),
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => fail(&output::describe(&error)),
    }
}

/// The arguments, with YCSB's long options given the second dash that they lack.
fn with_second_dashes(mut arguments: Vec<OsString>) -> Vec<OsString> {
    if arguments.get(1).is_some_and(|command| command == "ycsb") {
        ycsb::respell_options(&mut arguments[2..]);
    }
    arguments
}

/// What the argument parser has to say, in one line.
fn usage_error(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let lines = text
        .lines()
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let words: Vec<_> = lines.map(str::trim).filter(|line| !line.is_empty()).collect();
    format!("{}; see --help", words.join(" ").trim_start_matches("error: "))
}

fn fail(message: &str) -> ExitCode {
    output::note(format_args!("error: {message}"));
    ExitCode::from(ERROR)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    /// The calls of `tercet` in a line of shell.
    fn calls(line: &str) -> Vec<Vec<OsString>> {
        let words = shlex::split(line).unwrap();
        let commands = words.split(|word| ["|", ">", "<"].contains(&&**word));
        let calls = commands.filter(|words| words[0] == "tercet");
        calls.map(|words| words.iter().map(OsString::from).collect()).collect()
    }

    #[test]
    fn every_command_has_examples_and_they_parse() {
        let root = Cli::command();
        root.clone().debug_assert();
        for command in root.get_subcommands().chain([&root]) {
            let help = command.get_after_help().unwrap().to_string();
            let calls: Vec<_> =
                help.lines().filter(|l| l.starts_with("  ")).flat_map(calls).collect();
            assert!(calls.iter().flatten().any(|word| word == command.get_name()), "{help}");
            for call in calls {
                if let Err(error) = Cli::try_parse_from(with_second_dashes(call.clone())) {
                    assert_eq!(error.kind(), ErrorKind::DisplayHelp, "{call:?}: {error}");
                }
            }
        }
    }
}
