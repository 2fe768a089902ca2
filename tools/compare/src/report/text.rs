//! The report in Markdown, and the line that follows each measurement.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use super::Sample;
use super::summary::{Judgement, Rounds, Spread, Verdict};
use crate::data::Data;
use crate::job::{Latency, Outcome};
use crate::options::Options;
use crate::rows::{Bound, Metric, Rival, Row};

/// The percentage of stolen time above which a measurement counts as disturbed.
const MAX_STEAL: f64 = 5.0;

pub struct Markdown<'a> {
    pub options: &'a Options,
    pub rows: &'a [Row],
    pub samples: &'a [Sample],
}

pub struct Progress<'a> {
    pub sample: &'a Sample,
    /// With the preparations.
    pub took: Duration,
    pub counters: bool,
}

impl Display for Markdown<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Options { rounds, seconds, scale, threads, .. } = self.options;
        writeln!(f, "# Tercet and its peers\n")?;
        writeln!(
            f,
            "`--rounds {rounds} --seconds {seconds} --scale {scale} --threads {threads}`\n"
        )?;
        writeln!(
            f,
            "Each figure is the median of the rounds, with the least and the most in brackets."
        )?;
        let outcomes = self.samples.iter().filter_map(|sample| sample.outcome.as_ref().ok());
        let disturbed = outcomes.filter(|outcome| outcome.processors.stolen > MAX_STEAL).count();
        if disturbed > 0 {
            let all = self.samples.len();
            writeln!(
                f,
                "The host took over {MAX_STEAL}% of the processors' time in {disturbed} of {all} measurements."
            )?;
        }
        self.targets(f)?;
        self.rows.iter().try_for_each(|row| self.row(row, f))
    }
}

impl Markdown<'_> {
    fn targets(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n## Targets\n")?;
        writeln!(f, "| row | Tercet | figure | against | figure | ratio | target | verdict |")?;
        writeln!(f, "|---|---|--:|---|--:|--:|---|---|")?;
        for row in self.rows {
            for &target in row.targets.iter().filter(|target| row.engines.contains(&target.subject))
            {
                let Judgement { subject, rival, ratio, verdict } =
                    Judgement::of(self.samples, row, target);
                let against = match (target.rival, rival) {
                    (Rival::Row(name), _) => format!("itself on {name}"),
                    (Rival::Best([only]), _) => only.to_string(),
                    (Rival::Best(_), Some((best, _))) => format!("{best}, the best peer"),
                    (Rival::Best(_), None) => "the best peer".to_owned(),
                };
                writeln!(
                    f,
                    "| {}{} | {} | {} | {against} | {} | {} | {} | {verdict} |",
                    row.name,
                    if target.subject.has_pmem() { " (emulated PMem)" } else { "" },
                    target.subject,
                    figure(subject, row.metric),
                    figure(rival.map(|(_, spread)| spread), row.metric),
                    ratio.map_or(String::new(), |ratio| format!("{ratio:.2}")),
                    target.bound,
                )?;
            }
        }
        Ok(())
    }

    fn row(&self, row: &Row, f: &mut Formatter<'_>) -> fmt::Result {
        let data = Data { set: row.set, scale: self.options.scale };
        let (memory, threads) =
            (row.memory(data) >> 20, row.threads.unwrap_or(self.options.threads));
        writeln!(f, "\n## {}: {}\n", row.name, row.title)?;
        writeln!(
            f,
            "{data}; {memory} MiB of memory; `{:?}`; threads: {threads}\n",
            row.durability
        )?;
        writeln!(
            f,
            "| engine | operations | ratio | p50, µs | p99, µs | p99.9, µs | longest, µs | CPU, % | steal by round, % | events |"
        )?;
        writeln!(f, "|---|--:|--:|--:|--:|--:|--:|--:|--:|---|")?;
        let mut base = None;
        for &engine in &row.engines {
            let rounds = Rounds::of(self.samples, row.name, engine);
            if let Rounds::Failed(error) = rounds {
                writeln!(f, "| {engine} | **FAILED** | | | | | | | | {} |", inert(error))?;
            } else if let Some(rate) = rounds.figure(Metric::Throughput) {
                let ratio = rate.median / *base.get_or_insert(rate.median);
                write!(
                    f,
                    "| {engine} | {} | {} |",
                    figure(Some(rate), Metric::Throughput),
                    digits(ratio)
                )?;
                let parts: [fn(Latency) -> f64; 4] = [|l| l.p50, |l| l.p99, |l| l.p999, |l| l.max];
                for part in parts {
                    let spread = rounds.spread(|outcome| outcome.latency.map(part));
                    write!(
                        f,
                        " {} |",
                        spread.map_or(String::new(), |spread| digits(spread.median))
                    )?;
                }
                let own = rounds.spread(|outcome| Some(outcome.processors.own));
                let stolen: Vec<_> = rounds
                    .outcomes()
                    .map(|outcome| format!("{:.0}", outcome.processors.stolen))
                    .collect();
                write!(f, " {:.0} | {} |", own.map_or(0.0, |own| own.median), stolen.join(", "))?;
                let counts =
                    ["checkpoints", "migrations", "retries"].into_iter().filter_map(|name| {
                        let count = rounds.counter(name)?;
                        let matters =
                            count.max > 0.0 || (row.metric == Metric::Tail && engine.is_tercet());
                        matters.then(|| format!("{name}: {}", count.median))
                    });
                writeln!(f, " {} |", counts.collect::<Vec<_>>().join(", "))?;
            }
        }
        Ok(())
    }
}

