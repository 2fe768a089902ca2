//! `tercet shell`: one command a line, from a terminal or a pipe.

mod command;
mod interpreter;
mod words;

use std::io::{self, BufRead, BufWriter, IsTerminal, Read, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};

use anyhow::{Context, Result};

use self::interpreter::{Failure, Interpreter};
use crate::Outcome;
use crate::database::{self, Intent};
use crate::output::note;
use crate::progress::{Interrupt, POLL};

/// The most bytes in a line: enough for a value of 64 MiB in which every byte is escaped.
const MAX_LINE: u64 = 257 << 20;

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
    let mut out = BufWriter::new(io::stdout().lock());
    loop {
        if interactive {
            write!(io::stderr(), "tercet> ")?;
        }
        let Some(line) = next_line(&lines, &interrupt) else { break };
        interpreter.reply(line.context("cannot read standard input")?, &mut out)?;
        out.flush()?;
    }
    drop(interpreter);
    session
        .close()
        .map(|()| if interrupt.is_raised() { Outcome::Interrupted } else { Outcome::Done })
}

/// The next line; none at the end of the input, or after Ctrl-C.
fn next_line(
    lines: &Receiver<io::Result<Line>>,
    interrupt: &Interrupt,
) -> Option<io::Result<Line>> {
    while !interrupt.is_raised() {
        match lines.recv_timeout(POLL) {
            Err(RecvTimeoutError::Timeout) => {}
            line => return line.ok(),
        }
    }
    None
}

/// Reads standard input on a thread of its own, which Ctrl-C need not wait for.
fn read_lines() -> Receiver<io::Result<Line>> {
    let (sender, receiver) = mpsc::sync_channel(1);
    std::thread::spawn(move || {
        let mut input = io::stdin().lock();
        std::iter::from_fn(|| read_line(&mut input).transpose())
            .try_for_each(|line| sender.send(line))
    });
    receiver
}

fn read_line(input: &mut impl BufRead) -> io::Result<Option<Line>> {
    let mut line = Vec::new();
    let len = input.take(MAX_LINE).read_until(b'\n', &mut line)?;
    if len as u64 == MAX_LINE && !line.ends_with(b"\n") {
        input.skip_until(b'\n')?;
        return Ok(Some(Err(Failure::Refused(
            "limit",
            format!("the line is past the limit of {MAX_LINE} bytes"),
        ))));
    }
    // Some editors begin a file with a byte-order mark.
    if line.starts_with("\u{feff}".as_bytes()) {
        line.drain(.."\u{feff}".len());
    }
    Ok((len > 0).then_some(Ok(line)))
}
