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
use crate::output::{Stdout, even_if_unread, note};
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
    if args.database.db.is_none() {
        note("this is a scratch database, which is removed at the end; give --db to keep one");
    }
    let (mut interpreter, lines) = (Interpreter::new(&session.db), read_lines());
    let (mut out, mut is_read) = (Stdout::buffered(), true);
    loop {
        if interactive {
            write!(io::stderr(), "tercet> ")?;
        }
        let Some(line) = interrupt.receive(&lines) else { break };
        let line = line.context("cannot read standard input")?;
        ensure!(is_read, "standard output was closed, so the rest of the input was not run");
        let replied = interpreter.reply(line, &mut out).and_then(|()| out.flush());
        is_read = replied.is_ok();
        even_if_unread(replied)?;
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
