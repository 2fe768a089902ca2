//! Walking the newest rows of an index, outside any view.

use std::ops::Bound;

use tercet_access::{AccessMethod, Direction, Rows, Scan};
use tercet_bufmgr::Result;

/// A place in a forward scan. The index may change between two batches.
#[derive(Clone)]
pub(crate) struct Cursor<'a> {
    method: &'a dyn AccessMethod,
    /// None once the scan has ended.
    lower: Option<Bound<Vec<u8>>>,
    upper: Bound<&'a [u8]>,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(
        method: &'a dyn AccessMethod,
        lower: Bound<&[u8]>,
        upper: Bound<&'a [u8]>,
    ) -> Self {
        Self { method, lower: Some(lower.map(<[u8]>::to_vec)), upper }
    }

    /// Replaces `rows` with the next ones, of which there may be none; false if the scan had ended.
    pub(crate) fn fetch(&mut self, rows: &mut Rows) -> Result<bool> {
        let Some(lower) = self.lower.take() else { return Ok(false) };
        let (lower, upper) = (lower.as_ref().map(Vec::as_slice), self.upper);
        let scan = Scan { lower, upper, direction: Direction::Forward, limit: 1024, bulk: true };
        let more = self.method.scan(&scan, rows)?;
        self.lower = rows
            .iter()
            .next_back()
            .filter(|_| more)
            .map(|(last, _)| Bound::Excluded(last.to_vec()));
        Ok(true)
    }
}

/// Shows `visit` the rows between two bounds, until it says false. It may change the table.
pub(crate) fn for_each_row(
    method: &dyn AccessMethod,
    lower: Bound<&[u8]>,
    upper: Bound<&[u8]>,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
) -> Result<()> {
    let (mut cursor, mut rows) = (Cursor::new(method, lower, upper), Rows::default());
    while cursor.fetch(&mut rows)? {
        for (key, value) in rows.iter() {
            if !visit(key, value)? {
                return Ok(());
            }
        }
    }
    Ok(())
}
