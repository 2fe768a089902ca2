//! The fuzzers' targets. Each reads its input as a list of edits to a small database, forges the
//! checksums so that the parsers behind them are reached, and then uses the database in every way.
//! Errors are fine; a panic, a hang or a huge allocation is a fault.
//!
//! The `fuzz` workspace includes this module, so it uses nothing else of the test binary.

pub mod format;
mod input;
mod specimen;

use self::format::{Image, Record};
use self::input::Input;
use self::specimen::{exercise, specimen};

/// What the engine made of a forged database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// No call failed.
    Accepted,
    /// Some call gave an error, and not for a checksum.
    Refused,
    /// A checksum did not match: an edit has led to bytes that were not forged.
    Mismatch,
}

/// Edits the pages of the catalog and of one index.
pub fn pages(input: &[u8]) -> Outcome {
    let mut input = Input::new(input);
    let specimen = specimen(&mut input);
    let mut image = Image::of(&specimen.closed);
    let ids = image.page_ids();
    loop {
        let id = ids[input.below(ids.len())];
        let mut page = image.page(id);
        match input.below(16) {
            15 => page = image.page(ids[input.below(ids.len())]),
            _ => input.edit(&mut page),
        }
        image.set_page(id, &page);
        if input.is_empty() {
            return exercise(image.seal(), specimen.index);
        }
    }
}

/// Edits the root record, with the engine's state in it, and the blocks of the page map.
pub fn root_and_map(input: &[u8]) -> Outcome {
    let mut input = Input::new(input);
    let specimen = specimen(&mut input);
    let mut image =
        Image::of(if input.below(4) == 3 { &specimen.killed } else { &specimen.closed });
    while !input.is_empty() {
        match input.below(4) {
            0 => input.edit(&mut image.root[format::ROOT_FIELDS]),
            1 => input.edit(&mut image.root[format::ROOT_STATE]),
            2 if input.below(4) == 0 => input.edit(&mut image.root[format::ROOT_PATH]),
            _ => {
                let block = input.below(image.map.len());
                input.edit(&mut image.map[block].bytes);
            }
        }
    }
    exercise(image.seal(), specimen.index)
}

/// Edits, repeats, renumbers and moves the records in the log of a killed database.
pub fn log_records(input: &[u8]) -> Outcome {
    let mut input = Input::new(input);
    let specimen = specimen(&mut input);
    let image = Image::of(&specimen.killed);
    let mut records = image.read_log();
    assert!(records.len() > 8, "the log's format is not the one that is forged");
    while !input.is_empty() {
        let (chosen, other) = (input.below(records.len()), input.below(records.len()));
        let Record { payload: other_payload, stamp: other_stamp, .. } = records[other].clone();
        let record = &mut records[chosen];
        match input.below(10) {
            0 => record.payload = input.bytes().to_vec(),
            1 => record.payload.extend(input.bytes()),
            2 => record.payload.extend(other_payload),
            3 => record.payload.truncate(input.below(256)),
            4 => input.edit(&mut record.stamp),
            5 => record.starts_unit = true,
            6 => record.is_after_next_cut = true,
            7 => record.payload = format::revocation(other_stamp),
            _ => input.edit(&mut record.payload),
        }
        record.payload.truncate(format::LOG_UNIT / 2);
    }
    image.write_log(&records);
    exercise(image.seal(), specimen.index)
}
