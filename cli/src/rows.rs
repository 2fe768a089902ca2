//! `tercet put`, `get`, `delete` and `scan`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tercet::{Index, Limit};
use tercet_text::Quoted;

use crate::Outcome;
use crate::bytes::Notation;
use crate::database::{self, Intent};
use crate::output::{Stdout, note};
use crate::selection::Selection;

/// Set a key's value, and create the database and the table if they are absent
#[derive(clap::Args)]
#[command(after_help = r"Examples:
  tercet put users ada 1815 --db data
  tercet put photos ada --file ada.jpg --db data
  tercet put ids --hex 00000000000000ff c0ffee --db data
  tercet put users --escaped 'ada\x00' 'two\x0alines' --db data
  tercet put flags --db data -- -v --verbose      # after --, nothing is an option")]
pub struct Put {
    #[command(flatten)]
    row: Row,

    /// The value
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    value: Option<OsString>,

    /// Take the value from this file, byte for byte; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "value")]
    file: Option<PathBuf>,

    /// The table's index [default: the one it has, or btree]
    #[arg(long, value_name = "KIND", value_parser = database::index_parser(), ignore_case = true)]
    index: Option<Index>,

    #[command(flatten)]
    database: database::Options,
}

/// Print a key's value
#[derive(clap::Args)]
#[command(after_help = r"Examples:
  tercet get users ada --db data
  tercet get photos ada --db data > ada.jpg
  tercet get ids --hex 00000000000000ff --db data

A pipe or file gets the value's bytes and nothing else. A terminal gets one line, with \xNN for what
is not printable. The exit status is 1 if the key is missing.")]
pub struct Get {
    #[command(flatten)]
    row: Row,

    #[command(flatten)]
    database: database::Options,
}

/// Remove a key
#[derive(clap::Args)]
#[command(after_help = r"Examples:
  tercet delete users ada --db data
  tercet delete users --escaped 'ada\x00' --db data

The exit status is 1 if the key was missing.")]
pub struct Delete {
    #[command(flatten)]
    row: Row,

    #[command(flatten)]
    database: database::Options,
}

/// Print a table's rows
#[derive(clap::Args)]
#[command(after_help = r"Examples:
  tercet scan users --db data
  tercet scan users --from a --to n --db data
  tercet scan events --prefix 2024- --reverse --limit 10 --db data
  tercet scan ids --hex --keys --db data | wc -l

A row is one line: the key, a tab, and the value, with \xNN for a backslash and for what is not
printable. Bounds, --prefix and --reverse need an ordered index.")]
pub struct Scan {
    /// The table
    table: String,

    /// Only keys from this one on
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    from: Option<OsString>,

    /// Only keys before this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    to: Option<OsString>,

    /// Only keys that start with this
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    prefix: Option<OsString>,

    /// The greatest key first
    #[arg(long)]
    reverse: bool,

    /// At most this many rows
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    limit: Option<u64>,

    /// Print no values
    #[arg(long)]
    keys: bool,

    #[command(flatten)]
    notation: Notation,

    #[command(flatten)]
    database: database::Options,
}

/// The arguments that name one row.
#[derive(clap::Args)]
struct Row {
    /// The table
    table: String,

    /// The key
    #[arg(allow_negative_numbers = true)]
    key: OsString,

    #[command(flatten)]
    notation: Notation,
}

impl Row {
    fn key(&self) -> Result<Vec<u8>> {
        self.notation.read(&self.key)
    }

    fn missing(&self) -> Outcome {
        let hint = match self.notation.ignores_escape_in(&self.key) {
            true => r"; \xNN is a byte only with --escaped",
            false => "",
        };
        let key = self.key.to_string_lossy();
        note(format_args!("table {:?} has no key {}{hint}", self.table, Quoted(&key)));
        Outcome::Negative
    }
}

pub fn put(args: &Put) -> Result<Outcome> {
    let key = args.row.key()?;
    let value = match &args.file {
        Some(path) => read_value(path).with_context(|| format!("cannot read {path:?}"))?,
        None => args.row.notation.read(args.value.as_deref().unwrap_or_default())?,
    };
    args.index.unwrap_or_default().check_key(&key)?;
    let (session, table) = args.database.open_to_fill(&args.row.table, args.index)?;
    table.put(key, value)?;
    session.close().map(|()| Outcome::Done)
}

fn read_value(path: &Path) -> Result<Vec<u8>> {
    let mut value = Vec::new();
    open_input(path)?.take(Limit::MAX_VALUE_LEN as u64 + 1).read_to_end(&mut value)?;
    ensure!(
        value.len() <= Limit::MAX_VALUE_LEN,
        "it is past the limit of {} bytes in a value",
        Limit::MAX_VALUE_LEN
    );
    Ok(value)
}

/// Opens a file, or standard input for `-`.
pub fn open_input(path: &Path) -> io::Result<File> {
    if path == Path::new("-") {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    }
}

pub fn get(args: &Get) -> Result<Outcome> {
    let (row, key) = (&args.row, args.row.key()?);
    let session = args.database.open(Intent::Read)?;
    let value = session.table(&row.table)?.get(key)?;
    // A slow reader of the value should not keep writers out.
    session.close()?;
    let Some(value) = value else { return Ok(row.missing()) };
    let mut out = Stdout::buffered();
    if row.notation.hex || io::stdout().is_terminal() {
        row.notation.write(&value, &mut out)?;
        writeln!(out)?;
    } else {
        out.write_all(&value)?;
    }
    out.flush()?;
    Ok(Outcome::Done)
}

pub fn delete(args: &Delete) -> Result<Outcome> {
    let key = args.row.key()?;
    let session = args.database.open(Intent::Change)?;
    let table = session.table(&args.row.table)?;
    let is_there = table.contains_key(&key)?;
    if is_there {
        table.delete(&key)?;
    }
    session.close()?;
    Ok(if is_there { Outcome::Done } else { args.row.missing() })
}

pub fn scan(args: &Scan) -> Result<Outcome> {
    let read = |key: &Option<OsString>| key.as_ref().map(|key| args.notation.read(key)).transpose();
    let (from, to, prefix) = (read(&args.from)?, read(&args.to)?, read(&args.prefix)?);
    let selection = Selection {
        from: from.as_deref(),
        to: to.as_deref(),
        prefix: prefix.as_deref(),
        reverse: args.reverse,
        limit: args.limit,
    };
    let session = args.database.open(Intent::Read)?;
    let table = session.table(&args.table)?;
    let rows = selection.range().map_or_else(|| table.iter(), |range| table.range(range));
    let mut out = Stdout::buffered();
    selection.visit(rows, |key, value| {
        args.notation.write(key, &mut out)?;
        if !args.keys {
            out.write_all(b"\t")?;
            args.notation.write(value, &mut out)?;
        }
        anyhow::Ok(out.write_all(b"\n")?)
    })?;
    out.flush()?;
    session.close().map(|()| Outcome::Done)
}
