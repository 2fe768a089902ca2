//! From a file as someone saved it to text with plain line feeds.
//!
//! This is the only place that reads files or knows encodings, and it reads a bounded amount.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::Error;

const MAX_FILE_LEN: usize = 1 << 20;

/// Reads a file, stopping one byte past what [`decode`] accepts.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::File {
            file: path.display().to_string(),
            cause: error.to_string(),
        })?;
    Ok(bytes)
}

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and anything else as
/// ISO-8859-1. CR and CRLF become LF.
pub(crate) fn decode(file: &str, bytes: &[u8]) -> Result<String, Error> {
    let refuse = |cause: &str| Error::File { file: file.to_owned(), cause: cause.to_owned() };
    if bytes.len() > MAX_FILE_LEN {
        return Err(refuse("it is larger than the limit of 1 MiB"));
    }
    // Without a mark, the zero bytes of the first character, which is ASCII, tell the encoding.
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => Some(utf8_or_latin1(rest)),
    };
    match text {
        None => {
            Err(refuse("it starts as UTF-16 or UTF-32 and does not go on so; save it as UTF-8"))
        }
        Some(text) if text.contains('\0') => Err(refuse("it holds zero bytes, so it is not text")),
        Some(text) => Ok(text.replace("\r\n", "\n").replace('\r', "\n")),
    }
}

/// White space, and what editors leave unseen: byte-order marks (which joined files have in their
/// middle), zero-width spaces, and the end-of-file mark of DOS.
pub(crate) fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}' | '\u{1A}')
}

pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}

fn utf8_or_latin1(bytes: &[u8]) -> String {
    str::from_utf8(bytes)
        .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), Into::into)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().copied().map(unit).map(char::from_u32).collect()
}
