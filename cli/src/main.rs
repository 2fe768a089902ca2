//! The `tercet` command. Results go to standard output; progress and notes go to standard error.

#![forbid(unsafe_code)]

mod check;
mod database;
mod output;
mod progress;
mod report;
mod shell;
mod sweep;
mod tpcc;
mod units;
mod ycsb;

use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Parser, Subcommand};

/// An embedded storage engine over DRAM, persistent memory and NVMe
#[derive(Parser)]
#[command(name = "tercet", version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Ycsb(ycsb::Args),
    Tpcc(tpcc::Args),
    Sweep(sweep::Args),
    Shell(shell::Args),
    Check(check::Args),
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
    let cli = match Cli::try_parse_from(arguments()) {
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
        Command::Ycsb(args) => ycsb::run(&args),
        Command::Tpcc(args) => tpcc::run(&args),
        Command::Sweep(args) => sweep::run(&args),
        Command::Shell(args) => shell::run(&args),
        Command::Check(args) => check::run(&args),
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
fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if arguments.get(1).is_some_and(|command| command == "ycsb") {
        for argument in arguments
            .iter_mut()
            .filter(|argument| *argument == "-threads" || *argument == "-target")
        {
            *argument = OsString::from_iter(["-".as_ref(), argument.as_os_str()]);
        }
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
