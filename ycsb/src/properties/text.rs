//! From a file as someone saved it to text with plain line feeds.
//!
//! This is the only place that reads files, and it reads a bounded amount.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use tercet_text::Utf8;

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
    let mut text = Vec::new();
    Utf8::new(bytes).read_to_end(&mut text).map_err(|error| refuse(&error.to_string()))?;
    if text.contains(&0) {
        return Err(refuse("it holds zero bytes, so it is not text"));
    }
    let text = text.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&text);
    Ok(utf8_or_latin1(text).replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf8_or_latin1(bytes: &[u8]) -> String {
    str::from_utf8(bytes)
        .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), Into::into)
}
