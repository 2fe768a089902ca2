//! The properties of YCSB's client: pacing, retries, and what is measured and reported.

use std::path::PathBuf;
use std::time::Duration;

use super::reader::Reader;
use crate::{Error, ReturnCode};

const MAX_TARGET: f64 = 1e12;
const MAX_PERCENTILES: usize = 100;
const MAX_SAMPLING: u32 = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Pacing {
    /// Operations per second of all threads together.
    pub target: Option<f64>,
    /// Whether to wait for the next operation's turn without sleeping.
    pub spin: bool,
    pub time_limit: Option<Duration>,
}

impl Pacing {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        Ok(Self {
            target: reader.real("target", 0.0..=MAX_TARGET)?.filter(|target| *target > 0.0),
            spin: reader.flag("spin.sleep")?.unwrap_or(false),
            time_limit: reader.seconds("maxexecutiontime", 0.0)?.filter(|limit| !limit.is_zero()),
        })
    }
}

/// What the load phase does about a failed insert.
#[derive(Clone, Debug)]
pub(crate) struct Retries {
    pub limit: u32,
    pub interval: Duration,
    /// Whether a thread goes on to its next record after the last attempt.
    pub keep_going: bool,
}

impl Retries {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        let interval = reader.seconds("core_workload_insertion_retry_interval", 0.0)?;
        Ok(Self {
            limit: reader.whole("core_workload_insertion_retry_limit", 0..=u32::MAX)?.unwrap_or(0),
            interval: interval.unwrap_or(Duration::from_secs(3)),
            keep_going: reader
                .flag("core_workload_insertion_keep_going_on_error")?
                .unwrap_or(false),
        })
    }
}

/// From when a latency counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interval {
    /// From the start of the call.
    Op,
    /// From when `target` meant the call to start.
    Intended,
    Both,
}

#[derive(Clone, Debug)]
pub(crate) struct Measuring {
    pub interval: Interval,
    /// One operation in this many is timed.
    pub sampling: u32,
    pub percentiles: Vec<f64>,
    /// The failures whose latencies get a block of their own, apart from `-FAILED`.
    pub tracked_failures: Vec<ReturnCode>,
    /// `None` without `status`.
    pub status_interval: Option<Duration>,
    pub label: String,
    pub export_file: Option<PathBuf>,
}

impl Measuring {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        warn_of_other_formats(reader)?;
        let intervals =
            [("op", Interval::Op), ("intended", Interval::Intended), ("both", Interval::Both)];
        let expected = "up to 100 numbers from 0 to 100 between commas, such as 50,99,99.9";
        let percentiles = reader.parsed("hdrhistogram.percentiles", expected, percentiles)?;
        let status = reader.flag("status")?.unwrap_or(false);
        let status_interval = reader.seconds("status.interval", 0.01)?;
        Ok(Self {
            interval: reader.choice("measurement.interval", &intervals)?.unwrap_or(Interval::Op),
            sampling: reader.whole("measurement.sampling", 1..=MAX_SAMPLING)?.unwrap_or(1),
            percentiles: percentiles.unwrap_or_else(|| vec![50.0, 95.0, 99.0]),
            tracked_failures: read_tracked_failures(reader)?,
            status_interval: status.then(|| status_interval.unwrap_or(Duration::from_secs(10))),
            label: reader.short_text("label")?.unwrap_or_default().to_owned(),
            export_file: reader.text("exportfile").filter(|path| !path.is_empty()).map(Into::into),
        })
    }
}

fn percentiles(list: &str) -> Option<Vec<f64>> {
    let percentile = |text: &str| text.trim().parse().ok().filter(|p| (0.0..=100.0).contains(p));
    let all: Vec<_> = list.split(',').map(percentile).collect::<Option<_>>()?;
    (all.len() <= MAX_PERCENTILES).then_some(all)
}

fn read_tracked_failures(reader: &mut Reader) -> Result<Vec<ReturnCode>, Error> {
    let all = reader.flag("reportlatencyforeacherror")?.unwrap_or(false);
    let list = reader.text("latencytrackederrors").unwrap_or_default().trim_matches('"');
    let listed = |code: &ReturnCode| {
        list.split(',').any(|name| name.trim().eq_ignore_ascii_case(code.name()))
    };
    Ok(ReturnCode::ALL.into_iter().filter(|code| all || listed(code)).collect())
}

/// Reports have one format. Asking for another of YCSB's is worth a word, and no reason to stop.
fn warn_of_other_formats(reader: &mut Reader) -> Result<(), Error> {
    let is_histogram = [
        ("hdrhistogram", true),
        ("histogram", true),
        ("hdrhistogram+histogram", true),
        ("hdrhistogram+raw", false),
        ("timeseries", false),
        ("raw", false),
    ];
    if reader.choice("measurementtype", &is_histogram)? == Some(false) {
        reader.warn("measurementtype", "measurementtype is ignored: latencies come as histograms");
    }
    if reader.text("exporter").is_some_and(|class| !class.to_ascii_lowercase().contains("text")) {
        reader.warn("exporter", "exporter is ignored: reports come in YCSB's text format");
    }
    Ok(())
}
