//! Workloads on a store in memory, watched call by call.

#![expect(clippy::unwrap_used, reason = "the helpers of tests fail as tests do")]

mod calls;
mod control;
mod failures;
mod skew;
mod spy;

use tercet_ycsb::{Control, Operation, Phase, Properties, Report, ReturnCode, Store, Workload};

/// The workload of built-in letters and `name=value` pairs, between spaces.
fn workload(words: &str) -> Workload {
    let mut properties = Properties::new();
    properties.set_default("recordcount", "1000");
    properties.set_default("operationcount", "5003");
    for word in words.split_whitespace() {
        match word.contains('=') {
            true => properties.set_pair(word).unwrap(),
            false => properties.add_workload(word).unwrap(),
        }
    }
    let workload = Workload::new(&properties).unwrap();
    println!("{words} seed={}", workload.seed());
    workload
}

fn load(words: &str, store: &impl Store) -> Report {
    workload(words).execute(Phase::Load, store, &Control::new()).unwrap()
}

fn run(words: &str, store: &impl Store) -> Report {
    workload(words).execute(Phase::Run, store, &Control::new()).unwrap()
}

fn returned(report: &Report, operation: Operation, code: ReturnCode) -> u64 {
    report.measurement(operation).map_or(0, |block| block.returned(code))
}

/// The `Operations` of the block with this name.
fn count(report: &Report, name: &str) -> u64 {
    let block = report.measurements().find(|block| block.name() == name);
    block.map_or(0, |block| block.latency().count())
}

/// Asserts that `hits` of `draws` is within six standard deviations of `share`.
#[track_caller]
fn assert_share(hits: u64, draws: u64, share: f64) {
    let expected = draws as f64 * share;
    let allowed = 6.0 * (expected * (1.0 - share)).sqrt();
    assert!((hits as f64 - expected).abs() <= allowed, "{hits} of {draws}, expected {expected}");
}
