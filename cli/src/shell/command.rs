//! The shell's commands, read from a line's words.

use tercet::Index;

use super::words::Word;
use crate::selection::Selection;

/// Each command's form. `help` prints these.
pub const FORMS: [&str; 13] = [
    "create TABLE KIND",
    "drop TABLE",
    "put TABLE KEY VALUE",
    "get TABLE KEY",
    "delete TABLE KEY",
    "scan TABLE [from KEY] [to KEY] [prefix KEY] [reverse] [limit N]",
    "begin NAME",
    "snapshot NAME",
    "commit NAME",
    "abort NAME",
    "checkpoint",
    "stats",
    "help",
];

pub enum Command<'a> {
    Create(&'a str, Index),
    Drop(&'a str),
    /// On a table, inside the named transaction or snapshot if there is one.
    OnTable {
        within: Option<&'a [u8]>,
        table: &'a str,
        operation: Operation<'a>,
    },
    Begin(&'a [u8]),
    Snapshot(&'a [u8]),
    Commit(&'a [u8]),
    Abort(&'a [u8]),
    Checkpoint,
    Stats,
    Help,
}

pub enum Operation<'a> {
    Put(&'a [u8], &'a [u8]),
    Get(&'a [u8]),
    Delete(&'a [u8]),
    Scan(Selection<'a>),
}

impl<'a> Command<'a> {
    pub fn parse(words: &[&'a [u8]]) -> Result<Self, String> {
        let (within, words) = match words {
            [[b'@', name @ ..], rest @ ..] => (Some(name), rest),
            _ => (None, words),
        };
        let on_table =
            |table, operation| Ok(Self::OnTable { within, table: text(table)?, operation });
        let verb = words.first().map_or_else(Vec::new, |verb| verb.to_ascii_lowercase());
        match (&verb[..], words.get(1..).unwrap_or_default()) {
            (b"put", &[table, key, value]) => on_table(table, Operation::Put(key, value)),
            (b"get", &[table, key]) => on_table(table, Operation::Get(key)),
            (b"delete", &[table, key]) => on_table(table, Operation::Delete(key)),
            (b"scan", &[table, ref options @ ..]) => {
                on_table(table, Operation::Scan(parse_scan(options)?))
            }
            (b"put" | b"get" | b"delete" | b"scan", _) => Err(usage(&verb)),
            _ if within.is_some() => Err("only put, get, delete and scan can follow @NAME".into()),
            (b"create", &[table, kind]) => Ok(Self::Create(
                text(table)?,
                String::from_utf8_lossy(kind).parse().map_err(|error| format!("{error}"))?,
            )),
            (b"drop", &[table]) => Ok(Self::Drop(text(table)?)),
            (b"begin", &[name]) => Ok(Self::Begin(name)),
            (b"snapshot", &[name]) => Ok(Self::Snapshot(name)),
            (b"commit", &[name]) => Ok(Self::Commit(name)),
            (b"abort", &[name]) => Ok(Self::Abort(name)),
            (b"checkpoint", []) => Ok(Self::Checkpoint),
            (b"stats", []) => Ok(Self::Stats),
            (b"help", _) => Ok(Self::Help),
            _ => Err(usage(&verb)),
        }
    }
}

fn parse_scan<'a>(mut words: &[&'a [u8]]) -> Result<Selection<'a>, String> {
    let mut scan = Selection::default();
    while let Some(option) = words.split_off_first() {
        let mut argument = || words.split_off_first().copied().ok_or_else(|| usage(b"scan"));
        match &option.to_ascii_lowercase()[..] {
            b"from" => scan.from = Some(argument()?),
            b"to" => scan.to = Some(argument()?),
            b"prefix" => scan.prefix = Some(argument()?),
            b"reverse" => scan.reverse = true,
            b"limit" => {
                let limit = str::from_utf8(argument()?).ok().and_then(|limit| limit.parse().ok());
                scan.limit = Some(limit.ok_or("a limit must be a number of rows")?);
            }
            _ => return Err(usage(b"scan")),
        }
    }
    Ok(scan)
}

fn text(name: &[u8]) -> Result<&str, String> {
    str::from_utf8(name).map_err(|_| "a table's name must be UTF-8".into())
}

fn usage(verb: &[u8]) -> String {
    match FORMS.iter().find(|form| form.split(' ').next().map(str::as_bytes) == Some(verb)) {
        Some(form) => format!("write {form}"),
        None => format!("{} is no command; try help", Word(&verb[..verb.len().min(40)])),
    }
}
