//! The properties that describe the table: which records it has, their keys and their fields.

use std::ops::{Range, RangeInclusive};
use std::path::Path;

use super::reader::Reader;
use super::{MAX_COUNT, Pacing, histogram};
use crate::Error;
use crate::draw::Lengths;
use crate::key::{KeyFormat, Keys};
use crate::record::Layout;

pub(super) const MAX_RECORD_LEN: usize = 64 << 20;
const MAX_FIELDS: usize = 1 << 20;
const MAX_KEY_DIGITS: usize = 4096;

/// The numbers of a workload's records.
#[derive(Clone, Debug)]
pub(crate) struct Records {
    /// What the load phase inserts. Starts with `loaded`.
    pub to_load: Range<u64>,
    /// What the run phase expects to find. Never empty.
    pub loaded: Range<u64>,
    /// The first record that the run phase inserts.
    pub first_insert: u64,
}

impl Records {
    pub(super) fn read(reader: &mut Reader, pacing: &Pacing) -> Result<Self, Error> {
        let start = reader.whole("insertstart", 0..=MAX_COUNT)?.unwrap_or(0);
        let count = reader.whole("insertcount", 1..=MAX_COUNT)?;
        let total = match reader.whole("recordcount", 0..=MAX_COUNT)? {
            Some(total @ 1..) => total,
            _ if count.is_some() || pacing.time_limit.is_some() => i32::MAX as u64,
            _ => {
                let cause = "YCSB takes no count, or 0, for 2147483647 records; give their number, \
                             or bound them with insertcount or maxexecutiontime";
                return Err(reader.refuse("recordcount", cause));
            }
        };
        if start >= total {
            return Err(
                reader.refuse("insertstart", format_args!("must be below recordcount, {total}"))
            );
        }
        let end = count.map_or(total, |count| start + count);
        if end > total {
            let cause = format_args!("insertstart + insertcount is past recordcount, {total}");
            return Err(reader.refuse("insertcount", cause));
        }
        // Without insertcount, YCSB loads recordcount rows wherever it starts.
        let to_load = start..start + count.unwrap_or(total);
        Ok(Self { to_load, loaded: start..end, first_insert: total })
    }

    #[inline]
    pub fn loaded_count(&self) -> u64 {
        self.loaded.end - self.loaded.start
    }

    /// The record at a position: the loaded records come first, then the inserts of the run.
    #[inline]
    pub fn at(&self, position: u64) -> u64 {
        match position.checked_sub(self.loaded_count()) {
            None => self.loaded.start + position,
            Some(inserted) => self.first_insert + inserted,
        }
    }
}

pub(super) fn read_keys(reader: &mut Reader) -> Result<Keys, Error> {
    let text =
        KeyFormat::Text { digits: reader.whole("zeropadding", 0..=MAX_KEY_DIGITS)?.unwrap_or(1) };
    let format = reader.choice("keyformat", &[("text", text), ("u64", KeyFormat::U64)])?;
    let hashed = reader.choice("insertorder", &[("hashed", true), ("ordered", false)])?;
    Ok(Keys { format: format.unwrap_or(text), hashed: hashed.unwrap_or(true) })
}

pub(super) fn read_layout(reader: &mut Reader) -> Result<Layout, Error> {
    let layout = Layout {
        fields: reader.whole("fieldcount", 1..=MAX_FIELDS)?.unwrap_or(10),
        lengths: read_field_lengths(reader)?,
        name_prefix: reader.short_text("fieldnameprefix")?.unwrap_or("field").to_owned(),
        verifiable: reader.flag("dataintegrity")?.unwrap_or(false),
    };
    if layout.verifiable && layout.constant_len().is_none() {
        return Err(reader.refuse("dataintegrity", "needs fieldlengthdistribution=constant"));
    }
    if layout.max_len() > MAX_RECORD_LEN {
        let (fields, len) = (layout.fields, layout.lengths.max());
        let cause =
            format_args!("{fields} fields of {len} bytes are past the limit of 64 MiB a record");
        return Err(
            reader.refuse_any(["fieldlength", "fieldcount", "fieldlengthdistribution"], cause)
        );
    }
    Ok(layout)
}

fn read_field_lengths(reader: &mut Reader) -> Result<Lengths, Error> {
    #[derive(Clone, Copy)]
    enum Shape {
        Constant,
        Uniform,
        Zipfian,
        Histogram,
    }
    let shapes = [
        ("constant", Shape::Constant),
        ("uniform", Shape::Uniform),
        ("zipfian", Shape::Zipfian),
        ("histogram", Shape::Histogram),
    ];
    let min = reader.whole("minfieldlength", 0..=MAX_RECORD_LEN)?.unwrap_or(1);
    let max = reader.whole("fieldlength", 1..=MAX_RECORD_LEN)?.unwrap_or(100);
    let file =
        reader.text("fieldlengthhistogram").filter(|path| !path.is_empty()).unwrap_or("hist.txt");
    match reader.choice("fieldlengthdistribution", &shapes)?.unwrap_or(Shape::Constant) {
        Shape::Constant => Ok(Lengths::Constant(max)),
        Shape::Uniform => ordered(reader, "minfieldlength", min..=max).map(Lengths::Uniform),
        Shape::Zipfian => ordered(reader, "minfieldlength", min..=max).map(Lengths::zipfian),
        Shape::Histogram => histogram::read(Path::new(file)),
    }
}

/// Refuses a range whose start, the property `min`, is past its end.
pub(super) fn ordered(
    reader: &Reader,
    min: &'static str,
    range: RangeInclusive<usize>,
) -> Result<RangeInclusive<usize>, Error> {
    if range.is_empty() {
        return Err(
            reader.refuse(min, format_args!("is above the greatest length, {}", range.end()))
        );
    }
    Ok(range)
}
