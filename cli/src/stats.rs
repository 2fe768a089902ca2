//! `tercet stats`, and the shell's `stats`.

use std::fmt;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Map, Value, json};
use tercet::{Database, PmemMode, Space, Stats, Survives, Table, TableStats};

use crate::bytes::escape;
use crate::database::{self, Intent};
use crate::output::{Stdout, json_line};
use crate::report::EngineReport;
use crate::units::Size;
use crate::{Outcome, progress};

/// Show the tables, the tiers, the space that they take, and what a commit survives
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tercet stats --db data
  tercet stats --quick --db data                  # without reading the tables
  tercet stats --json --db data | jq .tables

Hit rates count from when the database was opened, so here they show where this command found the
pages. The drivers report those of a workload, and the shell's `stats` those of a session.")]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,

    /// Leave out the tables' rows and sizes, for which all of them are read
    #[arg(long)]
    quick: bool,

    #[command(flatten)]
    database: database::Options,
}

pub fn run(args: &Args) -> Result<Outcome> {
    let session = args.database.open(Intent::Read)?;
    let db = &session.db;
    let mut summary = progress::pages("stats", db, || Summary::of(db, !args.quick))??;
    summary.disk_bytes = Some(disk_bytes(args.database.dir()?)?);
    session.close()?;
    if args.json {
        writeln!(Stdout, "{}", json_line(&summary.to_json()))?;
    } else {
        write!(Stdout, "{summary}")?;
    }
    Ok(Outcome::Done)
}

/// The room that the files in a database's directory take on their volume.
pub fn disk_bytes(dir: &Path) -> Result<u64> {
    let sum = dir.read_dir().and_then(|files| {
        files.map(|file| Ok(file?.metadata()?.blocks() * 512)).sum::<std::io::Result<u64>>()
    });
    sum.with_context(|| format!("cannot list {dir:?}"))
}

pub struct Summary {
    tables: Vec<(Table, Option<Contents>)>,
    engine: EngineReport,
    disk_bytes: Option<u64>,
}

/// What only reading a table tells.
struct Contents {
    rows: u64,
    /// The bytes of the keys and values.
    data_bytes: u64,
    shape: TableStats,
}

impl Contents {
    fn of(table: &Table) -> tercet::Result<Self> {
        let mut contents = Self { rows: 0, data_bytes: 0, shape: table.inspect()? };
        let mut rows = table.iter();
        while let Some((key, value)) = rows.next_row()? {
            contents.rows += 1;
            contents.data_bytes += (key.len() + value.len()) as u64;
        }
        Ok(contents)
    }
}

impl Summary {
    pub fn of(db: &Database, read_tables: bool) -> tercet::Result<Self> {
        let with_contents = |table| {
            let contents = read_tables.then(|| Contents::of(&table)).transpose()?;
            Ok((table, contents))
        };
        let tables = db.tables()?.into_iter().map(with_contents).collect::<tercet::Result<_>>()?;
        Ok(Self { tables, engine: EngineReport::since_open(db)?, disk_bytes: None })
    }

    fn to_json(&self) -> Value {
        let table = |(table, contents): &(Table, Option<Contents>)| {
            let mut object = json!({"name": table.name(), "index": table.index().name()});
            if let Some(Contents { rows, data_bytes, shape }) = contents {
                let figures = shape.figures.iter().map(|&(name, n)| (name.to_owned(), n.into()));
                object["rows"] = (*rows).into();
                object["data_bytes"] = (*data_bytes).into();
                object["page_bytes"] = shape.page_bytes.into();
                object["records_per_level"] = shape.records_per_level.clone().into();
                object["figures"] = Map::from_iter(figures).into();
            }
            object
        };
        let stats = self.engine.stats();
        let space = |space: Space| json!({"used": space.used, "capacity": space.capacity});
        let mut object = json!({
            "tables": self.tables.iter().map(table).collect::<Value>(),
            "space": {
                "page_bytes": stats.page_bytes,
                "ssd_bytes": stats.ssd_bytes,
                "disk_bytes": self.disk_bytes,
                "dram": space(stats.dram),
                "pmem": space(stats.pmem),
                "log": space(stats.log),
            },
        });
        self.engine.add_to(&mut object);
        object
    }

    fn write_tables(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.tables.is_empty() {
            return writeln!(f, "no tables");
        }
        let name = |table: &Table| escape(table.name().as_bytes());
        let width = self.tables.iter().map(|(table, _)| name(table).chars().count());
        let width = width.max().unwrap_or_default().clamp("table".len(), 40);
        let mut line = |name: &str, index: &str, [rows, data, pages]: [String; 3]| {
            writeln!(f, "{name:width$}  {index:12} {rows:>12} {data:>16} {pages:>11}")
        };
        line("table", "index", ["rows", "keys and values", "pages"].map(String::from))?;
        self.tables.iter().try_for_each(|(table, contents)| {
            let figures = contents.as_ref().map_or(["-"; 3].map(String::from), |it| {
                let size = |bytes| Size(bytes).to_string();
                [it.rows.to_string(), size(it.data_bytes), size(it.shape.page_bytes)]
            });
            line(&name(table), table.index().name(), figures)
        })
    }

    fn write_tiers(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stats = self.engine.stats();
        let room = |space: Space| [space.used, space.capacity].map(|n| Size(n).to_string());
        let rooms = [
            Some(room(stats.dram)),
            stats.pmem_mode.map(|_| room(stats.pmem)),
            Some([Size(stats.ssd_bytes).to_string(), "-".into()]),
        ];
        writeln!(f, "tier        used    capacity  pages served  hit rate")?;
        for (room, (name, served, share)) in rooms.into_iter().zip(self.engine.tiers()) {
            if let Some([used, capacity]) = room {
                writeln!(f, "{name:4} {used:>11} {capacity:>11} {served:>13} {share:>8.2}%")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_tables(f)?;
        writeln!(f)?;
        self.write_tiers(f)?;
        writeln!(f)?;
        let stats = self.engine.stats();
        let mut fact = |name: &str, value: &dyn fmt::Display| writeln!(f, "{name:18} {value}");
        let share = |space: Space| format!("{} of {}", Size(space.used), Size(space.capacity));
        fact("pages in use", &Size(stats.page_bytes))?;
        match self.disk_bytes {
            Some(bytes) => fact("files on disk", &Size(bytes))?,
            // Only a database that is being written has these.
            None => {
                fact("log", &share(stats.log))?;
                fact("open views", &stats.open_views)?;
                fact("old versions", &share(stats.history))?;
            }
        }
        fact("PMem", &pmem(stats))?;
        let cache = if stats.direct_io { "direct" } else { "through the page cache" };
        fact("I/O", &format_args!("{}, {cache}", stats.io))?;
        fact("SIMD", &stats.simd)?;
        fact("a commit survives", &survives(stats))
    }
}

fn pmem(stats: &Stats) -> String {
    match stats.pmem_mode {
        None => "none".into(),
        Some(PmemMode::Emulated) => "emulated, on a file that is not persistent memory".into(),
        Some(PmemMode::Volatile) => "volatile: a cache".into(),
        Some(mode) => mode.to_string(),
    }
}

fn survives(stats: &Stats) -> String {
    match stats.survives {
        Survives::PowerLoss => "power loss".into(),
        Survives::ProcessCrash => "a process crash, but not power loss".into(),
        Survives::Nothing => "nothing, until a checkpoint".into(),
        other => other.to_string(),
    }
}
