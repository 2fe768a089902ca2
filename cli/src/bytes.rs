//! Keys and values, as people type and read them.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use tercet_text::{Quoted, is_printable};

/// How a command's arguments stand for bytes. By default they are the bytes, so that a script can
/// pass on any text as it is.
#[derive(clap::Args)]
pub struct Notation {
    /// In arguments, \xNN is any byte, as scan prints it
    #[arg(short, long, conflicts_with = "hex")]
    escaped: bool,

    /// Keys and values are hexadecimal, in arguments and in output
    #[arg(short = 'x', long)]
    pub hex: bool,
}

impl Notation {
    pub fn read(&self, argument: &OsStr) -> Result<Vec<u8>> {
        let mut text = argument.as_bytes();
        let refuse = || format!("cannot read {}", Quoted(&argument.to_string_lossy()));
        let mut bytes = Vec::new();
        if self.hex {
            push_unhexed(text.strip_prefix(b"0x").unwrap_or(text), &mut bytes)
                .with_context(refuse)?;
            return Ok(bytes);
        }
        while let Some(&byte) = text.split_off_first() {
            bytes.push(match byte {
                b'\\' if self.escaped => {
                    unescape(&mut text).map_err(anyhow::Error::msg).with_context(refuse)?
                }
                _ => byte,
            });
        }
        Ok(bytes)
    }

    /// Whether the user may have meant an escape that was taken literally.
    pub fn ignores_escape_in(&self, argument: &OsStr) -> bool {
        !self.escaped && argument.as_bytes().windows(2).any(|pair| pair == br"\x")
    }

    /// Writes bytes as printable text, without tabs or line breaks.
    pub fn write(&self, bytes: &[u8], out: &mut impl Write) -> io::Result<()> {
        if self.hex {
            write_hex(bytes, Case::Lower, out)
        } else {
            out.write_all(escape(bytes).as_bytes())
        }
    }
}

/// Printable UTF-8 as it is, and a backslash and every other byte as `\xNN`.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(2 * bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c != '\\' && is_printable(c) {
                text.push(c);
            } else {
                push_escapes(c.encode_utf8(&mut [0; 4]).as_bytes(), &mut text);
            }
        }
        push_escapes(chunk.invalid(), &mut text);
    }
    text
}

#[inline]
fn push_escapes(bytes: &[u8], text: &mut String) {
    for byte in bytes {
        text.push_str("\\x");
        text.push(const_hex::HEX_CHARS_LOWER[usize::from(byte >> 4)].into());
        text.push(const_hex::HEX_CHARS_LOWER[usize::from(byte & 15)].into());
    }
}

/// Takes the `xNN` that follows a backslash.
pub fn unescape(text: &mut &[u8]) -> Result<u8, &'static str> {
    match text.split_off(..3) {
        Some(&[b'x', high, low]) => hex_byte(high, low),
        _ => None,
    }
    .ok_or("a backslash must begin \\xNN; write \\x5c for a backslash and \\x22 for a double quote")
}

pub fn hex_byte(high: u8, low: u8) -> Option<u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}

/// Appends the bytes that hexadecimal digits of either case stand for.
pub fn push_unhexed(digits: &[u8], bytes: &mut Vec<u8>) -> Result<()> {
    let start = bytes.len();
    bytes.resize(start + digits.len() / 2, 0);
    if const_hex::decode_to_slice(digits, &mut bytes[start..]).is_ok() {
        return Ok(());
    }
    match digits.iter().find(|digit| !digit.is_ascii_hexdigit()) {
        Some(&stray) => anyhow::bail!("\"{}\" is no hexadecimal digit", escape(&[stray])),
        None => anyhow::bail!("the number of hexadecimal digits is odd"),
    }
}

#[derive(Clone, Copy)]
pub enum Case {
    Lower,
    Upper,
}

pub fn write_hex(bytes: &[u8], case: Case, out: &mut impl Write) -> io::Result<()> {
    let mut buffer = [0; 512];
    bytes.chunks(buffer.len() / 2).try_for_each(|chunk| {
        let digits = &mut buffer[..2 * chunk.len()];
        match case {
            Case::Lower => const_hex::encode_to_slice(chunk, digits),
            Case::Upper => const_hex::encode_to_slice_upper(chunk, digits),
        }
        .map_err(io::Error::other)?;
        out.write_all(digits)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_is_printable_and_reads_back() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for notation in [true, false].map(|hex| Notation { escaped: !hex, hex }) {
            for len in 0..600 {
                let bytes: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(len).collect();
                let mut text = Vec::new();
                notation.write(&bytes, &mut text).unwrap();
                assert!(str::from_utf8(&text).unwrap().chars().all(is_printable));
                assert_eq!(notation.read(OsStr::from_bytes(&text)).unwrap(), bytes);
            }
        }
    }

    #[test]
    fn text_stays_readable() {
        let shown = escape("{\"größe\": 1}\t\\\u{202E}".as_bytes());
        assert_eq!(shown, r#"{"größe": 1}\x09\x5c\xe2\x80\xae"#);
    }
}
