//! The data sets, and the memory that an engine gets for them.

use std::fmt;

use serde::{Deserialize, Serialize};

const MIB: u64 = 1 << 20;

/// What an engine loads once, for all rows and rounds that use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DataSet {
    /// The papers' records: 8 bytes of key and 8 of value.
    Small,
    /// YCSB's records: a text key, and ten fields of 100 bytes.
    Large,
    /// Small records, ten times as many as fit in memory.
    Cold,
    Tpcc,
}

/// A data set at one scale.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Data {
    pub set: DataSet,
    pub scale: f64,
}

impl DataSet {
    pub const ALL: [Self; 4] = [Self::Small, Self::Large, Self::Cold, Self::Tpcc];
}

impl Data {
    /// The memory that holds any data set in any engine.
    pub fn ample_memory(self) -> u64 {
        self.scaled(2048 * MIB).max(128 * MIB)
    }

    /// The memory for a measurement, unless its row gives less.
    pub fn memory(self) -> u64 {
        match self.set {
            DataSet::Cold => self.memory_for_one_in(10),
            _ => self.ample_memory(),
        }
    }

    /// The memory that holds one in `parts` of the records' bytes, or the least that works.
    pub fn memory_for_one_in(self, parts: u64) -> u64 {
        (self.bytes() / parts).max(4 * MIB)
    }

    /// Of YCSB's table.
    pub fn records(self) -> u64 {
        self.scaled(match self.set {
            DataSet::Small => 10_000_000,
            DataSet::Large => 200_000,
            DataSet::Cold => 10 * 32 * MIB / 16,
            DataSet::Tpcc => 0,
        })
    }

    /// Of the records alone, without what an engine adds.
    pub fn bytes(self) -> u64 {
        self.records() * if self.set == DataSet::Large { 1000 } else { 16 }
    }

    pub fn tpcc_scale(self) -> Result<tercet_tpcc::Scale, tercet_tpcc::OutOfRange> {
        // Less than one warehouse is one with fewer rows.
        let divisor = (0.25 / self.scale).clamp(1.0, 100.0);
        tercet_tpcc::Scale::new(self.warehouses())?.reduced(divisor as u32)
    }

    fn warehouses(self) -> u32 {
        self.scaled(4).max(1) as u32
    }

    fn scaled(self, amount: u64) -> u64 {
        (amount as f64 * self.scale).round() as u64
    }
}

impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.set {
            DataSet::Small | DataSet::Cold => write!(f, "{} records of 16 bytes", self.records()),
            DataSet::Large => write!(f, "{} records of 1 KB", self.records()),
            DataSet::Tpcc => write!(f, "{} warehouses", self.warehouses()),
        }
    }
}
