//! The format of LMDB's `mdb_dump`. Each database has lines `NAME=VALUE` up to `HEADER=END`, then a
//! line for each key and each value, which starts with a blank, then `DATA=END`.
//!
//! Only their order tells keys from values, so a line that may or may not be one is refused.

use std::io::{self, Read, Write};
use std::ops::RangeInclusive;

use anyhow::{Result, bail, ensure};
use tercet_text::{Quoted, trim, trim_bytes};

use super::Row;
use super::catalogue::{Catalogue, MAX_LISTED, REMEDY};
use super::source::{Source, after};
use crate::bytes::{Case, hex_byte, push_unhexed, write_hex};

const HEADER_END: &str = "HEADER=END";
const DATA_END: &str = "DATA=END";
const MAX_HEADER_LINES: usize = 1000;

/// The keys that LMDB stores, unless it was built for longer ones.
pub const KEY_LENS: RangeInclusive<usize> = 1..=511;

#[derive(Clone, Default, clap::Args)]
#[group(id = "mdb")]
#[command(next_help_heading = "Options for dumps of LMDB")]
pub struct Options {
    /// The one database to take from a dump that has several
    #[arg(short, long, value_name = "NAME")]
    pub subdb: Option<String>,

    /// Take a database with duplicates, and keep each key's last value
    #[arg(long)]
    pub keep_last: bool,

    /// Take rows that look like the catalogue of named databases for data
    #[arg(long)]
    pub keep_catalogue: bool,

    /// The dump is from mdb_dump -p before 0.9.25, which does not double backslashes
    #[arg(long)]
    pub bare_backslashes: bool,
}

#[derive(Default)]
struct Header {
    database: Option<String>,
    /// `format=print`, as opposed to hexadecimal.
    is_printable: bool,
    /// The line that allows a key several values.
    duplicates_line: Option<u64>,
    has_own_order: bool,
    /// What happened to the header's lines has happened to the rows' too.
    is_double_spaced: bool,
    /// The blanks that end each line; none if they differ from line to line.
    padding: Option<Vec<u8>>,
}

pub fn starts(text: &[u8]) -> bool {
    ["VERSION", "format="].iter().any(|start| after(start, text).is_some())
}

