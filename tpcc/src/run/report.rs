//! What the threads of a run count, and the report that adds it up.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::{Kind, Scale, Until};

pub(crate) const DISCLAIMER: &str =
    "derived from TPC-C; not compliant and not comparable with published TPC-C results";

/// The results of a run. It displays as lines in the style of YCSB's report.
#[derive(Clone, Debug)]
pub struct Report {
    scale: Scale,
    threads: usize,
    until: Until,
    elapsed: Duration,
    tally: Tally,
}

/// The transactions of one type. Latencies are those of the completed ones, with their retries.
#[derive(Clone, Debug)]
pub struct Measurement {
    nanos: Histogram<u64>,
    total: Duration,
    max: Duration,
    retries: u64,
    failed: u64,
}

/// How often the completed transactions took each of their branches.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Rates {
    /// The percentage of New-Orders that were rolled back.
    pub rollbacks: f64,
    /// The mean number of lines in a New-Order.
    pub lines_per_order: f64,
    /// The percentage of lines that another warehouse supplied.
    pub remote_lines: f64,
    /// The percentage of Payments by a customer of another warehouse.
    pub remote_payments: f64,
    /// The percentage of Payments that chose the customer by name.
    pub payments_by_name: f64,
    /// The percentage of Order-Status transactions that did.
    pub statuses_by_name: f64,
    /// The number of times that a Delivery found no new order in a district.
    pub skipped_districts: u64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Tally {
    kinds: [Measurement; Kind::ALL.len()],
    pub events: Events,
    first_failure: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Events {
    pub rollbacks: u64,
    pub lines: u64,
    pub remote_lines: u64,
    pub remote_payments: u64,
    pub payments_by_name: u64,
    pub statuses_by_name: u64,
    pub skipped_districts: u64,
}

impl Tally {
    #[inline]
    pub fn record(
        &mut self,
        kind: Kind,
        outcome: Result<Duration, impl fmt::Display>,
        retries: u64,
    ) {
        let measurement = &mut self.kinds[kind as usize];
        measurement.retries += retries;
        match outcome {
            Ok(latency) => measurement.record(latency),
            Err(error) => {
                measurement.failed += 1;
                self.first_failure.get_or_insert_with(|| format!("{}: {error}", kind.name()));
            }
        }
    }

    fn merge(mut self, other: Self) -> Self {
        self.kinds.iter_mut().zip(&other.kinds).for_each(|(sum, part)| sum.add(part));
        let (sum, part) = (&mut self.events, other.events);
        sum.rollbacks += part.rollbacks;
        sum.lines += part.lines;
        sum.remote_lines += part.remote_lines;
        sum.remote_payments += part.remote_payments;
        sum.payments_by_name += part.payments_by_name;
        sum.statuses_by_name += part.statuses_by_name;
        sum.skipped_districts += part.skipped_districts;
        Self { first_failure: self.first_failure.or(other.first_failure), ..self }
    }
}

impl Default for Measurement {
    #[expect(clippy::expect_used, reason = "the precision is a constant")]
    fn default() -> Self {
        let nanos = Histogram::new(2).expect("a valid precision");
        Self { nanos, total: Duration::ZERO, max: Duration::ZERO, retries: 0, failed: 0 }
    }
}

impl Measurement {
    /// The transactions that ended, failed ones included. One counts once, with all its retries.
    pub fn transactions(&self) -> u64 {
        self.completed() + self.failed
    }

    /// The transactions that committed, or were rolled back on purpose.
    pub fn completed(&self) -> u64 {
        self.nanos.len()
    }

    /// The transactions that ended with an error.
    pub fn failed(&self) -> u64 {
        self.failed
    }

    /// The times that the store ran a transaction again.
    pub fn retries(&self) -> u64 {
        self.retries
    }

    /// The mean latency.
    pub fn mean(&self) -> Duration {
        self.total.div_f64(self.completed().max(1) as f64)
    }

    /// The latency that `percent` percent do not exceed, at most 1% too high.
    pub fn percentile(&self, percent: f64) -> Duration {
        Duration::from_nanos(self.nanos.value_at_percentile(percent)).min(self.max)
    }

    /// The longest latency.
    pub fn max(&self) -> Duration {
        self.max
    }

    // The histogram grows as needed, so neither recording nor adding can fail.
    #[inline]
    fn record(&mut self, latency: Duration) {
        let _ = self.nanos.record(latency.as_nanos() as u64);
        self.total += latency;
        self.max = self.max.max(latency);
    }

    fn add(&mut self, other: &Self) {
        let _ = self.nanos.add(&other.nanos);
        self.total += other.total;
        self.max = self.max.max(other.max);
        self.retries += other.retries;
        self.failed += other.failed;
    }
}

impl Report {
    /// The percentiles of latency that the text gives.
    pub const PERCENTILES: &[f64] = &[50.0, 90.0, 95.0, 99.0, 99.9];

    pub(super) fn new(scale: Scale, until: Until, elapsed: Duration, tallies: Vec<Tally>) -> Self {
        let threads = tallies.len();
        Self {
            scale,
            threads,
            until,
            elapsed,
            tally: tallies.into_iter().fold(Tally::default(), Tally::merge),
        }
    }

    /// The scale of the data.
    pub fn scale(&self) -> Scale {
        self.scale
    }

    /// The number of threads.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// The time from before the first thread began until after the last one ended.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Whether [`Control::stop`](crate::Control::stop) cut the run short.
    pub fn interrupted(&self) -> bool {
        match self.until {
            Until::Elapsed(end) => self.elapsed < end,
            Until::Transactions(all) => self.transactions() < all,
        }
    }

    /// The transactions of one type.
    pub fn of(&self, kind: Kind) -> &Measurement {
        &self.tally.kinds[kind as usize]
    }

    /// The transactions of all types, failed ones included.
    pub fn transactions(&self) -> u64 {
        self.tally.kinds.iter().map(Measurement::transactions).sum()
    }

    /// The [completed](Measurement::completed) transactions of all types.
    pub fn completed(&self) -> u64 {
        self.tally.kinds.iter().map(Measurement::completed).sum()
    }

    /// The transactions that ended with an error. They count towards no latency or rate.
    pub fn failed(&self) -> u64 {
        self.tally.kinds.iter().map(Measurement::failed).sum()
    }

    /// The type and error of a thread's first failed transaction.
    pub fn first_failure(&self) -> Option<&str> {
        self.tally.first_failure.as_deref()
    }

    /// The retries of all types.
    pub fn retries(&self) -> u64 {
        self.tally.kinds.iter().map(Measurement::retries).sum()
    }

    /// Transactions per second, failed ones included.
    pub(super) fn throughput(&self) -> f64 {
        per_second(self.transactions(), self.elapsed)
    }

    /// Completed New-Orders per minute, the deliberate rollbacks included, rounded down.
    pub fn new_orders_per_minute(&self) -> u64 {
        (per_second(self.of(Kind::NewOrder).completed(), self.elapsed) * 60.0) as u64
    }

    /// The observed rates.
    pub fn rates(&self) -> Rates {
        let events = &self.tally.events;
        let ratio = |part: u64, all: u64| part as f64 / all.max(1) as f64;
        let percent_of = |kind, part| 100.0 * ratio(part, self.of(kind).completed());
        Rates {
            rollbacks: percent_of(Kind::NewOrder, events.rollbacks),
            lines_per_order: ratio(events.lines, self.of(Kind::NewOrder).completed()),
            remote_lines: 100.0 * ratio(events.remote_lines, events.lines),
            remote_payments: percent_of(Kind::Payment, events.remote_payments),
            payments_by_name: percent_of(Kind::Payment, events.payments_by_name),
            statuses_by_name: percent_of(Kind::OrderStatus, events.statuses_by_name),
            skipped_districts: events.skipped_districts,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "[OVERALL], Workload, {DISCLAIMER}")?;
        writeln!(f, "[OVERALL], Warehouses, {}", self.scale.warehouses())?;
        writeln!(f, "[OVERALL], Threads, {}", self.threads)?;
        writeln!(f, "[OVERALL], RunTime(ms), {}", self.elapsed.as_millis())?;
        writeln!(f, "[OVERALL], Transactions, {}", self.transactions())?;
        writeln!(f, "[OVERALL], Throughput(transactions/sec), {:.1}", self.throughput())?;
        writeln!(f, "[OVERALL], NewOrders(per minute), {}", self.new_orders_per_minute())?;
        writeln!(f, "[OVERALL], Retries, {}", self.retries())?;
        writeln!(f, "[OVERALL], Failed, {}", self.failed())?;

        let micros = |time: Duration| time.as_secs_f64() * 1e6;
        for (name, of) in Kind::ALL.map(|kind| (kind.name(), self.of(kind))) {
            writeln!(f, "[{name}], Transactions, {}", of.transactions())?;
            writeln!(f, "[{name}], Retries, {}", of.retries)?;
            writeln!(f, "[{name}], Failed, {}", of.failed)?;
            writeln!(f, "[{name}], AverageLatency(us), {:.1}", micros(of.mean()))?;
            for &percent in Self::PERCENTILES {
                let latency = micros(of.percentile(percent));
                writeln!(f, "[{name}], {percent}thPercentileLatency(us), {latency:.1}")?;
            }
            writeln!(f, "[{name}], MaxLatency(us), {:.1}", micros(of.max))?;
        }

        let rates = self.rates();
        writeln!(f, "[RATES], Rollbacks(%), {:.3}", rates.rollbacks)?;
        writeln!(f, "[RATES], LinesPerOrder, {:.3}", rates.lines_per_order)?;
        writeln!(f, "[RATES], RemoteLines(%), {:.3}", rates.remote_lines)?;
        writeln!(f, "[RATES], RemotePayments(%), {:.3}", rates.remote_payments)?;
        writeln!(f, "[RATES], PaymentsByName(%), {:.3}", rates.payments_by_name)?;
        writeln!(f, "[RATES], OrderStatusByName(%), {:.3}", rates.statuses_by_name)?;
        writeln!(f, "[RATES], SkippedDistricts, {}", rates.skipped_districts)
    }
}

pub(crate) fn per_second(count: u64, elapsed: Duration) -> f64 {
    if elapsed.is_zero() { 0.0 } else { count as f64 / elapsed.as_secs_f64() }
}
