//! What a PMem file is to be, and where its areas then lie.
//!
//! ```text
//! header | stamps, binding | µlog | commit log | slot labels | slots
//! ```
//!
//! A volatile file has no logs.

use std::ops::Range;
use std::path::PathBuf;

use tercet_device::{AtomicCell, PmemMode};

use crate::{Error, FileHeader, PAGE_SIZE, Result};

pub(super) const STAMPS: usize = FileHeader::SIZE;
pub(super) const BINDING: usize = STAMPS + AtomicCell::SIZE;

/// The areas after the first are multiples of this.
const GRAIN: usize = 64 << 10;

/// Bytes in a slot's label.
pub(crate) const LABEL_SIZE: usize = size_of::<u64>();

/// The most bytes in the path of a PMem file.
pub(super) const MAX_PATH_LEN: usize = 2048;

/// Which PMem file a database uses, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PmemSpec {
    /// The file. A relative path is inside the database directory, and moves with it.
    pub path: PathBuf,
    /// The file's size in bytes.
    pub size: u64,
    /// What the file is trusted with.
    pub mode: PmemMode,
}

impl PmemSpec {
    /// The smallest size that works.
    pub(crate) const MIN_SIZE: u64 = 2 << 20;
    /// The largest size whose slots can be numbered.
    pub(crate) const MAX_SIZE: u64 = 32 << 40;

    /// Whether the file holds the log and checkpointed pages.
    pub fn is_persistent(&self) -> bool {
        matches!(self.mode, PmemMode::Dax | PmemMode::Emulated)
    }

    /// Checks the size and the length of the path.
    ///
    /// # Errors
    /// If either is past its limit.
    pub(crate) fn check(&self) -> Result<()> {
        let problem = if !(Self::MIN_SIZE..=Self::MAX_SIZE).contains(&self.size) {
            format!(
                "a PMem size of {} bytes cannot work: give from 2 MiB to 32 TiB, or 0 for none",
                self.size
            )
        } else if self.path.as_os_str().len() > MAX_PATH_LEN {
            format!("the PMem path is longer than the limit of {MAX_PATH_LEN} bytes")
        } else {
            return Ok(());
        };
        Err(Error::InvalidOption(problem))
    }
}

/// Where the areas of a file lie.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub(crate) micro_log: Range<usize>,
    pub(super) commit_log: Range<usize>,
    pub(crate) labels: usize,
    pub(crate) slots: usize,
    pub(crate) slot_count: u32,
}

impl Layout {
    pub(super) fn of(spec: &PmemSpec) -> Self {
        let size = spec.size as usize;
        let area = |start: usize, len: usize| {
            start..start + usize::from(spec.is_persistent()) * (len / GRAIN * GRAIN)
        };
        let micro_log = area(PAGE_SIZE, (size / 32).clamp(GRAIN, 256 << 20));
        // A small file gives the log more, since a log that fills forces a checkpoint.
        let commit_log = area(micro_log.end, (size / 8).max((size / 4).min(64 << 20)).min(1 << 30));
        let labels = commit_log.end;
        let slot_count = (size - labels - PAGE_SIZE) / (PAGE_SIZE + LABEL_SIZE);
        let slots = (labels + slot_count * LABEL_SIZE).next_multiple_of(PAGE_SIZE);
        Self { micro_log, commit_log, labels, slots, slot_count: slot_count as u32 }
    }
}