/// Reads from the source's current line on.
pub fn read(
    source: &mut Source<impl Read>,
    options: &Options,
    mut each: impl FnMut(Row<'_>) -> Result<()>,
) -> Result<()> {
    let mut wanted = options.subdb.clone().map(Some);
    let (mut is_found, mut has_named, mut others) = (false, false, Vec::new());
    loop {
        let header = Header::read(source)?;
        has_named |= header.database.is_some();
        if *wanted.get_or_insert_with(|| header.database.clone()) == header.database {
            header.check(source, options)?;
            let data = Data { source, header: &header, options, has_warned: false };
            if header.database.is_some() || options.keep_catalogue {
                data.read(&mut each)?;
            } else {
                let mut catalogue = Catalogue::default();
                data.read(|row| catalogue.pass(row, &mut each))?;
                source.warnings.extend(catalogue.finish()?);
            }
            is_found = true;
        } else if options.subdb.is_some() {
            while advance_in_data(source, &header)? {
                source.complete_row(header.width())?;
            }
            others.extend((others.len() < MAX_LISTED).then(|| header.name()));
        } else {
            return Err(source.refuse(format_args!(
                "a second database follows, {}; import each into a table of its own, with --subdb",
                header.name()
            )));
        }
        if !source.advance_to_text()? {
            break;
        }
        if !starts(source.text()) {
            return Err(source.expected("nothing after DATA=END, or another header"));
        }
    }
    let name = Quoted(options.subdb.as_deref().unwrap_or_default());
    ensure!(is_found || has_named, "it has no database {name}, but only an unnamed one; {REMEDY}");
    ensure!(is_found, "it has no database {name}, but has {}", others.join(", "));
    Ok(())
}

impl Header {
    fn read(source: &mut Source<impl Read>) -> Result<Self> {
        let mut header = Self { padding: Some(source.padding().to_vec()), ..Self::default() };
        for _ in 0..MAX_HEADER_LINES {
            header.padding.take_if(|padding| padding != source.padding());
            if source.text().eq_ignore_ascii_case(HEADER_END.as_bytes()) {
                return Ok(header);
            }
            header.take_line(source)?;
            let line = source.number();
            if !source.advance_to_text()? {
                return Err(source.truncated(HEADER_END));
            }
            header.is_double_spaced = source.number() > line + 1;
        }
        Err(source.refuse(format_args!("the header is past the limit of {MAX_HEADER_LINES} lines")))
    }

    fn take_line(&mut self, source: &Source<impl Read>) -> Result<()> {
        let text = String::from_utf8_lossy(source.text());
        let (name, value) =
            text.split_once('=').ok_or_else(|| source.expected("NAME=VALUE or HEADER=END"))?;
        match (&*trim(name).to_lowercase(), &*trim(value).to_lowercase()) {
            ("version", "1" | "2" | "3") | ("type", "btree" | "hash") => {}
            ("version", _) => return Err(source.expected("VERSION=3")),
            ("type", _) => return Err(source.expected("type=btree")),
            ("format", "bytevalue") => self.is_printable = false,
            ("format", "print") => self.is_printable = true,
            ("format", _) => return Err(source.expected("format=bytevalue or format=print")),
            ("database" | "subdatabase", _) => self.database = Some(trim(value).to_owned()),
            ("duplicates" | "dupsort", "1") => {
                self.duplicates_line.get_or_insert(source.number());
            }
            ("integerkey" | "reversekey", "1") => self.has_own_order = true,
            // The rest sizes LMDB's files.
            _ => {}
        }
        Ok(())
    }

    /// Refuses a database that a table cannot hold as it is.
    fn check(&self, source: &mut Source<impl Read>, options: &Options) -> Result<()> {
        if let Some(line) = self.duplicates_line.filter(|_| !options.keep_last) {
            bail!(
                "line {line}: the database allows duplicates, and a table has one value for a key; \
                 give --keep-last to drop the others"
            );
        }
        if self.has_own_order {
            source
                .warn("LMDB had these keys in an order of its own; here they sort by their bytes");
        }
        Ok(())
    }

    fn name(&self) -> String {
        self.database.as_ref().map_or("an unnamed one".into(), |name| Quoted(name).to_string())
    }

    /// The most characters for one byte.
    fn width(&self) -> usize {
        if self.is_printable { 3 } else { 2 }
    }
}

/// Moves to the next key or value; false at `DATA=END`.
fn advance_in_data(source: &mut Source<impl Read>, header: &Header) -> Result<bool> {
    while source.advance()? {
        let is_end = source.text().eq_ignore_ascii_case(DATA_END.as_bytes());
        match source.line() {
            [b' ', ..] => return Ok(header.is_printable || !is_end),
            _ if is_end => return Ok(false),
            [] if header.is_double_spaced => {}
            [] => {
                return Err(source.refuse(
                    "the line is empty; remove it, or give it one blank if it is an empty key or value",
                ));
            }
            _ => return Err(source.expected("a key or value after one blank, or DATA=END")),
        }
    }
    Err(source.truncated(DATA_END))
}

/// The rows of one database.
struct Data<'a, R> {
    source: &'a mut Source<R>,
    header: &'a Header,
    options: &'a Options,
    has_warned: bool,
}

