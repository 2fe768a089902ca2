//! Text as people save it, and as a terminal may show it.
//!
//! Workload files, dumps and shell scripts all come in through [`Utf8`], the only place that knows
//! encodings. What messages quote of them goes out through [`Printable`].

#![forbid(unsafe_code)]

mod encoding;
mod lines;
mod printable;

pub use encoding::Utf8;
pub use lines::{End, Lines, is_blank, trim, trim_bytes};
pub use printable::{Printable, Quoted, is_printable};
