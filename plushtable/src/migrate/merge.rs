//! Sorting records by position, and keeping only the newest of each key.

use std::collections::HashSet;

use tercet_bufmgr::{Result, retry};
use tercet_records::{Address, PayloadLog, Placed, Record};

use crate::placement::Span;

#[derive(Default)]
pub(super) struct Merger {
    /// The payloads of the records that were dropped. They are released when no page that readers
    /// can reach has those records any more.
    pub(super) dropped: Vec<Address>,
    sorted: Vec<Placed>,
    bin_ends: Vec<u16>,
}

impl Merger {
    /// Sorts `records`, which come newest first, and drops those that a newer one has outdated.
    pub(super) fn merge(&mut self, log: &PayloadLog, records: &mut Vec<Placed>) -> Result<()> {
        self.sort(records);
        let runs = || self.sorted.chunk_by(|a, b| a.position == b.position);
        let to_compare = runs()
            .filter(|run| run.len() > 1)
            .flatten()
            .filter(|placed| placed.record.key_form().is_long());
        let mut ahead = to_compare.filter_map(|placed| placed.record.address());
        let mut loaded = 0;

        records.clear();
        let mut long_keys = HashSet::new();
        for run in runs() {
            if let [only] = run {
                records.push(*only);
                continue;
            }
            let first = records.len();
            long_keys.clear();
            for placed in run {
                let Placed { record, .. } = placed;
                let is_newest = match record.address().filter(|_| record.key_form().is_long()) {
                    Some(address) => {
                        if loaded == 0 {
                            loaded = log.watch().read_ahead(&mut ahead)?;
                        }
                        loaded -= 1;
                        // Without a payload, the record is hidden by a newer one somewhere above.
                        key_at(log, address)?.is_some_and(|key| long_keys.insert(key))
                    }
                    None => {
                        !records[first..].iter().any(|kept| same_short_key(&kept.record, record))
                    }
                };
                if is_newest {
                    records.push(*placed)
                } else {
                    self.dropped.extend(record.address())
                }
            }
        }
        Ok(())
    }

    /// Drops the tombstones whose position `can_hide` nothing.
    pub(super) fn drop_tombstones(
        &mut self,
        records: &mut Vec<Placed>,
        can_hide: impl Fn(u64) -> bool,
    ) {
        records.retain(|Placed { position, record }| {
            let needed = !record.is_tombstone() || can_hide(*position);
            if !needed {
                self.dropped.extend(record.address());
            }
            needed
        });
    }

    /// A stable sort into `self.sorted`: one counting pass leaves hashes all but in order.
    fn sort(&mut self, records: &[Placed]) {
        self.sorted.clear();
        let Some(span) = Span::of(records.iter().map(|placed| placed.position)) else { return };
        let excess = (span.high - span.low)
            .checked_ilog2()
            .unwrap_or(0)
            .saturating_sub(records.len().ilog2());
        let bin_of = |position: u64| ((position - span.low) >> excess) as usize;

        self.bin_ends.clear();
        self.bin_ends.resize(bin_of(span.high) + 1, 0);
        records.iter().for_each(|placed| self.bin_ends[bin_of(placed.position)] += 1);
        let mut start = 0;
        for bin in &mut self.bin_ends {
            start += std::mem::replace(bin, start);
        }
        self.sorted.resize(records.len(), Placed::default());
        for placed in records {
            let end = &mut self.bin_ends[bin_of(placed.position)];
            self.sorted[usize::from(*end)] = *placed;
            *end += 1;
        }
        for bin in self.sorted.chunk_by_mut(|a, b| bin_of(a.position) == bin_of(b.position)) {
            bin.sort_by_key(|placed| placed.position);
        }
    }
}

fn same_short_key(a: &Record, b: &Record) -> bool {
    a.word == b.word && a.key_form() == b.key_form()
}

fn key_at(log: &PayloadLog, address: Address) -> Result<Option<Vec<u8>>> {
    let mut key = Vec::new();
    Ok(retry(|| log.watch().read_key(address, &mut key))?.then_some(key))
}
