//! LMDB's catalogue. The unnamed database of an environment has a row for each named one, and a plain
//! `mdb_dump` writes those rows as if they were data. A dump does not mark them, so they are known by
//! their form.

use anyhow::{Result, bail};
use tercet_text::Quoted;

use super::Row;

/// How to dump the named databases themselves.
pub const REMEDY: &str =
    "dump one with mdb_dump -s NAME, or all with mdb_dump -a and import each with --subdb NAME";

/// The most databases that a message lists.
pub const MAX_LISTED: usize = 10;

/// The most rows that are held back. A longer catalogue gets only the warning.
const MAX_HELD: usize = 4096;

/// Watches the rows of an unnamed database, and holds them back for as long as all are the catalogue's.
#[derive(Default)]
pub struct Catalogue {
    /// Each row's line, key and value.
    held: Vec<(u64, Vec<u8>, Vec<u8>)>,
    has_passed_rows: bool,
    names: Vec<String>,
}

impl Catalogue {
    /// Gives `each` the row and those held before it, unless it is held too.
    pub fn pass(
        &mut self,
        row: Row<'_>,
        each: &mut impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        if let Some(name) = database_name(row) {
            if self.names.len() < MAX_LISTED {
                self.names.push(Quoted(&String::from_utf8_lossy(name)).to_string());
            }
            if !self.has_passed_rows && self.held.len() < MAX_HELD {
                self.held.push((row.line, row.key.into(), row.value.into()));
                return Ok(());
            }
        }
        self.has_passed_rows = true;
        for (line, key, value) in self.held.drain(..) {
            each(Row { line, key: &key, value: &value })?;
        }
        each(row)
    }

    /// Refuses a database that is only the catalogue, and gives the warning for one that includes it.
    pub fn finish(self) -> Result<Option<String>> {
        let names = self.names.join(", ");
        if !self.held.is_empty() {
            bail!(
                "it holds only LMDB's catalogue of named databases ({names}), and none of their rows; \
                 {REMEDY} (--keep-catalogue imports the catalogue itself)"
            );
        }
        Ok((!names.is_empty()).then(|| {
            format!(
                "some rows are LMDB's catalogue of named databases ({names}), whose own rows are not in \
                 this dump; {REMEDY}"
            )
        }))
    }
}

/// The name of the database that a row describes, if it has the form of one that does.
fn database_name<'a>(row: Row<'a>) -> Option<&'a [u8]> {
    let name = row.key.strip_suffix(b"\0").unwrap_or(row.key);
    let fits = is_tree_record(row.value) && (1..512).contains(&name.len()) && !name.contains(&0);
    fits.then_some(name)
}

/// Whether `value` is a sound `MDB_db` of a little-endian machine: four bytes of padding, two of flags, two
/// of depth, and then five words of 32 or 64 bits.
fn is_tree_record(value: &[u8]) -> bool {
    const KNOWN_FLAGS: u8 = 0x7e;
    const MAX_DEPTH: u8 = 32;
    let &[0, 0, 0, 0, flags, 0, depth, 0, ref words @ ..] = value else { return false };
    let (width @ (4 | 8), 0) = (words.len() / 5, words.len() % 5) else { return false };
    let [branches, leaves, overflows, rows, root] = std::array::from_fn(|index| {
        let word = words[index * width..][..width].iter().rev();
        word.fold(0, |number, &byte| number << 8 | u64::from(byte))
    });
    let no_page = u64::MAX >> (64 - 8 * width);
    let is_tree = match depth {
        0 => [branches, leaves, overflows, rows] == [0; 4] && root == no_page,
        1..=MAX_DEPTH => {
            (depth == 1 || branches > 0)
                && (1..=rows).contains(&leaves)
                && (2..no_page).contains(&root)
        }
        _ => false,
    };
    is_tree && flags & !KNOWN_FLAGS == 0
}
