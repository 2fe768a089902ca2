//! YCSB's text format, down to the way Java prints numbers.

use std::fmt::{self, Display};

use super::Report;

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "[OVERALL], RunTime(ms), {}", self.elapsed.as_millis())?;
        writeln!(f, "[OVERALL], Throughput(ops/sec), {}", java_double(self.throughput()))?;
        for measurement in self.measurements() {
            let (name, latency) = (measurement.name(), measurement.latency());
            writeln!(f, "[{name}], Operations, {}", latency.count())?;
            writeln!(
                f,
                "[{name}], AverageLatency(us), {}",
                java_double(latency.mean_nanos() / 1e3)
            )?;
            writeln!(f, "[{name}], MinLatency(us), {}", latency.min().as_micros())?;
            writeln!(f, "[{name}], MaxLatency(us), {}", latency.max().as_micros())?;
            for &percent in &self.percentiles {
                let (rank, time) = (ordinal(percent), latency.percentile(percent).as_micros());
                writeln!(f, "[{name}], {rank}PercentileLatency(us), {time}")?;
            }
            for (code, count) in measurement.returns() {
                writeln!(f, "[{name}], Return={}, {count}", code.name())?;
            }
        }
        Ok(())
    }
}

/// The shortest digits that give `x` back, always with a fraction; outside 10^−3 to 10^7, with an
/// exponent.
fn java_double(x: f64) -> String {
    let plain = x == 0.0 || (1e-3..1e7).contains(&x);
    let mut text = if plain { format!("{x}") } else { format!("{x:E}") };
    if !text.contains('.') {
        text.insert_str(text.find('E').unwrap_or(text.len()), ".0");
    }
    text
}

/// `1st`, `50th`, `92nd`; a fraction such as `99.9` has no ending.
fn ordinal(percent: f64) -> String {
    if percent.fract() != 0.0 {
        return java_double(percent);
    }
    let whole = percent as u32;
    let ending = match (whole, whole % 10) {
        (11..=13, _) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        (_, 3) => "rd",
        _ => "th",
    };
    format!("{whole}{ending}")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::report::{Block, Calls, Measurements};
    use crate::{Operation, Phase};

    #[test]
    fn numbers_print_as_in_java() {
        let doubles = [0.0, 4000.0, 12.5, 9_999_999.5, 1e7, 12_345_678.9, 0.001, 0.0005];
        let texts =
            ["0.0", "4000.0", "12.5", "9999999.5", "1.0E7", "1.23456789E7", "0.001", "5.0E-4"];
        assert_eq!(doubles.map(java_double), texts);
        let percents = [1.0, 11.0, 22.0, 93.0, 100.0, 99.9];
        assert_eq!(percents.map(ordinal), ["1st", "11th", "22nd", "93rd", "100th", "99.9"]);
    }

    #[test]
    fn a_report_prints_in_ycsbs_format() {
        let mut measurements = Measurements::default();
        let read = measurements.entry(Block::main(Operation::Read));
        [250, 24_750].into_iter().for_each(|nanos| read.latency.record(nanos));
        read.returns = [2, 1, 0, 0];
        let failed = Block { calls: Calls::Failed, ..Block::main(Operation::Read) };
        measurements.entry(failed).latency.record(7000);
        let report = Report {
            phase: Phase::Run,
            elapsed: Duration::from_millis(250),
            operations: 3,
            failed: 1,
            interrupted: false,
            first_failure: None,
            first_error: None,
            percentiles: vec![50.0, 99.9],
            measurements,
        };
        let expected = "\
            [OVERALL], RunTime(ms), 250\n\
            [OVERALL], Throughput(ops/sec), 12.0\n\
            [READ], Operations, 2\n\
            [READ], AverageLatency(us), 12.5\n\
            [READ], MinLatency(us), 0\n\
            [READ], MaxLatency(us), 24\n\
            [READ], 50thPercentileLatency(us), 0\n\
            [READ], 99.9PercentileLatency(us), 24\n\
            [READ], Return=OK, 2\n\
            [READ], Return=NOT_FOUND, 1\n\
            [READ-FAILED], Operations, 1\n\
            [READ-FAILED], AverageLatency(us), 7.0\n\
            [READ-FAILED], MinLatency(us), 7\n\
            [READ-FAILED], MaxLatency(us), 7\n\
            [READ-FAILED], 50thPercentileLatency(us), 7\n\
            [READ-FAILED], 99.9PercentileLatency(us), 7\n";
        assert_eq!(report.to_string(), expected);
    }
}
