//! `tercet export`. A dump gets its last line only if all rows were written, so one that an error or
//! Ctrl-C has cut short is not taken for whole.

use std::io::{self, IsTerminal, Write};

use anyhow::Result;
use indicatif::ProgressBar;
use tercet::Iter;

use super::{ldb, mdb};
use crate::database::{self, Intent};
use crate::output::{Stdout, note};
use crate::units::Rows;
use crate::{Outcome, progress};

/// Write a table as a dump that import, LMDB's mdb_load or RocksDB's ldb can read
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tercet export users --db data > users.dump
  tercet export users --db data | mdb_load -n users.mdb
  tercet export users --format ldb --db data | ldb --db=rocksdb-dir --create_if_missing load --hex
  tercet export users --db data | tercet import users --index plush --db other")]
pub struct Args {
    /// The table
    table: String,

    /// The dump's format
    #[arg(long, default_value = "mdb", ignore_case = true)]
    format: Format,

    #[command(flatten)]
    database: database::Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// As mdb_dump writes
    Mdb,
    /// As ldb dump --hex writes
    Ldb,
}

pub fn run(args: &Args) -> Result<Outcome> {
    let session = args.database.open(Intent::Read)?;
    let (table, snapshot) = (session.table(&args.table)?, session.db.snapshot());
    let mut out = Stdout::buffered();
    match args.format {
        Format::Mdb => {
            // The header must say how much room the rows need, which takes a pass of its own.
            let (mut rows, mut bytes, mut unfit) = (0, 0, 0);
            let measured = visit(snapshot.iter(&table), bar("measure", None)?, |key, value| {
                rows += 1;
                bytes += (key.len() + value.len()) as u64;
                unfit += u64::from(!mdb::KEY_LENS.contains(&key.len()));
                Ok(())
            });
            if unfit > 0 {
                note(format_args!(
                    "warning: mdb_load will refuse this dump for {} with an empty key, or one of \
                     more than {} bytes; tercet import reads it",
                    Rows(unfit),
                    mdb::KEY_LENS.end()
                ));
            }
            mdb::write_header(rows, bytes, &mut out)?;
            let bar = bar("export", Some(rows))?;
            visit(snapshot.iter(&table), bar, |key, value| mdb::write_row(key, value, &mut out))?;
            // An error of the first pass waits until the rows before it have been written.
            measured?;
            mdb::write_trailer(&mut out)?;
        }
        Format::Ldb => {
            let write = |key: &[u8], value: &[u8]| ldb::write_row(key, value, &mut out);
            let rows = visit(snapshot.iter(&table), bar("export", None)?, write)?;
            ldb::write_trailer(rows, &mut out)?;
        }
    }
    out.flush()?;
    drop(snapshot);
    session.close().map(|()| Outcome::Done)
}

/// A bar, unless it would be drawn among the rows.
fn bar(label: &str, rows: Option<u64>) -> Result<ProgressBar> {
    if io::stdout().is_terminal() { Ok(ProgressBar::hidden()) } else { progress::bar(label, rows) }
}

/// Lends `each` all rows, and counts them.
fn visit(
    mut rows: Iter<'_>,
    bar: ProgressBar,
    mut each: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
) -> Result<u64> {
    let mut count = 0;
    while let Some((key, value)) = rows.next_row()? {
        each(key, value)?;
        count += 1;
        // Showing progress reads the clock, which takes longer than a short row does.
        if count % 256 == 0 || value.len() > 4096 {
            bar.set_position(count);
        }
    }
    Ok(count)
}
