//! `tercet check`.

use std::io::{self, Write};

use anyhow::Result;
use tercet::{BrokenTable, CheckReport, Error};

use crate::database::{self, Intent};
use crate::output::{Stdout, even_if_unread, one_line};
use crate::{Outcome, progress};

/// Check every page's checksum, every index's structure, and that no page is lost
#[derive(clap::Args)]
#[command(after_help = "Example:
  tercet check --db data

The exit status is 1 if anything is damaged.")]
pub struct Args {
    #[command(flatten)]
    database: database::Options,
}

pub fn run(args: &Args) -> Result<Outcome> {
    let session = match args.database.open(Intent::Read) {
        Err(error) if matches!(error.downcast_ref(), Some(Error::Damaged { .. })) => {
            even_if_unread(writeln!(Stdout, "{}\nthe database cannot be opened", one_line(error)))?;
            return Ok(Outcome::Negative);
        }
        session => session?,
    };
    let report = progress::pages("check", &session.db, || session.db.check())??;
    even_if_unread(print(&report, &mut Stdout))?;
    if report.is_ok() { session.close().map(|()| Outcome::Done) } else { Ok(Outcome::Negative) }
}

fn print(report: &CheckReport, out: &mut impl Write) -> io::Result<()> {
    report.problems.iter().try_for_each(|problem| writeln!(out, "{}", one_line(problem)))?;
    for BrokenTable { name, error, .. } in &report.broken_tables {
        let name = name.as_ref().map_or("the catalog".into(), |name| format!("table {name:?}"));
        writeln!(out, "{name} cannot be read to its end: {}", one_line(error))?;
    }
    let problems =
        (report.problems.len() + report.broken_tables.len()) as u64 + report.further_problems;
    let verdict = if report.is_ok() { "ok" } else { "damaged" };
    writeln!(
        out,
        "{verdict}: tables {}, pages {}, problems {problems}",
        report.tables, report.pages
    )
}
