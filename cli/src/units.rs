//! Sizes, counts and durations, as people type and read them.

use std::fmt;
use std::time::Duration;

pub use indicatif::BinaryBytes as Size;

/// Displays as `1 row` or `2 rows`.
pub struct Rows(pub u64);

impl fmt::Display for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, if self.0 == 1 { "row" } else { "rows" })
    }
}

/// Reads `64M`, `64MiB`, `1.5 gb` and the like. All units are binary.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let problem = || "write a size such as 64M, 64MiB or 1.5G".to_owned();
    let (number, unit) = split(text).ok_or_else(problem)?;
    let (prefix, rest) =
        unit.split_at_checked(1).filter(|(prefix, _)| *prefix != "b").unwrap_or(("", &unit));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix);
    let power = power
        .filter(|&power| ["", "b"].contains(&rest) || (rest == "ib" && power > 0))
        .ok_or_else(problem)?;
    let bytes = number * 1024_f64.powi(power as i32);
    if bytes < 2_f64.powi(62) {
        Ok(bytes.ceil() as u64)
    } else {
        Err("that size is too large".into())
    }
}

/// Reads `300ns`, `1.5 us` and the like.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let problem = || "write a duration with its unit, such as 300ns or 2us".to_owned();
    let (number, unit) = split(text).ok_or_else(problem)?;
    let seconds_per_unit = match &*unit {
        "ns" => 1e-9,
        "us" | "µs" | "μs" => 1e-6,
        "ms" => 1e-3,
        "s" => 1.0,
        "" if number == 0.0 => 0.0,
        _ => return Err(problem()),
    };
    Duration::try_from_secs_f64(number * seconds_per_unit).map_err(|_| problem())
}

/// A number without a sign, and what follows it in lower case.
fn split(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim_start().to_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in [
            "64M",
            "64m",
            "64MB",
            "64MiB",
            " 64 mib ",
            "65536K",
            "67108864",
            "67108864B",
            "0.0625g",
        ] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5 gb"), Ok(3 << 29));
        assert_eq!(parse_size("0"), Ok(0));
        for text in
            ["", "M", "-1", "1,5G", "1.2.3", "64X", "64MM", "64ib", "64é", "1e9", "99999999999T"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_duration_needs_its_unit() {
        assert_eq!(parse_duration("300ns"), Ok(Duration::from_nanos(300)));
        assert_eq!(parse_duration("1.5 µs"), Ok(Duration::from_nanos(1500)));
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        assert!(
            ["300", "fast", "-3ns", "999999999999999999999999s"]
                .iter()
                .all(|text| parse_duration(text).is_err())
        );
    }
}
