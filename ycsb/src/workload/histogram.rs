//! The file that `fieldlengthhistogram` names: a line `BlockSize N`, then lines `BUCKET COUNT`.
//! Bucket i stands for fields of i + 1 blocks.

use std::path::Path;

use tercet_text::{Quoted, is_blank, trim};

use super::data::MAX_RECORD_LEN;
use crate::draw::Lengths;
use crate::properties::text;
use crate::{Error, Origin};

pub(super) fn read(path: &Path) -> Result<Lengths, Error> {
    let file = path.display().to_string();
    let contents = text::decode(&file, &text::read(path)?)?;
    let refuse = |(found, line), expected| Error::Syntax {
        origin: Origin::File { name: file.clone(), line },
        cause: format!("expected {expected}, found {}", Quoted(found)),
    };
    let mut lines = contents.lines().map(trim).zip(1..).filter(|(line, _)| !line.is_empty());
    let header = lines.next().unwrap_or(("", 1));
    let block =
        block_size(header.0).ok_or_else(|| refuse(header, "BlockSize and a positive number"))?;
    let expected = "a bucket of at most 64 MiB and its count";
    let weights = lines.map(|line| bucket(line.0, block).ok_or_else(|| refuse(line, expected)));
    Lengths::histogram(&weights.collect::<Result<Vec<_>, _>>()?)
        .ok_or_else(|| Error::File { file, cause: "no bucket has a count above 0".into() })
}

fn block_size(line: &str) -> Option<usize> {
    let (word, size) = line.split_once(is_blank)?;
    trim(size).parse().ok().filter(|size| *size > 0 && word.eq_ignore_ascii_case("BlockSize"))
}

/// A line's field length and weight.
fn bucket(line: &str, block: usize) -> Option<(usize, f64)> {
    let (bucket, count) = line.split_once(is_blank)?;
    let len = bucket.parse::<usize>().ok()?.checked_add(1)?.checked_mul(block)?;
    let count: u64 = trim(count).parse().ok()?;
    (len <= MAX_RECORD_LEN).then_some((len, count as f64))
}
