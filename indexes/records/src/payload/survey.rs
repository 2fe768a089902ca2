//! Going through the whole log: to check it against an index's records, and to free it.
//!
//! Memory stays bounded: the ledger is compared with the records by a checksum, not chunk by chunk.

use tercet_bufmgr::{PageId, Result, Step};
use xxhash_rust::xxh3::xxh3_64;

use super::{Chunk, PayloadLog, State};
use crate::Record;

/// The pages after which a step of deallocating ends.
const PAGES_PER_STEP: usize = 256;

/// The payload bytes that an index's records name, as a sum in which each chunk has a factor of its own.
#[derive(Default, PartialEq, Eq)]
pub struct Named(u64);

impl Named {
    /// Counts the payload of `record`, if it has one.
    pub fn add(&mut self, record: &Record) {
        record.address().inspect(|address| self.add_bytes(address.chunk, address.len()));
    }

    fn add_bytes(&mut self, chunk: Chunk, bytes: usize) {
        let factor = xxh3_64(&chunk.number().to_le_bytes()) | 1;
        self.0 = self.0.wrapping_add(factor.wrapping_mul(bytes as u64));
    }
}

/// What an inspection of the log counted.
pub struct LogShape {
    /// The pages that it visited.
    pub pages: u64,
    /// Its part of [`Shape::figures`](tercet_access::Shape::figures).
    pub figures: [(&'static str, u64); 3],
}

impl PayloadLog {
    /// Checks the ledger against all of the index's records, and shows `visit` the log's pages.
    pub fn inspect(&self, named: &Named, visit: &mut dyn FnMut(PageId)) -> Result<LogShape> {
        let totals = self.ledger.totals();
        let (mut pages, mut large_values) = (0, 0);
        let mut show = |id| {
            pages += 1;
            visit(id);
        };
        let (mut shared, mut held, mut accounted) = (0, 0, Named::default());
        for sheet in 0..totals.sheets() {
            let sheet = self.ledger.survey(sheet)?;
            sheet.own_pages.into_iter().for_each(&mut show);
            for (chunk, account, page) in sheet.accounts {
                let mut unused = 0;
                match page.inspect(|&id| show(id)) {
                    Some(id) if account.state == State::Open => unused = self.unused_in(id)?,
                    Some(id) if account.state == State::Large => {
                        large_values += 1;
                        self.overflow.pages(&self.large_value_in(id)?.1, &mut show)?;
                    }
                    _ => {}
                }
                accounted.add_bytes(chunk, account.held.wrapping_sub(unused));
                if account.is_shared() {
                    shared += 1;
                    held += account.held as u64;
                }
            }
        }
        if (shared, held) != (totals.pages, totals.held) {
            return Err(self.damage("the totals are wrong"));
        }
        if accounted != *named {
            return Err(self.damage("the ledger does not match the records"));
        }
        let figures = [
            ("payload_bytes", totals.bytes()),
            ("payload_garbage_bytes", totals.garbage()),
            ("large_values", large_values),
        ];
        Ok(LogShape { pages, figures })
    }

    /// Frees a bounded number of the pages of a log that nothing uses any more; false if there were
    /// none. The log can be reopened between calls.
    pub fn deallocate(&self, step: &Step<'_>) -> Result<bool> {
        let Some(last_sheet) = self.ledger.totals().sheets().checked_sub(1) else {
            return Ok(false);
        };
        let mut sheet = self.ledger.survey(last_sheet)?;
        let mut freed = 0;
        while freed < PAGES_PER_STEP
            && let Some((chunk, account, page)) = sheet.accounts.pop()
        {
            self.ledger.truncate(step, chunk)?;
            freed += page.map_or(Ok(0), |id| self.free_chunk_page(step, id, account.state))?;
        }
        if sheet.accounts.is_empty() {
            sheet.own_pages.into_iter().try_for_each(|id| step.free(id))?;
        }
        Ok(true)
    }
}
