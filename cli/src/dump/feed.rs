//! Parsing a dump on a thread of its own, which works while rows are stored and which Ctrl-C need
//! not wait for. Only a few batches exist at a time.

use std::io::Read;
use std::mem;
use std::sync::mpsc::{self, Receiver};

use anyhow::Result;

use super::source::Source;
use super::{Row, mdb};

/// A batch is handed on once it has this many bytes or rows.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_ROWS: usize = 4096;

/// Rows that follow each other in a dump.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    rows: Vec<Place>,
    /// In the last batch: whether the dump was whole.
    pub end: Option<Result<()>>,
    pub warnings: Vec<String>,
}

/// Where a row's key and value are in a batch's bytes.
struct Place {
    line: u64,
    key: usize,
    value: usize,
    end: usize,
}

impl Batch {
    pub fn rows(&self) -> impl ExactSizeIterator<Item = Row<'_>> {
        self.rows.iter().map(|place| Row {
            line: place.line,
            key: &self.bytes[place.key..place.value],
            value: &self.bytes[place.value..place.end],
        })
    }

    fn push(&mut self, row: Row<'_>) {
        let key = self.bytes.len();
        self.bytes.extend_from_slice(row.key);
        let value = self.bytes.len();
        self.bytes.extend_from_slice(row.value);
        self.rows.push(Place { line: row.line, key, value, end: self.bytes.len() });
    }

    fn is_full(&self) -> bool {
        self.bytes.len() >= BATCH_BYTES || self.rows.len() >= BATCH_ROWS
    }
}

pub fn start(input: impl Read + Send + 'static, options: mdb::Options) -> Result<Receiver<Batch>> {
    let (sender, batches) = mpsc::sync_channel(1);
    std::thread::Builder::new().spawn(move || {
        let (mut source, mut batch) = (Source::new(input), Batch::default());
        let end = super::read(&mut source, &options, |row| {
            batch.push(row);
            if batch.is_full() {
                sender.send(mem::take(&mut batch))?;
            }
            Ok(())
        });
        // If nobody listens, the import has already ended for a reason of its own.
        let _ = sender.send(Batch { end: Some(end), warnings: source.warnings, ..batch });
    })?;
    Ok(batches)
}
