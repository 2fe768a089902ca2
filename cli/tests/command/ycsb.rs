//! `tercet ycsb`.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command};

use serde_json::Value;
use tercet::Index;

use crate::rig::Place;

fn count(report: &Value, counter: &str) -> u64 {
    report["counters"][counter].as_u64().unwrap()
}

pub fn press_ctrl_c(child: &Child) {
    let kill = format!("kill -INT {}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

/// The report of a phase that must give status 1, and whose throughput must count what failed.
pub fn report_with_failures(place: &Place, arguments: &str) -> Value {
    let output = place.run(&format!("{arguments} --json"), b"");
    assert_eq!(output.status.code(), Some(1));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let [operations, failed, throughput, seconds] =
        ["operations", "failed", "throughput", "seconds"]
            .map(|name| report[name].as_f64().unwrap());
    assert!(failed > 0.0 && (throughput * seconds - operations).abs() < 0.01, "{report}");
    assert_eq!(report["interrupted"], false);
    report
}

#[test]
fn every_workload_runs_on_every_index_through_all_tiers_in_separate_processes() {
    for index in Index::ALL {
        let place = Place::new();
        let keys = if index.key_lens().contains(&23) { "text" } else { "u64" };
        let options = format!(
            "--db db --dram 4M -p recordcount=12000 -p operationcount=2000 -p dataintegrity=true -p keyformat={keys}"
        );
        let [load] = &place.reports(&format!(
            "ycsb load {options} --index {index} --pmem 4M --pmem-mode emulated -threads 4"
        ))[..] else {
            panic!("one phase gives one report");
        };
        assert_eq!(
            (&load["phase"], &load["operations"], &load["failed"]),
            (&"load".into(), &12000.into(), &0.into())
        );
        assert!(load["threads"] == 4 && load["interrupted"] == false, "{load}");

        for workload in "abcdef".chars().filter(|&workload| workload != 'e' || index.is_ordered()) {
            let run = &place.reports(&format!("ycsb run {options} -P {workload} -threads 16"))[0];
            assert_eq!(
                (&run["operations"], &run["failed"]),
                (&2000.into(), &0.into()),
                "{index} {workload}"
            );
            assert_eq!(
                (&run["engine"]["pmem_mode"], &run["engine"]["survives"]),
                (&"emulated".into(), &"process-crash".into())
            );
            assert!(
                ["swizzled_hits", "pmem_lines_loaded", "ssd_pages_read"]
                    .iter()
                    .all(|counter| count(run, counter) > 0)
            );
        }
    }
}

#[test]
fn each_technique_saves_lines_or_lookups() {
    let place = Place::new();
    let options = "--db db --dram 8M -P c -p recordcount=27000 -p operationcount=100000 -p readallfields=false -p zipfianconstant=0.99";
    place.reports(&format!("ycsb load {options} --pmem 96M --pmem-mode emulated"));
    let [whole, lines, minis, unswizzled] =
        ["--no-cache-lines", "--no-mini-pages", "", "--no-swizzling"]
            .map(|flag| place.reports(&format!("ycsb run {options} {flag}")).remove(0));
    let loaded = |report| count(report, "pmem_lines_loaded") as f64;
    assert!(
        loaded(&whole) >= 25.0 * loaded(&lines) && loaded(&lines) >= 1.4 * loaded(&minis),
        "{whole}\n{lines}\n{minis}"
    );
    assert_eq!(
        [&lines, &minis].map(|report| count(report, "mini_pages_created") > 0),
        [false, true]
    );
    assert_eq!(
        [&unswizzled, &minis].map(|report| count(report, "swizzled_hits") > 0),
        [false, true]
    );
}

#[test]
fn the_text_report_has_both_phases_and_the_scratch_database_is_removed() {
    let place = Place::new();
    let report =
        place.succeed("ycsb -p recordcount=100 -p operationcount=100 --io sync --pmem 0", b"");
    for line in [
        "[INSERT], Return=OK, 100",
        "[UPDATE], 99thPercentileLatency(us)",
        "[ENGINE], IO, sync",
        "[ENGINE], PMemMode, none",
        "[SSD], PagesServed, 0",
    ] {
        assert!(report.contains(line), "{line} in {report}");
    }
    assert!(place.is_empty());
}

#[test]
fn a_scratch_databases_pmem_file_is_removed_wherever_it_is() {
    let place = Place::new();
    assert_eq!(
        place
            .reports("ycsb -p recordcount=10 -p operationcount=10 --pmem 4M --pmem-path tier")
            .len(),
        2
    );
    assert!(place.is_empty());
}

#[test]
fn ctrl_c_removes_the_scratch_database() {
    let place = Place::new();
    let mut child = place
        .command("ycsb -p recordcount=100 -p operationcount=0 -p maxexecutiontime=100 --json")
        .spawn()
        .unwrap();
    let mut reports = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(reports.next().unwrap().unwrap().contains("load") && !place.is_empty());
    press_ctrl_c(&child);
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert!(place.is_empty());
}

#[test]
fn a_run_that_ctrl_c_ends_says_so() {
    let place = Place::new();
    place.reports("ycsb load --db db -p recordcount=10");
    let arguments = "ycsb run --db db -P c -p recordcount=10 -p operationcount=0 \
                     -p maxexecutiontime=100 -s -p status.interval=0.01 -threads 2 --json";
    let mut child = place.command(arguments).spawn().unwrap();
    let is_running = BufReader::new(child.stderr.as_mut().unwrap())
        .lines()
        .any(|line| line.unwrap().contains(" sec: "));
    assert!(is_running);
    press_ctrl_c(&child);
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(130));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(report["interrupted"] == true && report["threads"] == 2, "{report}");
}

#[test]
fn stats_gives_the_size_of_the_page_file_after_a_load() {
    let place = Place::new();
    place.reports("ycsb load --db db -p recordcount=1000");
    let stats = place.reports("stats --db db").remove(0);
    assert!(stats["space"]["ssd_bytes"].as_u64().unwrap() > 0, "{stats}");
}

#[test]
fn failed_operations_give_status_one() {
    let place = Place::new();
    place.reports("ycsb load --db db -p recordcount=10");
    let arguments = "ycsb run --db db -P c -p recordcount=1000 -p operationcount=100";
    assert_eq!(report_with_failures(&place, arguments)["operations"], 100);
    let output = place.run(arguments, b"");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8(output.stderr).unwrap().contains("operations failed"));
}

