//! Tercet's buffer manager: pages over DRAM, persistent memory and SSD.
