//! Measurements, which are the blocks of a report, and the names that tell them apart.

use std::collections::BTreeMap;

use super::Latency;

/// What a block of a report measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// A read, also of an absent key or within a read-modify-write.
    Read,
    /// An update, also within a read-modify-write.
    Update,
    /// An insert.
    Insert,
    /// A scan.
    Scan,
    /// A delete.
    Delete,
    /// A read and the update that follows it, together.
    ReadModifyWrite,
    /// The check of what a read returned, under `dataintegrity`.
    Verify,
    /// A scan's latency divided by its rows.
    ScanPerRecord,
    /// Closing a thread's client.
    Cleanup,
}

impl Operation {
    pub(crate) const ALL: [Self; 9] = [
        Self::Read,
        Self::Update,
        Self::Insert,
        Self::Scan,
        Self::Delete,
        Self::ReadModifyWrite,
        Self::Verify,
        Self::ScanPerRecord,
        Self::Cleanup,
    ];

    /// YCSB's name, such as `READ`.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Read => "READ",
            Self::Update => "UPDATE",
            Self::Insert => "INSERT",
            Self::Scan => "SCAN",
            Self::Delete => "DELETE",
            Self::ReadModifyWrite => "READ-MODIFY-WRITE",
            Self::Verify => "VERIFY",
            Self::ScanPerRecord => "SCAN-LATENCY-PER-RECORD",
            Self::Cleanup => "CLEANUP",
        }
    }
}

/// How an operation ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ReturnCode {
    /// As asked.
    Ok,
    /// The key is absent: a failure unless the workload meant it or deletes records.
    NotFound,
    /// The store holds something other than what the workload wrote.
    UnexpectedState,
    /// The store returned an error, or there was nothing to verify.
    Error,
}

impl ReturnCode {
    pub(crate) const ALL: [Self; 4] =
        [Self::Ok, Self::NotFound, Self::UnexpectedState, Self::Error];

    /// YCSB's name, such as `NOT_FOUND`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "OK",
            Self::NotFound => "NOT_FOUND",
            Self::UnexpectedState => "UNEXPECTED_STATE",
            Self::Error => "ERROR",
        }
    }
}

/// Which calls of an operation a block covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Calls {
    Succeeded,
    Failed,
    FailedWith(ReturnCode),
}

/// The identity of a block. Reports list blocks in this type's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Block {
    /// Whether this is the second block of `measurement.interval=both`.
    pub intended: bool,
    pub operation: Operation,
    pub calls: Calls,
}

impl Block {
    /// The block that bears the operation's plain name, and its return codes.
    pub fn main(operation: Operation) -> Self {
        Self { intended: false, operation, calls: Calls::Succeeded }
    }
}

/// One block of a report, such as `[READ]` or `[READ-FAILED]`.
#[derive(Clone, Debug)]
pub struct Measurement {
    block: Block,
    pub(crate) latency: Latency,
    pub(crate) returns: [u64; ReturnCode::ALL.len()],
}

impl Measurement {
    /// The name between the brackets, such as `READ`, `READ-FAILED` or `Intended-READ`.
    pub fn name(&self) -> String {
        let prefix = if self.block.intended { "Intended-" } else { "" };
        let operation = self.block.operation.name();
        match self.block.calls {
            Calls::Succeeded => format!("{prefix}{operation}"),
            Calls::Failed => format!("{prefix}{operation}-FAILED"),
            Calls::FailedWith(code) => format!("{prefix}{operation}-{}", code.name()),
        }
    }

    /// The latencies, whose count is the block's `Operations`.
    pub fn latency(&self) -> &Latency {
        &self.latency
    }

    /// Each code that was returned, and how often. The block with an operation's plain name counts
    /// them for all its calls, failed ones too.
    pub fn returns(&self) -> impl Iterator<Item = (ReturnCode, u64)> {
        ReturnCode::ALL.into_iter().zip(self.returns).filter(|(_, count)| *count > 0)
    }

    /// How often `code` was returned.
    pub fn returned(&self, code: ReturnCode) -> u64 {
        self.returns[code as usize]
    }
}

/// The blocks that have something in them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Measurements(BTreeMap<Block, Measurement>);

impl Measurements {
    pub fn get(&self, block: Block) -> Option<&Measurement> {
        self.0.get(&block)
    }

    pub fn entry(&mut self, block: Block) -> &mut Measurement {
        self.0.entry(block).or_insert_with(|| Measurement {
            block,
            latency: Latency::default(),
            returns: Default::default(),
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &Measurement> {
        self.0.values()
    }

    pub fn add(&mut self, other: &Self) {
        for more in other.iter() {
            let total = self.entry(more.block);
            total.latency.add(&more.latency);
            total.returns.iter_mut().zip(more.returns).for_each(|(total, more)| *total += more);
        }
    }
}
