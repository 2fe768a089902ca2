//! Messages on standard error.

use std::fmt::Display;
use std::io::Write;

/// Prints one line.
pub fn note(message: impl Display) {
    // There is nowhere to report that standard error is closed.
    let _ = writeln!(std::io::stderr(), "tercet: {}", one_line(message));
}

/// A message that stays one line and controls no terminal, whatever users' text it quotes.
pub fn one_line(message: impl Display) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    message.to_string().chars().map(escape).collect()
}

/// An error with its causes, but for those that the message already gives.
pub fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |message, cause| {
        if message.contains(&cause) { message } else { format!("{message}: {cause}") }
    })
}
