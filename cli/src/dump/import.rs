//! `tercet import`.
//!
//! Rows are stored in the dump's order, without the log. However the import ends, the database is
//! closed, which makes them durable, before anything is said about them.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use tercet::{Durability, Index, Table};

use super::feed::{self, Batch};
use super::mdb;
use crate::Outcome;
use crate::database::{self, Session};
use crate::output::{Stdout, describe, note};
use crate::progress::{self, Interrupt};
use crate::rows::open_input;
use crate::units::Rows;

/// Add the rows of an LMDB or RocksDB dump to a table
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tercet import users users.dump --db data
  mdb_dump lmdb-dir | tercet import users --db data
  mdb_dump -a lmdb-dir | tercet import orders --subdb orders --db data
  ldb --db=rocksdb-dir dump --hex | tercet import users --index plush --db data

The format is detected. The database and the table are created if they are absent, and a key that is
there already gets the new value. After an error, the rows before the bad line stay.")]
pub struct Args {
    /// The table
    table: String,

    /// The dump [default: standard input]
    file: Option<PathBuf>,

    /// The table's index [default: the one it has, or btree]
    #[arg(long, value_name = "KIND", value_parser = database::index_parser(), ignore_case = true)]
    index: Option<Index>,

    #[command(flatten)]
    mdb: mdb::Options,

    #[command(flatten)]
    database: database::Options,
}

pub fn run(args: &Args) -> Result<Outcome> {
    args.database.dir()?;
    ensure!(
        args.file.is_some() || !io::stdin().is_terminal(),
        "there is no dump to read: name a file, or pipe one in"
    );
    let path = args.file.as_deref().unwrap_or(Path::new("-"));
    let name = if path == Path::new("-") { "standard input".into() } else { format!("{path:?}") };
    let input = open_input(path).with_context(|| format!("cannot read {name}"))?;
    let len = input.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());

    let (interrupt, bar) = (Interrupt::catch()?, progress::bytes_bar("import", len)?);
    let batches = feed::start(bar.wrap_read(input), args.mdb.clone())?;
    let mut import = Import { args, name, target: None, rows: 0 };
    let ended = import.take_all(&batches, &interrupt, &bar);
    bar.set_message("saving");
    let closed = import.target.map_or(Ok(()), |(session, _)| session.close());
    bar.finish_and_clear();

    if let Err(error) = closed {
        let error = ended.err().unwrap_or(error);
        return Err(anyhow!("{}; only some of the rows may have been kept", describe(&error)));
    }
    let imported = format!("imported {} into table {:?}", Rows(import.rows), args.table);
    let so_far = match import.rows {
        0 => "nothing was imported".into(),
        _ => format!("{imported} before that"),
    };
    // Ctrl-C also ends the program that writes the dump, which then looks truncated.
    if interrupt.is_raised() && !matches!(ended, Ok(Outcome::Done)) {
        note(format_args!("interrupted; {so_far}"));
        return Ok(Outcome::Interrupted);
    }
    ended.map_err(|error| anyhow!("{}; {so_far}", describe(&error)))?;
    writeln!(Stdout, "{imported}")?;
    Ok(Outcome::Done)
}

struct Import<'a> {
    args: &'a Args,
    /// What messages call the dump.
    name: String,
    /// Opened for the first row, so that a file which is no dump creates nothing.
    target: Option<(Session, Table)>,
    rows: u64,
}

impl Import<'_> {
    fn take_all(
        &mut self,
        batches: &Receiver<Batch>,
        interrupt: &Interrupt,
        bar: &ProgressBar,
    ) -> Result<Outcome> {
        while let Some(batch) = interrupt.receive(batches) {
            self.store(&batch)?;
            bar.set_message(Rows(self.rows).to_string());
            if let Some(end) = batch.end {
                end.context(self.name.clone())?;
                self.table()?;
                for warning in batch.warnings {
                    bar.suspend(|| note(format_args!("warning: {}: {warning}", self.name)));
                }
                return Ok(Outcome::Done);
            }
        }
        ensure!(interrupt.is_raised(), "the thread that reads the dump has failed");
        Ok(Outcome::Interrupted)
    }

    fn store(&mut self, batch: &Batch) -> Result<()> {
        let Some(first) = batch.rows().next() else { return Ok(()) };
        self.args
            .index
            .unwrap_or_default()
            .check_key(first.key)
            .with_context(|| self.place(first.line))?;
        let table = self.table()?;
        if table.put_many(batch.rows().map(|row| (row.key, row.value))).is_ok() {
            self.rows += batch.rows().len() as u64;
            return Ok(());
        }
        // The batch was refused as a whole. One by one, the row at fault shows.
        for row in batch.rows() {
            table.put(row.key, row.value).with_context(|| self.place(row.line))?;
            self.rows += 1;
        }
        Ok(())
    }

    fn table(&mut self) -> Result<Table> {
        let (_, table) = match &mut self.target {
            Some(target) => target,
            none => {
                none.insert(self.args.database.open_to_fill(&self.args.table, self.args.index)?)
            }
        };
        Ok(table.with_durability(Durability::Unlogged))
    }

    fn place(&self, line: u64) -> String {
        format!("{}: line {line}", self.name)
    }
}
