//! Carrying out the shell's commands.

use std::collections::HashMap;
use std::io::{self, Write};

use tercet::{Database, Error, Iter, Snapshot, Table, Transaction};

use super::command::{Command, FORMS, Operation};
use super::words::{self, Word};
use crate::output::one_line;
use crate::selection::Selection;
use crate::stats::Summary;

pub struct Interpreter<'a> {
    db: &'a Database,
    open: HashMap<Vec<u8>, Named>,
}

/// An open transaction or snapshot.
struct Named {
    view: View,
    /// The tables when it began: it can still read those that are dropped later.
    tables: Vec<Table>,
}

enum View {
    Transaction(Box<Transaction>),
    Snapshot(Snapshot),
}

/// The last line of a reply that is no error.
enum Reply {
    Ok,
    Value(Option<Vec<u8>>),
}

/// Why a command failed.
pub enum Failure {
    /// The kind, and the message.
    Refused(&'static str, String),
    /// The reply cannot be written, which ends the shell.
    Output(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Conflict => "conflict",
            Error::SnapshotTooOld { .. } => "snapshot-too-old",
            Error::TooLarge { .. } => "limit",
            Error::NoSuchTable(_) => "no-table",
            Error::WrongIndex { .. } => "wrong-index",
            Error::Unsupported { .. } => "unsupported",
            Error::Invalid(_) => "invalid",
            Error::Damaged { .. } => "damaged",
            Error::Stopped(_) => "stopped",
            Error::Io(_) => "io",
            _ => "engine",
        };
        Self::Refused(kind, error.to_string())
    }
}

impl<'a> Interpreter<'a> {
    pub fn new(db: &'a Database) -> Self {
        Self { db, open: HashMap::new() }
    }

    /// Writes the reply to a line. A blank line has none.
    pub fn reply(
        &mut self,
        line: Result<Vec<u8>, Failure>,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let syntax = |problem: String| Failure::Refused("syntax", problem);
        let outcome = line.and_then(|line| {
            let words = words::split(&line).map_err(|problem| syntax(problem.into()))?;
            let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
            (!words.is_empty())
                .then(|| self.execute(Command::parse(&words).map_err(syntax)?, out))
                .transpose()
        });
        match outcome {
            Ok(None) => Ok(()),
            Ok(Some(Reply::Ok)) => writeln!(out, "ok"),
            Ok(Some(Reply::Value(None))) => writeln!(out, "none"),
            Ok(Some(Reply::Value(Some(value)))) => writeln!(out, "value {}", Word(&value)),
            Err(Failure::Refused(kind, message)) => {
                writeln!(out, "error {kind}: {}", one_line(message))
            }
            Err(Failure::Output(error)) => Err(error),
        }
    }

    fn execute(&mut self, command: Command<'_>, out: &mut impl Write) -> Result<Reply, Failure> {
        match command {
            Command::OnTable { within, table, operation } => {
                return self.on_table(within, table, operation, out);
            }
            Command::Create(table, index) => drop(self.db.table(table, index)?),
            Command::Drop(table) if self.db.drop_table(table)? => {}
            Command::Drop(table) => return Err(Error::NoSuchTable(table.into()).into()),
            Command::Begin(name) => self.begin(name, View::Transaction(self.db.begin().into()))?,
            Command::Snapshot(name) => self.begin(name, View::Snapshot(self.db.snapshot()))?,
            Command::Commit(name) => {
                match self.open.remove(name).ok_or_else(|| not_open(name))?.view {
                    View::Transaction(transaction) => transaction.commit()?,
                    View::Snapshot(_) => {}
                }
            }
            Command::Abort(name) => drop(self.open.remove(name).ok_or_else(|| not_open(name))?),
            Command::Checkpoint => self.db.checkpoint()?,
            Command::Stats => {
                // Indented, so that no table's name can pass for the end of the reply.
                let summary = Summary::of(self.db, false)?.to_string();
                summary.lines().try_for_each(|line| writeln!(out, "  {line}"))?;
            }
            Command::Help => {
                FORMS.iter().try_for_each(|form| writeln!(out, "  {form}"))?;
                writeln!(
                    out,
                    "  @NAME put|get|delete|scan ...   (inside that transaction or snapshot)"
                )?;
                writeln!(
                    out,
                    "  In a word, \\xNN is any byte, and double quotes keep blanks. Ctrl-D ends the shell."
                )?;
            }
        }
        Ok(Reply::Ok)
    }

    fn begin(&mut self, name: &[u8], view: View) -> Result<(), Failure> {
        if self.open.contains_key(name) {
            return Err(Failure::Refused("name", format!("{} is open already", Word(name))));
        }
        self.open.insert(name.to_vec(), Named { view, tables: self.db.tables()? });
        Ok(())
    }

    fn on_table(
        &self,
        within: Option<&[u8]>,
        name: &str,
        operation: Operation<'_>,
        out: &mut impl Write,
    ) -> Result<Reply, Failure> {
        let named =
            within.map(|name| self.open.get(name).ok_or_else(|| not_open(name))).transpose()?;
        let known = named.and_then(|named| named.tables.iter().find(|table| table.name() == name));
        let table = &known.map_or_else(|| self.db.open_table(name), |table| Ok(table.clone()))?;
        match (operation, named.map(|named| &named.view)) {
            (Operation::Get(key), None) => return Ok(Reply::Value(table.get(key)?)),
            (Operation::Get(key), Some(View::Transaction(tx))) => {
                return Ok(Reply::Value(tx.get(table, key)?));
            }
            (Operation::Get(key), Some(View::Snapshot(snapshot))) => {
                return Ok(Reply::Value(snapshot.get(table, key)?));
            }
            (Operation::Put(key, value), None) => table.put(key, value)?,
            (Operation::Put(key, value), Some(View::Transaction(tx))) => {
                tx.put(table, key, value)?
            }
            (Operation::Delete(key), None) => table.delete(key)?,
            (Operation::Delete(key), Some(View::Transaction(tx))) => tx.delete(table, key)?,
            (Operation::Put(..) | Operation::Delete(_), Some(View::Snapshot(_))) => {
                return Err(Failure::Refused(
                    "read-only",
                    "a snapshot cannot write; use begin".into(),
                ));
            }
            (Operation::Scan(scan), view) => {
                scan.visit(rows(table, view, &scan), |key, value| {
                    writeln!(out, "row {} {}", Word(key), Word(value)).map_err(Failure::Output)
                })?
            }
        }
        Ok(Reply::Ok)
    }
}

fn rows<'v>(table: &Table, view: Option<&'v View>, scan: &Selection<'_>) -> Iter<'v> {
    match (view, scan.range()) {
        (None, None) => table.iter(),
        (None, Some(range)) => table.range(range),
        (Some(View::Transaction(tx)), None) => tx.iter(table),
        (Some(View::Transaction(tx)), Some(range)) => tx.range(table, range),
        (Some(View::Snapshot(snapshot)), None) => snapshot.iter(table),
        (Some(View::Snapshot(snapshot)), Some(range)) => snapshot.range(table, range),
    }
}

fn not_open(name: &[u8]) -> Failure {
    Failure::Refused("name", format!("no transaction or snapshot {} is open", Word(name)))
}