#[test]
fn the_flags_of_ycsbs_own_client_and_the_files_of_go_ycsb_are_taken() {
    let place = Place::new();
    let file = "workload=core\ntable=\nrecordcount=10\noperationcount=20\ndotransactions=true\n";
    std::fs::write(place.0.path().join("mine"), file).unwrap();
    let phases = |arguments: &str| -> Vec<_> {
        let reports = place.reports(&format!("ycsb -P mine --db db {arguments}"));
        reports.iter().map(|report| report["phase"].as_str().unwrap().to_owned()).collect()
    };
    assert_eq!(phases("-load -db site.ycsb.BasicDB -threads 2"), ["load"]);
    assert_eq!(phases("-t -p dotransactions=false -target 100000"), ["run"]);
    assert_eq!(phases("-t -load"), ["load"]);
    assert_eq!(phases("run -load -t -l -load"), ["run"]);
    assert_eq!(place.open("db").open_table("usertable").unwrap().iter().count(), 10);

    let output = place.run("ycsb -load -P mine -s -l first -db rocksdb", b"");
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.success() && said.lines().any(|line| line.starts_with("first")),
        "{said}"
    );
    assert!(said.contains("-db") && said.contains("--db"), "{said}");
    assert!(!place.0.path().join("rocksdb").exists());
}

#[test]
fn what_cannot_run_is_refused_in_one_line_before_anything_is_made() {
    let place = Place::new();
    for (arguments, cause) in [
        ("ycsb --db db -P e --index plush", "scan"),
        ("ycsb --db db -P missing", "missing"),
        ("ycsb --db db -p recordcount=-5", "recordcount"),
        ("ycsb --db db -p zeropadding=3000", "2048"),
        ("ycsb --db db -p fieldcount=0", "fieldcount=\"0\""),
        ("ycsb --db db -p fieldlength=0", "fieldlength=\"0\""),
        ("ycsb --db db run -load", "-load"),
        ("ycsb --db db load -t", "-t"),
        ("ycsb --db db -db", "-db"),
        ("ycsb --db db -threads 0", "threadcount"),
        ("ycsb --db db --dram 1M", "at least 2 MiB"),
        ("ycsb --db db --dram lots", "64M"),
        ("ycsb --db db --index heap", "btree"),
        ("ycsb --db db --pmem 8M --pmem-mode dax", "DAX"),
        ("ycsb --db db --frobnicate", "--frobnicate"),
        ("ycsb run --db db", "holds no Tercet database"),
        ("ycsb run", "--db"),
    ] {
        let message = place.refusal(arguments);
        assert!(message.contains(cause) && place.is_empty(), "{arguments}: {message}");
    }
}