impl Display for Progress<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Sample { row, engine, round, outcome } = self.sample;
        write!(f, "{row:<14} round {round}  {engine:<18}")?;
        let outcome @ Outcome { operations, counters, latency, processors, .. } = match outcome {
            Ok(outcome) => outcome,
            Err(error) => return write!(f, "FAILED: {error}"),
        };
        write!(f, "{:>8} k/s", digits(outcome.throughput() / 1e3))?;
        if let Some(latency) = latency {
            write!(f, "  p99.9 {:>6} µs", digits(latency.p999))?;
        }
        write!(f, "  CPU {:>3.0}%  steal {:>2.0}%", processors.own, processors.stolen)?;
        write!(f, "  ({:.1?})", self.took)?;
        for (name, &count) in counters.iter().filter(|(_, count)| self.counters && **count > 0) {
            let each = count as f64 / *operations as f64;
            write!(f, "\n    {name:<24}{count:>14}{each:>14.4} per operation")?;
        }
        Ok(())
    }
}

impl Display for Bound {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(least) => write!(f, "≥ {least}"),
            Self::Above(floor) => write!(f, "> {floor}"),
            Self::AtMost(most) => write!(f, "≤ {most}"),
        }
    }
}

impl Display for Verdict {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Met => "met",
            Self::Missed => "**missed**",
            Self::MetSoFar => "met against the peers measured",
            Self::TooShort => "too short for a checkpoint",
            Self::NotMeasured => "not measured",
            Self::Failed => "**FAILED**",
        })
    }
}

fn figure(spread: Option<Spread>, metric: Metric) -> String {
    let Some(Spread { median, min, max }) = spread else { return String::new() };
    let (divisor, unit) = match metric {
        Metric::Throughput => (1e3, "k/s"),
        Metric::Tail => (1.0, "µs"),
    };
    let [median, min, max] = [median, min, max].map(|figure| digits(figure / divisor));
    format!("{median} {unit} ({min}–{max})")
}

/// At least three significant digits.
fn digits(figure: f64) -> String {
    let decimals = (2.0 - figure.log10().floor()).clamp(0.0, 4.0) as usize;
    format!("{figure:.decimals$}")
}

/// `text` on one line, where Markdown shows it as it is.
fn inert(text: &str) -> String {
    let mut cell = String::new();
    for c in text.chars() {
        if "\\`*_[]<>|&~".contains(c) {
            cell.push('\\');
        }
        cell.push(if c.is_control() { ' ' } else { c });
    }
    cell
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        assert_eq!([1234.4, 12.34, 1.0, 0.01234].map(digits), ["1234", "12.3", "1.00", "0.0123"]);
    }

    #[test]
    fn an_error_stays_in_its_cell() {
        assert_eq!(inert("a|b\n<c>"), r"a\|b \<c\>");
    }
}
