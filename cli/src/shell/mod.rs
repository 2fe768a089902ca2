//! `tercet shell`: one command a line, from a terminal or a pipe.

mod command;
mod interpreter;
mod words;

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};

use anyhow::{Context, Result, ensure};
use tercet_text::{End, Lines};

use self::interpreter::{Failure, Interpreter};
use crate::Outcome;
use crate::database::{self, Intent};
use crate::output::{Stdout, note};
use crate::progress::Interrupt;

/// The most bytes in a line: enough for a value of 64 MiB in which every byte is escaped.
const MAX_LINE: usize = 257 << 20;

/// A longer line is refused and passed over. One that is this long is taken to have no end.
const ENDLESS_LINE: usize = 1 << 30;

/// Read and write tables, with several transactions and snapshots at once
#[derive(clap::Args)]
#[command(after_help = "Example:
  printf 'create users btree\\nput users ada 1815\\nscan users\\n' | tercet shell --db data

The command `help` lists the others.")]
pub struct Args {
    #[command(flatten)]
    database: database::Options,
}

/// A line, or why it is refused.
type Line = Result<Vec<u8>, Failure>;

pub fn run(args: &Args) -> Result<Outcome> {
    let interrupt = Interrupt::catch()?;
    let session = args.database.open_or_scratch(Intent::Create)?;
    let interactive = io::stdin().is_terminal();
    if interactive && args.database.db.is_none() {
        note("this is a scratch database, which is removed at the end; give --db to keep one");
    }
    let (mut interpreter, lines) = (Interpreter::new(&session.db), read_lines());
    let mut out = Stdout::buffered();
    loop {
        if interactive {
            write!(io::stderr(), "tercet> ")?;
        }
        let Some(line) = interrupt.receive(&lines) else { break };
        interpreter.reply(line.context("cannot read standard input")?, &mut out)?;
        out.flush()?;
    }
    drop(interpreter);
    session
        .close()
        .map(|()| if interrupt.is_raised() { Outcome::Interrupted } else { Outcome::Done })
}

/// Reads standard input on a thread of its own, which Ctrl-C need not wait for.
fn read_lines() -> Receiver<Result<Line>> {
    let (sender, receiver) = mpsc::sync_channel(1);
    std::thread::spawn(move || send_lines(&sender).or_else(|error| sender.send(Err(error))));
    receiver
}

fn send_lines(sender: &SyncSender<Result<Line>>) -> Result<()> {
    let mut lines = Lines::new(io::stdin().lock());
    while let Some(end) = lines.advance(MAX_LINE)? {
        let line = match end {
            End::Break | End::Input => Ok(lines.line().to_vec()),
            End::Limit => {
                let message = format!("the line is past the limit of {MAX_LINE} bytes");
                Err(Failure::Refused("limit", message))
            }
        };
        if sender.send(Ok(line)).is_err() {
            break;
        }
        if end == End::Limit {
            let end = lines.skip(ENDLESS_LINE - MAX_LINE)?;
            ensure!(end != End::Limit, "line {} has no end within 1 GiB", lines.number());
        }
    }
    Ok(())
}
