//! YCSB's core workload, for any key-value store.
