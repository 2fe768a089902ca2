//! Lines of bounded length, and the blanks around them.

use std::io::{self, BufRead, Read};

use crate::Utf8;

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

/// Reads one line at a time, in any encoding that [`Utf8`] knows. A line ends with LF, CRLF or CR.
///
/// Every call has a limit, so an endless line costs neither endless time nor memory.
pub struct Lines<R> {
    input: Utf8<R>,
    line: Vec<u8>,
    number: u64,
    /// Whether the last line ended with CR, so that an LF would still belong to it.
    after_cr: bool,
}

/// Where the reading of a line stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// At a line break.
    Break,
    /// At the end of the input: the line may have been cut short.
    Input,
    /// At the limit, and the line goes on.
    Limit,
}

impl<R: Read> Lines<R> {
    /// Nothing is read yet.
    pub fn new(input: R) -> Self {
        Self { input: Utf8::new(input), line: Vec::new(), number: 0, after_cr: false }
    }

    /// Reads the next line, as far as `limit` bytes; none if the input has ended.
    pub fn advance(&mut self, limit: usize) -> io::Result<Option<End>> {
        self.line.clear();
        self.number += 1;
        if std::mem::take(&mut self.after_cr) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        let end = self.extend(limit)?;
        Ok((end != End::Input || !self.line().is_empty()).then_some(end))
    }

    /// After [`End::Limit`], reads on until the line has `limit` bytes in all.
    pub fn extend(&mut self, limit: usize) -> io::Result<End> {
        self.read(limit.saturating_sub(self.line.len()), true)
    }

    /// After [`End::Limit`], passes over up to `limit` more bytes of the line.
    pub fn skip(&mut self, limit: usize) -> io::Result<End> {
        self.read(limit, false)
    }

    /// The line, without its break, and without a byte-order mark: joined files have several.
    pub fn line(&self) -> &[u8] {
        self.line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&self.line)
    }

    /// The line's number, counted from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    fn read(&mut self, mut room: usize, keep: bool) -> io::Result<End> {
        loop {
            let text = self.input.fill_buf()?;
            if text.is_empty() {
                return Ok(End::Input);
            }
            let len = memchr::memchr2(b'\n', b'\r', text).unwrap_or(text.len()).min(room);
            let next = text.get(len).copied();
            if keep {
                self.line.extend_from_slice(&text[..len]);
            }
            self.input.consume(len);
            room -= len;
            match next {
                None => {}
                Some(byte @ (b'\n' | b'\r')) => {
                    self.input.consume(1);
                    self.after_cr = byte == b'\r';
                    return Ok(End::Break);
                }
                Some(_) => return Ok(End::Limit),
            }
        }
    }
}

/// White space, and what editors leave unseen: byte-order marks, zero-width spaces, and the
/// end-of-file mark of DOS.
pub fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}' | '\u{1A}')
}

/// The text without [blanks](is_blank) around it.
pub fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}

/// Like [`trim`], for what may not be UTF-8.
#[inline]
pub fn trim_bytes(text: &[u8]) -> &[u8] {
    let text = text.trim_ascii();
    if [text.first(), text.last()].into_iter().flatten().all(u8::is_ascii_graphic) {
        return text;
    }
    str::from_utf8(text).map_or(text, |text| trim(text).as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_break_ends_one_line() {
        let mut lines = Lines::new(b"\xEF\xBB\xBFab\r".chain(&b"\n\ncd\ref\n\xFF"[..]));
        for line in ["ab", "", "cd", "ef"] {
            assert_eq!(lines.advance(9).unwrap(), Some(End::Break));
            assert_eq!(lines.line(), line.as_bytes());
        }
        assert_eq!(lines.advance(9).unwrap(), Some(End::Input));
        assert_eq!((lines.line(), lines.number()), (&b"\xFF"[..], 5));
        assert_eq!(lines.advance(9).unwrap(), None);
    }

    #[test]
    fn a_line_past_the_limit_can_be_extended_or_skipped() {
        let mut lines = Lines::new(b"abc\nabcdef\nabcdef\n".chain(io::repeat(0)));
        assert_eq!(lines.advance(3).unwrap(), Some(End::Break));
        assert_eq!(lines.advance(3).unwrap(), Some(End::Limit));
        assert_eq!((lines.extend(6).unwrap(), lines.line()), (End::Break, &b"abcdef"[..]));
        assert_eq!(lines.advance(3).unwrap(), Some(End::Limit));
        assert_eq!((lines.skip(3).unwrap(), lines.line()), (End::Break, &b"abc"[..]));
        assert_eq!(lines.advance(100_000).unwrap(), Some(End::Limit));
        assert_eq!((lines.skip(100_000).unwrap(), lines.line().len()), (End::Limit, 100_000));
    }
}
