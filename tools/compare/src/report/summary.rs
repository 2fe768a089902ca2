//! Medians over rounds, and what they say of a target.

use super::Sample;
use crate::engines::Engine;
use crate::job::Outcome;
use crate::rows::{Bound, Metric, Rival, Row, Target};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

/// One engine's rounds on one row.
pub enum Rounds<'a> {
    None,
    /// One failure spoils them all.
    Failed(&'a str),
    Done(Vec<&'a Outcome>),
}

pub struct Judgement {
    pub subject: Option<Spread>,
    /// The best of the rivals that were measured.
    pub rival: Option<(Engine, Spread)>,
    pub ratio: Option<f64>,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Met,
    Missed,
    /// Met against the rivals that were measured, which are not all.
    MetSoFar,
    /// The latencies are from a run that had no checkpoint in it.
    TooShort,
    NotMeasured,
    Failed,
}

impl Spread {
    fn of(figures: impl Iterator<Item = f64>) -> Option<Self> {
        let mut all: Vec<_> = figures.collect();
        all.sort_by(f64::total_cmp);
        let (min, max) = (*all.first()?, *all.last()?);
        Some(Self { median: f64::midpoint(all[(all.len() - 1) / 2], all[all.len() / 2]), min, max })
    }
}

impl<'a> Rounds<'a> {
    pub fn of(samples: &'a [Sample], row: &str, engine: Engine) -> Self {
        let own = samples.iter().filter(|sample| sample.row == row && sample.engine == engine);
        match own.map(|sample| sample.outcome.as_ref()).collect::<Result<Vec<_>, _>>() {
            Ok(outcomes) if outcomes.is_empty() => Self::None,
            Ok(outcomes) => Self::Done(outcomes),
            Err(error) => Self::Failed(error),
        }
    }

    pub fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        match self {
            Self::Done(outcomes) => outcomes.iter().copied(),
            Self::None | Self::Failed(_) => [].iter().copied(),
        }
    }

    pub fn spread(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> Option<Spread> {
        Spread::of(self.outcomes().filter_map(figure))
    }

    pub fn figure(&self, metric: Metric) -> Option<Spread> {
        self.spread(|outcome| match metric {
            Metric::Throughput => Some(outcome.throughput()),
            Metric::Tail => Some(outcome.latency?.p999),
        })
    }

    pub fn counter(&self, name: &str) -> Option<Spread> {
        self.spread(|outcome| Some(*outcome.counters.get(name)? as f64))
    }
}

impl Judgement {
    pub fn of(samples: &[Sample], row: &Row, target: Target) -> Self {
        let own = Rounds::of(samples, row.name, target.subject);
        let rivals: Vec<_> = match target.rival {
            Rival::Best(engines) => engines
                .iter()
                .map(|&engine| (engine, Rounds::of(samples, row.name, engine)))
                .collect(),
            Rival::Row(name) => vec![(target.subject, Rounds::of(samples, name, target.subject))],
        };
        let measured = rivals
            .iter()
            .filter_map(|(engine, rounds)| Some((*engine, rounds.figure(row.metric)?)));
        let merit = |(_, spread): &(Engine, Spread)| match row.metric {
            Metric::Throughput => spread.median,
            Metric::Tail => -spread.median,
        };
        let (subject, rival) =
            (own.figure(row.metric), measured.max_by(|a, b| merit(a).total_cmp(&merit(b))));
        let ratio = subject.zip(rival).map(|(subject, (_, rival))| subject.median / rival.median);

        let mut all = rivals.iter().map(|(_, rounds)| rounds).chain([&own]);
        let lacks_checkpoint = own.counter("checkpoints").is_none_or(|count| count.min == 0.0);
        let verdict = match ratio {
            _ if all.clone().any(|rounds| matches!(rounds, Rounds::Failed(_))) => Verdict::Failed,
            None => Verdict::NotMeasured,
            Some(ratio) if !holds(target.bound, ratio) => Verdict::Missed,
            Some(_) if row.metric == Metric::Tail && lacks_checkpoint => Verdict::TooShort,
            Some(_) if all.any(|rounds| matches!(rounds, Rounds::None)) => Verdict::MetSoFar,
            Some(_) => Verdict::Met,
        };
        Self { subject, rival, ratio, verdict }
    }
}

fn holds(bound: Bound, ratio: f64) -> bool {
    match bound {
        Bound::AtLeast(least) => ratio >= least,
        Bound::Above(floor) => ratio > floor,
        Bound::AtMost(most) => ratio <= most,
    }
}

#[cfg(test)]
mod tests {
    use Engine::*;

    use super::*;
    use crate::job::Latency;
    use crate::rows;

    fn sample(row: &'static str, engine: Engine, operations: u64) -> Sample {
        let outcome = Ok(Outcome { operations, seconds: 1.0, ..Outcome::default() });
        Sample { row, engine, round: 1, outcome }
    }

    /// On the row's first target.
    fn judge(samples: &[Sample], name: &str) -> (Option<f64>, Verdict) {
        let row = rows::all().into_iter().find(|row| row.name == name).unwrap();
        let Judgement { ratio, verdict, .. } = Judgement::of(samples, &row, row.targets[0]);
        (ratio, verdict)
    }

    #[test]
    fn the_median_is_the_middle_or_the_mean_of_two() {
        let spread = |figures: &[f64]| Spread::of(figures.iter().copied());
        assert_eq!(spread(&[9.0, 1.0, 2.0]), Some(Spread { median: 2.0, min: 1.0, max: 9.0 }));
        assert_eq!(spread(&[9.0, 1.0, 2.0, 4.0]).unwrap().median, 3.0);
        assert_eq!(spread(&[]), None);
    }

    #[test]
    fn a_target_is_met_only_against_every_rival() {
        let row = "cold-insert";
        let mut samples = vec![sample(row, Plush, 100)];
        assert_eq!(judge(&samples, row), (None, Verdict::NotMeasured));
        samples.push(sample(row, Rocksdb, 25));
        assert_eq!(judge(&samples, row), (Some(4.0), Verdict::MetSoFar));
        samples.push(sample(row, Fjall, 50));
        assert_eq!(judge(&samples, row), (Some(2.0), Verdict::Met));
        samples.extend([sample(row, Fjall, 100), sample(row, Fjall, 900)]);
        assert_eq!(judge(&samples, row), (Some(1.0), Verdict::Missed));
        samples.push(Sample { outcome: Err("lost".into()), ..sample(row, Fjall, 0) });
        assert_eq!(judge(&samples, row).1, Verdict::Failed);
    }

    #[test]
    fn scaling_is_judged_against_another_row() {
        let samples = [sample("tpcc", Btree, 170), sample("tpcc-1", Btree, 100)];
        assert_eq!(judge(&samples, "tpcc"), (Some(1.7), Verdict::Met));
    }

    #[test]
    fn latency_must_be_lower_and_include_a_checkpoint() {
        let row = "put-latency";
        let timed = |engine, p999, checkpoints| {
            let mut sample = sample(row, engine, 1);
            let outcome = sample.outcome.as_mut().unwrap();
            outcome.latency = Some(Latency { p50: 1.0, p99: 1.0, p999, max: 99.0 });
            outcome.counters.insert("checkpoints".into(), checkpoints);
            sample
        };
        let judged = |p999, checkpoints| {
            judge(&[timed(Btree, p999, checkpoints), timed(Rocksdb, 8.0, 0)], row)
        };
        assert_eq!(judged(4.0, 1), (Some(0.5), Verdict::Met));
        assert_eq!(judged(16.0, 1), (Some(2.0), Verdict::Missed));
        assert_eq!(judged(4.0, 0), (Some(0.5), Verdict::TooShort));
    }
}
