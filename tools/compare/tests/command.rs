//! The command as its users run it, at a tiny scale.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

#[cfg(test)]
fn compare(dir: &Path, arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_compare"))
        .current_dir(dir)
        .args("--scale 0.001 --seconds 0.05 --dir .".split(' ').chain(arguments.split(' ')))
        .output()
        .unwrap()
}

#[test]
fn engines_take_turns_and_leave_only_results() {
    let dir = tempfile::tempdir().unwrap();
    let output = compare(dir.path(), "--rows insert --engines btree,plush --rounds 2 --json raw");
    assert!(output.status.success(), "{output:?}");
    assert!(String::from_utf8(output.stdout).unwrap().contains("| insert | plush | "));

    let raw: Vec<Value> =
        serde_json::from_slice(&fs::read(dir.path().join("raw")).unwrap()).unwrap();
    let engines: Vec<_> = raw.iter().map(|sample| &sample["engine"]).collect();
    assert_eq!(engines, ["btree", "plush", "plush", "btree"]);
    assert!(raw.iter().all(|sample| sample["counters"]["log_bytes"].as_u64() > Some(0)));
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}

#[test]
fn a_failed_measurement_fails_its_row_and_the_run() {
    let dir = tempfile::tempdir().unwrap();
    let output = compare(dir.path(), "--rows get --engines btree --rounds 1 --profile false");
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert!(String::from_utf8(output.stdout).unwrap().contains("| ≥ 1.5 | **FAILED** |"));
}

#[test]
fn bad_options_are_refused_before_any_work() {
    let dir = tempfile::tempdir().unwrap();
    for arguments in
        ["--rows scan --engines plush", "--rows none", "--csv absent/raw", "--rounds 0"]
    {
        let output = compare(dir.path(), arguments);
        assert_eq!(output.status.code(), Some(2), "{arguments}");
        assert!(output.stdout.is_empty() && output.stderr.starts_with(b"error: "), "{output:?}");
    }
}
