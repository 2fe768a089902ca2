//! `tercet import` and `export`: tables as the text that LMDB's and RocksDB's tools read and write.
//!
//! | module | its job |
//! |---|---|
//! | `import`, `export` | the commands |
//! | `mdb`, `ldb` | reading and writing one format each |
//! | `catalogue` | telling LMDB's list of named databases from data |
//! | `source` | a dump's lines, their limits, and errors that name them |
//! | `feed` | parsing on a thread of its own, into batches of rows |

mod catalogue;
pub mod export;
mod feed;
pub mod import;
mod ldb;
mod mdb;
mod source;

use std::io::Read;

use anyhow::{Result, ensure};

use self::source::Source;

/// A row of a dump.
#[derive(Clone, Copy)]
struct Row<'a> {
    /// The line of its key.
    line: u64,
    key: &'a [u8],
    value: &'a [u8],
}

/// Gives `each` the rows of a dump in either format. It succeeds only if the dump is whole, and
/// never gives a row that may have been cut short.
fn read(
    source: &mut Source<impl Read>,
    options: &mdb::Options,
    each: impl FnMut(Row<'_>) -> Result<()>,
) -> Result<()> {
    ensure!(source.advance_to_text()?, "the dump is empty");
    if mdb::starts(source.text()) {
        mdb::read(source, options, each)
    } else if ldb::starts(source.text()) {
        ensure!(options.subdb.is_none(), "an ldb dump has no named databases; leave --subdb out");
        ldb::read(source, each)
    } else if let [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD, ..] | [0xFD, b'7', b'z', ..] =
        source.line()
    {
        Err(source.refuse("the file is compressed; unpack it into a pipe"))
    } else {
        Err(source.expected("the output of mdb_dump, or of ldb dump --hex"))
    }
}

#[cfg(test)]
mod tests;
