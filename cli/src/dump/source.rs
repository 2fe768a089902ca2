//! A dump's lines. Only a line that has begun as a row may be long, so that a file which is no dump
//! is refused by its first bytes.

use std::fmt::Display;
use std::io::Read;

use anyhow::{Error, Result, anyhow};
use tercet::Limit;
use tercet_text::{End, Lines, Quoted, is_blank, trim_bytes};

/// The most bytes in a line, apart from those that stand for a value.
const SHORT_LINE: usize = 64 << 10;

pub struct Source<R> {
    lines: Lines<R>,
    end: End,
    /// What the user should hear, though it stops nothing.
    pub warnings: Vec<String>,
}

impl<R: Read> Source<R> {
    pub fn new(input: R) -> Self {
        Self { lines: Lines::new(input), end: End::Break, warnings: Vec::new() }
    }

    /// Reads the start of the next line, and tells whether there is one.
    pub fn advance(&mut self) -> Result<bool> {
        if self.end == End::Limit {
            return Err(self.refuse("the line is past the limit of 64 KiB"));
        }
        let end = self.lines.advance(SHORT_LINE).map_err(|error| self.refuse(error))?;
        self.end = end.unwrap_or(End::Input);
        Ok(end.is_some())
    }

    /// Likewise, passing over blank lines.
    pub fn advance_to_text(&mut self) -> Result<bool> {
        while self.advance()? {
            if !self.text().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Reads a row's line to its break. A byte of the value takes up to `width` characters.
    pub fn complete_row(&mut self, width: usize) -> Result<()> {
        if self.end == End::Limit {
            let limit = width * Limit::MAX_VALUE_LEN + SHORT_LINE;
            self.end = self.lines.extend(limit).map_err(|error| self.refuse(error))?;
        }
        match self.end {
            End::Break => Ok(()),
            End::Input => Err(self.refuse("the dump is truncated: it ends inside this line")),
            End::Limit => Err(self.refuse(format_args!(
                "the line is past the limit of {} bytes in a value",
                Limit::MAX_VALUE_LEN
            ))),
        }
    }

    pub fn line(&self) -> &[u8] {
        self.lines.line()
    }

    /// The line without blanks around it.
    pub fn text(&self) -> &[u8] {
        trim_bytes(self.line())
    }

    /// The blanks at the end of the line.
    pub fn padding(&self) -> &[u8] {
        let line = str::from_utf8(self.line()).unwrap_or_default();
        &line.as_bytes()[line.trim_end_matches(is_blank).len()..]
    }

    pub fn number(&self) -> u64 {
        self.lines.number()
    }

    pub fn warn(&mut self, message: impl Display) {
        self.warnings.push(format!("line {}: {message}", self.number()));
    }

    pub fn refuse(&self, cause: impl Display) -> Error {
        anyhow!("line {}: {cause}", self.number())
    }

    pub fn expected(&self, what: &str) -> Error {
        let start = String::from_utf8_lossy(&self.line()[..self.line().len().min(1000)]);
        self.refuse(format_args!("expected {what}, found {}", Quoted(&start)))
    }

    /// The error for an input that has ended before its last line.
    pub fn truncated(&self, last_line: &str) -> Error {
        self.refuse(format_args!("the dump is truncated: it ends without {last_line}"))
    }
}

/// What follows `prefix`, which may be in any letter case.
pub fn after<'a>(prefix: &str, text: &'a [u8]) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}
