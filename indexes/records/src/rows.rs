//! Turning records into the rows of a scan.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use tercet_access::{Part, Rows, Scan};
use tercet_bufmgr::{Attempt, Result, retry};

use crate::{Address, Content, Placed, Record, Watch};

impl Watch<'_> {
    /// Adds the rows of `records` to `rows`, until those are full. False if the watch was overtaken
    /// first, so that the rest must be gathered again.
    ///
    /// The records are valid, and come in the scan's order of positions; those of one position
    /// newest first. None lies before the position of the scan's lower bound, at which the keys
    /// below the bound are left out. `position_of` places a key, if the index can store it.
    pub fn emit(
        &self,
        records: &[Placed],
        scan: &Scan<'_>,
        rows: &mut Rows,
        position_of: impl Fn(&[u8]) -> Option<u64>,
    ) -> Result<bool> {
        let first_position = match scan.lower {
            Bound::Included(key) | Bound::Excluded(key) => position_of(key),
            Bound::Unbounded => None,
        };
        let runs = || records.chunk_by(|a, b| a.position == b.position);
        let mut ahead = runs()
            .filter_map(|run| run[0].record.address())
            .take(scan.limit.saturating_sub(rows.len()));
        let (mut loaded, key) = (0, &mut Vec::new());
        for run in runs() {
            let Placed { position, record: newest } = run[0];
            if newest.address().is_some() {
                loaded = if loaded == 0 {
                    self.read_ahead(&mut ahead)?.saturating_sub(1)
                } else {
                    loaded - 1
                };
            }
            let mut add_row = |key: &[u8], record: &Record| {
                if position_of(key) != Some(position) {
                    return Err(self.log.damage("a record is not of its key"));
                }
                let too_low = Some(position) == first_position
                    && !RangeBounds::<[u8]>::contains(&(scan.lower, Bound::Unbounded), key);
                if too_low || rows.is_full(scan.limit) {
                    Ok(true)
                } else {
                    self.push_row(key, record, rows)
                }
            };
            let complete = match run {
                [_] if newest.is_tombstone() => true,
                [_] => match read_key(self, &newest, key)? {
                    KeyRead::Done => add_row(key, &newest)?,
                    outcome => outcome == KeyRead::Hidden,
                },
                _ => emit_run(self, run, key, &mut add_row)?,
            };
            if !complete || rows.is_full(scan.limit) {
                return Ok(complete);
            }
        }
        Ok(true)
    }

    /// Adds the row of a key's newest record, if it has a value. False if the watch was overtaken.
    #[inline]
    fn push_row(&self, key: &[u8], record: &Record, rows: &mut Rows) -> Result<bool> {
        let (before, mut outcome) = (rows.len(), Ok(true));
        if !record.is_tombstone() {
            rows.push_with(key.len(), |out| {
                out.extend_from_slice(key);
                let value_start = out.len();
                match record.content() {
                    Content::Inline { word, len } => {
                        out.extend_from_slice(&word.to_le_bytes()[..len])
                    }
                    Content::Payload(address) => {
                        let read = || {
                            out.truncate(value_start);
                            self.open_live(address)?.append_value(key, Part::ALL, out)
                        };
                        outcome = unless_overtaken(self, address, read).map(|len| len.is_some());
                    }
                    Content::Tombstone(_) => {}
                }
            });
        }
        if !matches!(outcome, Ok(true)) {
            rows.truncate(before);
        }
        outcome
    }
}

/// Shows `add_row` the newest record of each key in a run of one position, in the order of the keys.
fn emit_run(
    watch: &Watch<'_>,
    run: &[Placed],
    key: &mut Vec<u8>,
    add_row: &mut impl FnMut(&[u8], &Record) -> Result<bool>,
) -> Result<bool> {
    let mut newest = BTreeMap::new();
    for Placed { record, .. } in run {
        match read_key(watch, record, key)? {
            KeyRead::Done if !newest.contains_key(key) => drop(newest.insert(key.clone(), record)),
            KeyRead::Done | KeyRead::Hidden => {}
            KeyRead::Overtaken => return Ok(false),
        }
    }
    for (key, record) in newest {
        if !add_row(&key, record)? {
            return Ok(false);
        }
    }
    Ok(true)
}

#[derive(PartialEq, Eq)]
enum KeyRead {
    Done,
    /// The payload has been collected, so a newer record hides this one.
    Hidden,
    Overtaken,
}

/// Replaces `key` with a record's key.
#[inline]
fn read_key(watch: &Watch<'_>, record: &Record, key: &mut Vec<u8>) -> Result<KeyRead> {
    match (record.key_form().short_len(), record.address()) {
        (None, Some(address)) => {
            Ok(match unless_overtaken(watch, address, || watch.read_key(address, key))? {
                Some(true) => KeyRead::Done,
                Some(false) => KeyRead::Hidden,
                None => KeyRead::Overtaken,
            })
        }
        (len, _) => {
            key.clear();
            key.extend_from_slice(&record.word.to_le_bytes()[..len.unwrap_or(0)]);
            Ok(KeyRead::Done)
        }
    }
}

/// Retries `read` for as long as `address` keeps its meaning.
fn unless_overtaken<T>(
    watch: &Watch<'_>,
    address: Address,
    mut read: impl FnMut() -> Attempt<T>,
) -> Result<Option<T>> {
    retry(|| if watch.is_overtaken(address) { Ok(None) } else { read().map(Some) })
}
