//! Results on standard output, and messages on standard error.

use std::fmt::{Display, Write as _};
use std::io::{self, BufWriter, ErrorKind, Write};

use serde_json::Value;
use tercet_text::{Printable, is_printable};

/// Standard output, whose errors say that they are its own.
pub struct Stdout;

impl Stdout {
    /// For many small writes. The caller flushes it, so as to see a failure.
    pub fn buffered() -> BufWriter<Self> {
        BufWriter::with_capacity(64 << 10, Self)
    }

    fn explain(error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot write to standard output: {error}"))
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stdout().write(bytes).map_err(Self::explain)
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush().map_err(Self::explain)
    }
}

/// Takes a closed pipe for success, where there is still work to do or a verdict to give.
pub fn even_if_unread(written: io::Result<()>) -> io::Result<()> {
    written.or_else(|error| if error.kind() == ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}

/// Prints one line on standard error.
pub fn note(message: impl Display) {
    // There is nowhere to report that standard error is closed.
    let _ = writeln!(io::stderr(), "tercet: {}", one_line(message));
}

/// A message that stays one line and controls no terminal, whatever users' text it quotes.
pub fn one_line(message: impl Display) -> String {
    Printable(&message.to_string()).to_string()
}

/// JSON on one line. JSON itself lets some controls and all invisible characters stand unescaped.
pub fn json_line(value: &Value) -> String {
    let mut line = String::new();
    for c in value.to_string().chars() {
        if is_printable(c) {
            line.push(c);
        } else {
            for unit in c.encode_utf16(&mut [0; 2]) {
                let _ = write!(line, "\\u{unit:04x}");
            }
        }
    }
    line
}

/// An error with its causes, but for those that the message already gives.
pub fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |message, cause| {
        if message.contains(&cause) { message } else { format!("{message}: {cause}") }
    })
}
