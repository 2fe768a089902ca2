//! The kinds of index. This is the one place where the engine names them.

use std::sync::Arc;

use tercet_access::{AccessMethod, MAX_KEY_LEN};
use tercet_btree::BTree;
use tercet_bufmgr::{BufferManager, PageId, Step};
use tercet_dash::{DashTable, Hashing};
use tercet_plushtable::{Partitioning, PlushTable};
use tercet_sptree::SpTree;
use tercet_walsh::WalshTable;

use crate::{Error, Limit};

/// How a table arranges its keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Index {
    /// A B+-tree: ordered, and good at everything.
    #[default]
    BTree = 1,
    /// The Plush leveled hash table: unordered, and writes much less than a B+-tree.
    Plush = 2,
    /// Plush, partitioned by range: ordered, for keys of exactly 8 bytes.
    PlushRange = 3,
    /// The Dash hash table, by extendible hashing: unordered, and reads the fewest cache lines.
    Dash = 4,
    /// Dash, by linear hashing: segments split in turn, and the directory never doubles.
    DashLinear = 5,
    /// The WALSH log-structured hash table: unordered, with few writes and no levels to search.
    Walsh = 6,
    /// SPTree: ordered, with a filter and a write buffer for each leaf.
    SpTree = 7,
}

impl Index {
    /// Every kind of index.
    pub const ALL: &[Self] = &[
        Self::BTree,
        Self::Plush,
        Self::PlushRange,
        Self::Dash,
        Self::DashLinear,
        Self::Walsh,
        Self::SpTree,
    ];

    /// The name on the command line, which [`FromStr`](std::str::FromStr) reads.
    pub fn name(self) -> &'static str {
        match self {
            Self::BTree => "btree",
            Self::Plush => "plush",
            Self::PlushRange => "plush-range",
            Self::Dash => "dash",
            Self::DashLinear => "dash-linear",
            Self::Walsh => "walsh",
            Self::SpTree => "sptree",
        }
    }

    /// Whether the index keeps its keys in order, as ranges need.
    pub fn is_ordered(self) -> bool {
        match self {
            Self::BTree | Self::PlushRange | Self::SpTree => true,
            Self::Plush | Self::Dash | Self::DashLinear | Self::Walsh => false,
        }
    }

    /// The lengths of the keys that the index can store.
    #[inline]
    pub fn key_lens(self) -> std::ops::RangeInclusive<usize> {
        match self {
            Self::PlushRange => 8..=8,
            _ => 0..=MAX_KEY_LEN,
        }
    }

    /// Checks that a table with this index can store `key`, as each call on one does.
    ///
    /// # Errors
    /// If its length is not among [`key_lens`](Self::key_lens).
    #[inline]
    pub fn check_key(self, key: &[u8]) -> Result<(), Error> {
        if self.key_lens().contains(&key.len()) { Ok(()) } else { Err(self.refusal(key.len())) }
    }

    #[cold]
    fn refusal(self, size: usize) -> Error {
        if size > MAX_KEY_LEN {
            return Error::TooLarge { limit: Limit::Key, size, max: MAX_KEY_LEN };
        }
        let reason = format!("a key must have exactly {} bytes, not {size}", self.key_lens().end());
        Error::Unsupported { index: self, reason }
    }

    /// The number that stands for this index in stored data.
    pub(crate) fn code(self) -> u8 {
        self as u8
    }

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.iter().copied().find(|index| index.code() == code)
    }

    pub(crate) fn create(
        self,
        pages: &Arc<BufferManager>,
        step: &Step<'_>,
        seed: u64,
    ) -> tercet_bufmgr::Result<Box<dyn AccessMethod>> {
        let pages = Arc::clone(pages);
        Ok(match self {
            Self::BTree => Box::new(BTree::create(pages, step)?),
            Self::Plush => Box::new(PlushTable::create(pages, step, Partitioning::Hash, seed)?),
            Self::PlushRange => {
                Box::new(PlushTable::create(pages, step, Partitioning::Range, seed)?)
            }
            Self::Dash => Box::new(DashTable::create(pages, step, Hashing::Extendible, seed)?),
            Self::DashLinear => Box::new(DashTable::create(pages, step, Hashing::Linear, seed)?),
            Self::Walsh => Box::new(WalshTable::create(pages, step, seed)?),
            Self::SpTree => Box::new(SpTree::create(pages, step, seed)?),
        })
    }

    pub(crate) fn open(
        self,
        pages: &Arc<BufferManager>,
        root: PageId,
    ) -> tercet_bufmgr::Result<Box<dyn AccessMethod>> {
        let pages = Arc::clone(pages);
        Ok(match self {
            Self::BTree => Box::new(BTree::open(pages, root)?),
            Self::Plush | Self::PlushRange => Box::new(PlushTable::open(pages, root)?),
            Self::Dash | Self::DashLinear => Box::new(DashTable::open(pages, root)?),
            Self::Walsh => Box::new(WalshTable::open(pages, root)?),
            Self::SpTree => Box::new(SpTree::open(pages, root)?),
        })
    }
}
