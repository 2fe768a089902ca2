//! How the shell reads and writes bytes.
//!
//! It writes any byte outside `!`..`~`, and `\` and `"`, as `\xNN`, and the empty string as `""`. It
//! reads the same, any other byte as itself, and blanks inside double quotes.

use std::fmt;

use crate::bytes::unescape;

/// Bytes, displayed as one word of printable ASCII.
pub struct Word<'a>(pub &'a [u8]);

impl fmt::Display for Word<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("\"\"");
        }
        self.0.iter().try_for_each(|&byte| match byte {
            b'!'..=b'~' if byte != b'\\' && byte != b'"' => fmt::Write::write_char(f, byte.into()),
            _ => write!(f, "\\x{byte:02x}"),
        })
    }
}

/// Splits a line into words.
pub fn split(mut line: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let (mut words, mut word, mut quoted) = (Vec::new(), None::<Vec<u8>>, false);
    while let Some(&byte) = line.split_off_first() {
        match byte {
            b'"' => {
                quoted = !quoted;
                word.get_or_insert_default();
            }
            b'\\' => word.get_or_insert_default().push(unescape(&mut line)?),
            _ if byte.is_ascii_whitespace() && !quoted => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    if quoted { Err("a double quote is not closed") } else { Ok(words) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_written_as_printable_text_and_read_back() {
        let all: Vec<u8> = (0..=255).collect();
        let line = format!("{} {}", Word(&all), Word(b""));
        assert!(line.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' '));
        assert_eq!(split(line.as_bytes()), Ok(vec![all, vec![]]));
        assert_eq!(Word(b"a b\\\"\xff").to_string(), r"a\x20b\x5c\x22\xff");
    }

    #[test]
    fn quotes_and_utf8_are_read_and_broken_escapes_refused() {
        let words = split(" put\t\"two words\" größe\\x0A\r\n".as_bytes()).unwrap();
        assert_eq!(words, ["put", "two words", "größe\n"].map(str::as_bytes));
        assert!(
            [r#""open"#, r"\", r"\n", r"\x4", r"\xg0"]
                .iter()
                .all(|line| split(line.as_bytes()).is_err())
        );
    }
}
