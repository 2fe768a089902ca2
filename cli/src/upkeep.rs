//! `tercet compact` and `backup`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;

use crate::database::{self, Intent};
use crate::output::Stdout;
use crate::stats::disk_bytes;
use crate::units::Size;
use crate::{Outcome, progress};

/// Give the room of deleted rows and dropped tables back to the file system
#[derive(clap::Args)]
#[command(after_help = "Example:
  tercet compact --db data

Each table is rewritten, which needs room for a copy of it. Interrupting it loses nothing.")]
pub struct Compact {
    #[command(flatten)]
    database: database::Options,
}

/// Copy the database to a new directory
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tercet backup /backups/monday --db data
  tercet check --db /backups/monday

The copy is a database of its own, and needs no PMem file. To restore it, move it into place.")]
pub struct Backup {
    /// The directory for the copy, which must be absent or empty
    dest: PathBuf,

    #[command(flatten)]
    database: database::Options,
}

pub fn compact(args: &Compact) -> Result<Outcome> {
    let dir = args.database.dir()?;
    // Taken first, as opening adds room for the log. If it fails, opening says why.
    let before = disk_bytes(dir);
    let session = args.database.open(Intent::Change)?;
    progress::pages("compact", &session.db, || session.db.compact())??;
    session.close()?;
    writeln!(Stdout, "compacted {dir:?} from {} to {}", Size(before?), Size(disk_bytes(dir)?))?;
    Ok(Outcome::Done)
}

pub fn backup(args: &Backup) -> Result<Outcome> {
    let (session, dest) = (args.database.open(Intent::Read)?, &args.dest);
    progress::pages("backup", &session.db, || session.db.backup(dest))??;
    session.close()?;
    writeln!(Stdout, "copied {:?} to {dest:?}: {}", args.database.dir()?, Size(disk_bytes(dest)?))?;
    Ok(Outcome::Done)
}
