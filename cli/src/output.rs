//! Messages on standard error.

use std::fmt::Display;
use std::io::Write;

/// Prints one line. Whatever users' text it quotes, it stays one line and controls no terminal.
pub fn note(message: impl Display) {
    let line: String = (message.to_string().chars())
        .flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] })
        .collect();
    // There is nowhere to report that standard error is closed.
    let _ = writeln!(std::io::stderr(), "tercet: {line}");
}

/// An error with its causes, but for those that the message already gives.
pub fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |message, cause| {
        if message.contains(&cause) { message } else { format!("{message}: {cause}") }
    })
}
