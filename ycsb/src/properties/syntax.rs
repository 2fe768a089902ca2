//! The syntax of Java's `.properties` files: comments, continued lines, separators and escapes.

use tercet_text::{Quoted, is_blank};

/// The longest line, with all lines that continue it.
const MAX_LINE_LEN: usize = 64 << 10;

pub(super) struct Pair {
    pub name: String,
    pub value: String,
    /// The line on which the pair starts, counted from 1.
    pub line: usize,
}

/// Parses text whose lines end in LF. An error is a line number and a cause.
pub(super) fn parse(text: &str) -> Result<Vec<Pair>, (usize, String)> {
    let too_long = |line| (line, "the line is longer than the limit of 64 KiB".to_owned());
    let mut pairs = Vec::new();
    let mut lines = text.lines().map(|line| line.trim_start_matches(is_blank)).zip(1..);
    while let Some((first, line)) = lines.next() {
        let is_comment = first.starts_with(['#', '!']);
        let (mut joined, mut last) = (first.to_owned(), first);
        while !is_comment && is_continued(last) {
            joined.pop();
            last = lines.next().map_or("", |(next, _)| next);
            joined.push_str(last);
        }
        if joined.len() > MAX_LINE_LEN {
            return Err(too_long(line));
        }
        if !is_comment && !joined.is_empty() {
            let (name, value) = split(&joined);
            let unescape = |text| unescape(text).map_err(|cause| (line, cause));
            pairs.push(Pair { name: unescape(name)?, value: unescape(value)?, line });
        }
    }
    Ok(pairs)
}

fn is_continued(line: &str) -> bool {
    line.bytes().rev().take_while(|byte| *byte == b'\\').count() % 2 == 1
}

/// Splits a line at the first separator that is not escaped.
fn split(line: &str) -> (&str, &str) {
    let mut escaped = false;
    let ends_name = |c| {
        let ends = !escaped && (c == '=' || c == ':' || is_blank(c));
        escaped = !escaped && c == '\\';
        ends
    };
    let (name, rest) = line.split_at(line.find(ends_name).unwrap_or(line.len()));
    let rest = rest.trim_start_matches(is_blank);
    (name, rest.strip_prefix(['=', ':']).unwrap_or(rest))
}

fn unescape(text: &str) -> Result<String, String> {
    // Two `\u` escapes can spell one character, so the result is gathered as UTF-16.
    let mut units = Vec::with_capacity(text.len());
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        let meant = match (c == '\\').then(|| chars.next()) {
            None => c,
            Some(None) => break,
            Some(Some('t')) => '\t',
            Some(Some('n')) => '\n',
            Some(Some('r')) => '\r',
            Some(Some('f')) => '\x0C',
            Some(Some('u')) => {
                units.push(code_unit(&chars.by_ref().take(4).collect::<String>())?);
                continue;
            }
            Some(Some(other)) => other,
        };
        units.extend_from_slice(meant.encode_utf16(&mut [0; 2]));
    }
    Ok(String::from_utf16_lossy(&units))
}

fn code_unit(digits: &str) -> Result<u16, String> {
    let well_formed = digits.len() == 4 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    u16::from_str_radix(digits, 16).ok().filter(|_| well_formed).ok_or_else(|| {
        let found = Quoted(digits);
        format!(r"\u needs four hexadecimal digits, found {found}; write a backslash as \\")
    })
}
