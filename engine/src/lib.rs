//! An embedded storage engine over DRAM, persistent memory and NVMe.
