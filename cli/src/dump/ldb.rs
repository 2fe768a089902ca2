//! The format of RocksDB's `ldb dump --hex`: a line `0xKEY ==> 0xVALUE` for each row, and then one
//! with their number.

use std::io::{self, Read, Write};

use anyhow::Result;
use tercet_text::trim_bytes;

use super::Row;
use super::source::{Source, after};
use crate::bytes::{Case, push_unhexed, write_hex};

const TRAILER: &str = "Keys in range:";

/// What some builds of RocksDB print among the rows.
const CHATTER: &str = "Created bg thread";

pub fn starts(text: &[u8]) -> bool {
    ["0x", TRAILER, CHATTER].iter().any(|start| after(start, text).is_some())
}

/// Reads from the source's current line on. Several dumps may follow each other.
pub fn read(
    source: &mut Source<impl Read>,
    mut each: impl FnMut(Row<'_>) -> Result<()>,
) -> Result<()> {
    let (mut bytes, mut rows, mut is_whole) = (Vec::new(), 0_u64, false);
    loop {
        if let Some(count) = after(TRAILER, source.text()) {
            let count = str::from_utf8(trim_bytes(count)).ok().and_then(|n| n.parse::<u64>().ok());
            let count = count.ok_or_else(|| source.expected("the number of rows"))?;
            if count != rows {
                let cause =
                    format_args!("the dump is not whole: it counts {count} rows, and has {rows}");
                return Err(source.refuse(cause));
            }
            (rows, is_whole) = (0, true);
        } else if after(CHATTER, source.text()).is_none() {
            let key_len = read_row(source, &mut bytes)?;
            let (key, value) = bytes.split_at(key_len);
            each(Row { line: source.number(), key, value })?;
            (rows, is_whole) = (rows + 1, false);
        }
        if !source.advance_to_text()? {
            return if is_whole { Ok(()) } else { Err(source.truncated("\"Keys in range: N\"")) };
        }
    }
}

/// Puts the key and the value into `bytes`, and gives the key's length.
fn read_row(source: &mut Source<impl Read>, bytes: &mut Vec<u8>) -> Result<usize> {
    if after("0x", source.text()).is_some() {
        source.complete_row(2)?;
    }
    let (key, value) = split(source.text())
        .ok_or_else(|| source.expected("0xKEY ==> 0xVALUE, as ldb dump --hex writes"))?;
    bytes.clear();
    for digits in [key, value] {
        push_unhexed(digits, bytes).map_err(|cause| source.refuse(cause))?;
    }
    Ok(key.len() / 2)
}

/// The digits of the key and of the value.
fn split(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (key, rest) = text.split_at(text.iter().position(|&byte| byte == b'=')?);
    let value = rest.strip_prefix(b"==>")?;
    Some((after("0x", trim_bytes(key))?, after("0x", trim_bytes(value))?))
}

pub fn write_row(key: &[u8], value: &[u8], out: &mut impl Write) -> io::Result<()> {
    out.write_all(b"0x")?;
    write_hex(key, Case::Upper, out)?;
    out.write_all(b" ==> 0x")?;
    write_hex(value, Case::Upper, out)?;
    out.write_all(b"\n")
}

pub fn write_trailer(rows: u64, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{TRAILER} {rows}")
}
