//! From UTF-16 and UTF-32 to UTF-8, as a stream.

use std::io::{self, BufRead, ErrorKind, Read};

const CHUNK_LEN: usize = 64 << 10;

/// The most bytes of one character, in any encoding.
const MAX_CHAR_LEN: usize = 4;

/// Reads UTF-16 and UTF-32, with or without a byte-order mark, as UTF-8. Anything else passes
/// unchanged, and so does the mark, as U+FEFF.
///
/// It never waits for more than a whole line, so it can read from a person. Where the encoding
/// breaks off, all that came before is given first, and then [`ErrorKind::InvalidData`].
pub struct Utf8<R> {
    input: R,
    encoding: Option<Encoding>,
    /// What has been read and not yet decoded.
    raw: Vec<u8>,
    text: Vec<u8>,
    consumed: usize,
}

#[derive(Clone, Copy)]
enum Encoding {
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
    Utf32(fn([u8; 4]) -> u32),
}

impl Encoding {
    /// Without a mark, the zero bytes of the first character, which is ASCII, tell the encoding.
    fn of(start: &[u8]) -> Self {
        match start {
            [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => Self::Utf32(u32::from_le_bytes),
            [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => Self::Utf32(u32::from_be_bytes),
            [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => Self::Utf16(u16::from_le_bytes),
            [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => Self::Utf16(u16::from_be_bytes),
            _ => Self::Bytes,
        }
    }

    /// Moves the whole characters at the start of `raw` to the empty `text`.
    fn decode(self, raw: &mut Vec<u8>, text: &mut Vec<u8>) {
        let mut push = |c: char| text.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
        let decoded: usize = match self {
            Self::Bytes => return std::mem::swap(raw, text),
            Self::Utf16(unit) => char::decode_utf16(raw.as_chunks().0.iter().copied().map(unit))
                .map_while(Result::ok)
                .inspect(|&c| push(c))
                .map(|c| 2 * c.len_utf16())
                .sum(),
            Self::Utf32(unit) => {
                let units = raw.as_chunks().0.iter().copied().map(unit);
                4 * units.map_while(char::from_u32).inspect(|&c| push(c)).count()
            }
        };
        raw.drain(..decoded);
    }
}

impl<R: Read> Utf8<R> {
    /// Nothing is read yet.
    pub fn new(input: R) -> Self {
        Self { input, encoding: None, raw: Vec::new(), text: Vec::new(), consumed: 0 }
    }

    /// Reads once, and tells whether there was more.
    fn read_raw(&mut self) -> io::Result<bool> {
        let had = self.raw.len();
        self.raw.resize(had + CHUNK_LEN, 0);
        let read = loop {
            match self.input.read(&mut self.raw[had..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                read => break read,
            }
        };
        self.raw.truncate(had + read.as_ref().map_or(0, |len| *len));
        Ok(read? > 0)
    }

    fn refill(&mut self) -> io::Result<()> {
        self.text.clear();
        self.consumed = 0;
        while self.text.is_empty() {
            // If that much was left over, it is no character, and more cannot mend it.
            let goes_on = self.raw.len() < MAX_CHAR_LEN && self.read_raw()?;
            let can_tell = !goes_on || self.raw.len() >= MAX_CHAR_LEN || self.raw.ends_with(b"\n");
            if self.encoding.is_some() || can_tell {
                let encoding = self.encoding.get_or_insert_with(|| Encoding::of(&self.raw));
                encoding.decode(&mut self.raw, &mut self.text);
            }
            if !goes_on {
                break;
            }
        }
        if self.text.is_empty() && !self.raw.is_empty() {
            let cause = "it starts as UTF-16 or UTF-32 and does not go on so; save it as UTF-8";
            return Err(io::Error::new(ErrorKind::InvalidData, cause));
        }
        Ok(())
    }
}

impl<R: Read> BufRead for Utf8<R> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed >= self.text.len() {
            self.refill()?;
        }
        Ok(&self.text[self.consumed..])
    }

    #[inline]
    fn consume(&mut self, amount: usize) {
        self.consumed += amount;
    }
}

impl<R: Read> Read for Utf8<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives at most so many bytes at a time.
    struct Trickle<'a>(&'a [u8], u64);

    impl Read for Trickle<'_> {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(self.1).read(out)
        }
    }

    #[test]
    fn every_encoding_reads_the_same_wherever_the_reads_end() {
        for text in ["key = é 😀\r\nmore", "\u{FEFF}é😀😀\n", "k", ""] {
            let files: [Vec<u8>; 5] = [
                text.into(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for (file, step) in files.iter().flat_map(|file| (1..9).map(move |step| (file, step))) {
                let read = io::read_to_string(Utf8::new(Trickle(file, step))).unwrap();
                assert_eq!(read, text, "{file:?} by {step}");
            }
        }
    }

    #[test]
    fn a_broken_encoding_is_an_error_after_the_text_before_it() {
        for file in [&b"o\0k\0!"[..], b"o\0k\0\0\xD8", b"o\0k\0\0\xDCa\0b\0c\0"] {
            let mut text = Vec::new();
            let error = Utf8::new(file).read_to_end(&mut text).unwrap_err();
            assert_eq!((&text[..], error.kind()), (&b"ok"[..], ErrorKind::InvalidData));
        }
    }

    #[test]
    fn a_short_first_line_is_given_without_another_read() {
        let mut input = Utf8::new(b"a\n".chain(&b"later"[..]));
        assert_eq!(input.fill_buf().unwrap(), b"a\n");
    }
}
