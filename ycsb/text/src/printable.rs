//! Showing users' text so that it stays one line and controls no terminal.

use std::fmt::{self, Display, Write};

/// Whether a character shows as itself: it is no control, and neither hides nor reorders others.
#[inline]
pub fn is_printable(c: char) -> bool {
    matches!(c, ' '..='~') || c.escape_debug().len() == 1
}

/// Displays text with all that is not [printable](is_printable) escaped.
pub struct Printable<'a>(pub &'a str);

impl Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |c| if is_printable(c) { f.write_char(c) } else { c.escape_debug().fmt(f) };
        self.0.chars().try_for_each(show)
    }
}

/// Displays the start of a text, printable and in quotes.
pub struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_CHARS: usize = 80;
        match self.0.char_indices().nth(SHOWN_CHARS) {
            Some((cut, _)) => write!(f, "\"{}...\"", Printable(&self.0[..cut])),
            None => write!(f, "\"{}\"", Printable(self.0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_and_invisible_characters_are_escaped_and_letters_kept() {
        let shown = Printable("größe \"日\\\n\x1B\x7F\u{9B}\u{202E}\u{2028}").to_string();
        assert_eq!(shown, r#"größe "日\\n\u{1b}\u{7f}\u{9b}\u{202e}\u{2028}"#);
    }
}
