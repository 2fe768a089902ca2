//! A workload: properties checked and turned into types. Whatever [`Workload::new`] accepts can
//! run without further checks, overflow or outsized buffers.

mod data;
mod histogram;
mod operations;
mod reader;
mod settings;

use std::path::Path;

pub(crate) use data::Records;
pub(crate) use operations::Operations;
use reader::Reader;
pub(crate) use settings::{Interval, Measuring, Pacing, Retries};

use crate::draw::Action;
use crate::key::{KeyFormat, Keys};
use crate::record::Layout;
use crate::{Capabilities, Error, Phase, Properties, Warning};

/// The most records or operations. Sums of a few such counts are exact as `f64`.
const MAX_COUNT: u64 = 1_000_000_000_000_000;
const MAX_THREADS: usize = 1024;
const MAX_BATCH: usize = 65_536;

/// The most bytes in one batch of every thread, taken together.
const MAX_BATCHED_BYTES: u128 = 2 << 30;

/// YCSB's core workload, ready to [`execute`](Self::execute).
#[derive(Clone, Debug)]
pub struct Workload {
    pub(crate) records: Records,
    pub(crate) keys: Keys,
    pub(crate) layout: Layout,
    pub(crate) operations: Operations,
    pub(crate) pacing: Pacing,
    pub(crate) retries: Retries,
    pub(crate) measuring: Measuring,
    pub(crate) batch_size: usize,
    threads: usize,
    seed: u64,
    table: String,
    phase: Option<Phase>,
    warnings: Vec<Warning>,
}

impl Workload {
    /// Checks `properties` and builds their workload.
    ///
    /// # Errors
    /// [`Error::Property`] for a value that is malformed, out of range or at odds with another;
    /// [`Error::File`] or [`Error::Syntax`] for a bad `fieldlengthhistogram` file.
    pub fn new(properties: &Properties) -> Result<Self, Error> {
        let mut reader = Reader::new(properties);
        reader.parsed(
            "workload",
            "site.ycsb.workloads.CoreWorkload or core, the only kind here",
            |name| is_core_workload(name).then_some(()),
        )?;
        let pacing = Pacing::read(&mut reader)?;
        let records = Records::read(&mut reader, &pacing)?;
        let transactions = reader.flag("dotransactions")?;
        let table = reader.short_text("table")?.filter(|name| !name.is_empty());
        let mut workload = Self {
            keys: data::read_keys(&mut reader)?,
            layout: data::read_layout(&mut reader)?,
            operations: Operations::read(&mut reader, &records, &pacing)?,
            retries: Retries::read(&mut reader)?,
            measuring: Measuring::read(&mut reader)?,
            batch_size: reader.whole("batchsize", 1..=MAX_BATCH)?.unwrap_or(1),
            threads: reader.whole("threadcount", 1..=MAX_THREADS)?.unwrap_or(1),
            seed: reader.whole("seed", 0..=u64::MAX)?.unwrap_or_else(|| fastrand::u64(..)),
            table: table.unwrap_or("usertable").to_owned(),
            phase: transactions.map(|run| if run { Phase::Run } else { Phase::Load }),
            records,
            pacing,
            warnings: Vec::new(),
        };
        let row_len = workload.keys.lens(u64::MAX, true).end() + workload.max_record_len();
        let batched = row_len as u128 * (workload.batch_size * workload.threads) as u128;
        if batched > MAX_BATCHED_BYTES {
            let cause = format_args!(
                "threadcount x batchsize rows of {row_len} bytes are past the limit of 2 GiB"
            );
            return Err(reader.refuse_any(["batchsize", "threadcount"], cause));
        }
        workload.warnings = reader.finish();
        Ok(workload)
    }

    /// Checks that a store can serve both phases, so that nobody loads what they cannot run.
    ///
    /// # Errors
    /// [`Error::Unsupported`], with the reason and a remedy.
    pub fn check(&self, store: &Capabilities) -> Result<(), Error> {
        let Operations { mix, count, .. } = &self.operations;
        let inserts = if mix.has(Action::Insert) { count.unwrap_or(MAX_COUNT) } else { 0 };
        let end = self.records.to_load.end.max(self.records.first_insert + inserts);
        let keys = self.keys.lens(end - 1, mix.has(Action::Miss));
        let reason = if mix.has(Action::Scan) && !store.scans {
            "scans need keys in order, and it keeps none; choose an ordered index or set \
             scanproportion=0"
                .to_owned()
        } else if !store.key_lens.contains(keys.start()) || !store.key_lens.contains(keys.end()) {
            let bytes = |least: &usize, most: &usize| match least == most {
                true => format!("{most} bytes"),
                false => format!("{least} to {most} bytes"),
            };
            let remedy = match self.keys.format {
                KeyFormat::U64 => "set keyformat=text",
                KeyFormat::Text { .. } if *store.key_lens.end() == 8 => "set keyformat=u64",
                KeyFormat::Text { .. } => "change zeropadding or keyformat",
            };
            let taken = bytes(store.key_lens.start(), store.key_lens.end());
            format!(
                "it takes keys of {taken}, not of {}; {remedy}",
                bytes(keys.start(), keys.end())
            )
        } else if self.max_record_len() > store.max_value_len {
            format!(
                "it takes values of up to {} bytes, not of {}; lower fieldcount or fieldlength",
                store.max_value_len,
                self.max_record_len()
            )
        } else {
            return Ok(());
        };
        Err(Error::Unsupported { store: store.name.clone(), reason })
    }

    /// What the user should be told: unknown properties, and those without effect.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// How many operations `phase` has; `None` if it goes on until it is stopped or out of time.
    pub fn operation_count(&self, phase: Phase) -> Option<u64> {
        match phase {
            Phase::Load => Some(self.records.to_load.end - self.records.to_load.start),
            Phase::Run => self.operations.count,
        }
    }

    /// The length of the longest value, in bytes.
    pub fn max_record_len(&self) -> usize {
        self.layout.max_len()
    }

    /// The key of the record with this number.
    pub fn key(&self, record: u64) -> Vec<u8> {
        let mut key = Vec::new();
        self.keys.write(record, &mut key);
        key
    }

    /// `threadcount`.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// `seed`, or the random one chosen in its absence.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// `table`: the table that the caller should open.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// The phase that `dotransactions` asks for, if it is set.
    pub fn phase(&self) -> Option<Phase> {
        self.phase
    }

    /// `exportfile`: where the caller should write reports, in place of standard output.
    pub fn export_file(&self) -> Option<&Path> {
        self.measuring.export_file.as_deref()
    }

    /// `status`: whether the listener of a [`Control`](crate::Control) gets status lines.
    pub fn reports_status(&self) -> bool {
        self.measuring.status_interval.is_some()
    }
}

/// YCSB names its class, in any package, and go-ycsb calls it `core`. No name means the same.
fn is_core_workload(name: &str) -> bool {
    let class = name.rsplit('.').next().unwrap_or_default();
    name.is_empty()
        || name.eq_ignore_ascii_case("core")
        || class.eq_ignore_ascii_case("CoreWorkload")
}
