//! Benchmarks of Tercet's parts, each on one thread.
//!
//! `cargo bench -p tercet-bench -- NAME` runs one of `access`, `probe`, `log` and `write_back`.
//! Files go to the target directory. PMem is emulated, by a file in `/dev/shm` with no added latency.

#![allow(clippy::unwrap_used)]

mod access;
mod log;
mod probes;
mod rig;
mod write_back;

use std::time::Duration;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20)
        .nresamples(10_000)
        .configure_from_args();
    access::by_tier(&mut criterion);
    probes::plush(&mut criterion);
    probes::btree(&mut criterion);
    log::append(&mut criterion);
    write_back::by_dirty_lines(&mut criterion);
    criterion.final_summary();
}