impl<R: Read> Data<'_, R> {
    fn read(mut self, mut each: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        let (mut key, mut value) = (Vec::new(), Vec::new());
        while self.read_line(&mut key)? {
            let line = self.source.number();
            ensure!(self.read_line(&mut value)?, "line {line}: the key has no value");
            each(Row { line, key: &key, value: &value })?;
        }
        Ok(())
    }

    /// Decodes the next key or value; false at `DATA=END`.
    fn read_line(&mut self, bytes: &mut Vec<u8>) -> Result<bool> {
        if !advance_in_data(self.source, self.header)? {
            return Ok(false);
        }
        self.source.complete_row(self.header.width())?;
        bytes.clear();
        let text = &self.source.line()[1..];
        if !self.header.is_printable {
            push_unhexed(trim_bytes(text), bytes).map_err(|cause| self.source.refuse(cause))?;
            return Ok(true);
        }
        let unpadded = self.header.padding.as_ref().and_then(|it| text.strip_suffix(&it[..]));
        let text = unpadded.ok_or_else(|| {
            self.source.refuse(
                "blanks were added to some lines, and a printable dump cannot tell them from data; \
                 use the file as mdb_dump wrote it",
            )
        })?;
        if self.options.bare_backslashes {
            unescape_bare(text, bytes);
        } else {
            unescape(text, bytes).map_err(|cause| self.source.refuse(cause))?;
            if !self.has_warned && reads_otherwise_if_bare(text, bytes) {
                self.has_warned = true;
                self.source.warn(
                    "backslashes are read as escapes; if mdb_dump was older than 0.9.25, import \
                     again with --bare-backslashes, or dump without -p",
                );
            }
        }
        Ok(true)
    }
}

/// Decodes a printable line: `\\` is a backslash, and `\NN` any byte.
fn unescape(mut text: &[u8], bytes: &mut Vec<u8>) -> Result<(), &'static str> {
    while copy_up_to_backslash(&mut text, bytes) {
        let escape = match *text {
            [b'\\', ..] => Some((b'\\', 1)),
            [high, low, ..] => hex_byte(high, low).map(|byte| (byte, 2)),
            _ => None,
        };
        let (byte, len) = escape.ok_or(
            "a backslash begins no escape, as in a dump by mdb_dump -p before 0.9.25; dump without \
             -p, or give --bare-backslashes",
        )?;
        bytes.push(byte);
        text = &text[len..];
    }
    Ok(())
}

/// Decodes a printable line in which a backslash is itself, unless it begins what `mdb_dump` writes
/// for a byte that is not printable.
fn unescape_bare(mut text: &[u8], bytes: &mut Vec<u8>) {
    while copy_up_to_backslash(&mut text, bytes) {
        let digits = text.first_chunk().filter(|digits| !digits.iter().any(u8::is_ascii_uppercase));
        match digits.and_then(|&[high, low]| hex_byte(high, low)) {
            None | Some(b' '..=b'~') => bytes.push(b'\\'),
            Some(byte) => {
                bytes.push(byte);
                text = &text[2..];
            }
        }
    }
}

fn reads_otherwise_if_bare(text: &[u8], bytes: &[u8]) -> bool {
    text.len() != bytes.len() && {
        let mut bare = Vec::with_capacity(text.len());
        unescape_bare(text, &mut bare);
        bare != bytes
    }
}

/// Moves past the next backslash, and tells whether there was one.
fn copy_up_to_backslash(text: &mut &[u8], bytes: &mut Vec<u8>) -> bool {
    let len = text.iter().position(|&byte| byte == b'\\').unwrap_or(text.len());
    bytes.extend_from_slice(&text[..len]);
    *text = &text[len..];
    text.split_off_first().is_some()
}

/// Begins a dump of `rows` rows, whose keys and values have `bytes` bytes.
pub fn write_header(rows: u64, bytes: u64, out: &mut impl Write) -> io::Result<()> {
    // mdb_load fails once the map is full, and a map costs only addresses. Pages can be half empty,
    // and overflow pages too; the rest is for inner pages and for those that commits leave free.
    let map_size = (4 * (bytes + 16 * rows) + (64 << 20)).next_multiple_of(1 << 20);
    writeln!(out, "VERSION=3\nformat=bytevalue\ntype=btree\nmapsize={map_size}\n{HEADER_END}")
}

pub fn write_row(key: &[u8], value: &[u8], out: &mut impl Write) -> io::Result<()> {
    [key, value].into_iter().try_for_each(|bytes| {
        out.write_all(b" ")?;
        write_hex(bytes, Case::Lower, out)?;
        out.write_all(b"\n")
    })
}

pub fn write_trailer(out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{DATA_END}")
}
