//! `tercet sweep`, at tiny sizes. What the designs do is seen in their counters, not in their speed.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Command;

use crate::rig::Place;

const SMALL: &str = "--dram 4M --pmem 24M --seconds 0.05 --warm-up 0.05";

struct Row(HashMap<String, String>);

impl Row {
    fn text(&self, column: &str) -> &str {
        &self.0[column]
    }

    fn number(&self, column: &str) -> f64 {
        self.0[column].parse().unwrap()
    }

    fn each(&self, counter: &str) -> f64 {
        self.number(counter) / self.number("operations")
    }
}

/// A figure's CSV, and its SVG.
fn figure(place: &Place, name: &str) -> (Vec<Row>, String) {
    let read = |kind| fs::read_to_string(place.0.path().join(format!("sweep/{name}.{kind}")));
    let csv = read("csv").unwrap();
    let mut lines = csv.lines().map(|line| line.split(',').map(str::to_owned).collect::<Vec<_>>());
    let names = lines.next().unwrap();
    let rows = lines.inspect(|cells| assert_eq!(cells.len(), names.len()));
    let rows = rows.map(|cells| Row(names.iter().cloned().zip(cells).collect())).collect();
    (rows, read("svg").unwrap())
}

fn assert_only_results_are_left(place: &Place) {
    let names = place.0.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.collect::<Vec<_>>(), ["sweep"]);
}

#[test]
fn each_architecture_reads_from_its_own_tiers() {
    let place = Place::new();
    let output = place.succeed(&format!("sweep ycsb {SMALL} --sizes 30M,1M,12M"), b"");
    let (rows, svg) = figure(&place, "ycsb");
    let [small @ .., three, whole, in_place, no_pmem, three_past, whole_past, _] = &rows[..] else {
        panic!("{output}");
    };
    assert_eq!((small.len(), small[0].each("pmem_lines_loaded")), (4, 0.0));
    assert!((three.number("page_bytes") / f64::from(12 << 20) - 1.0).abs() < 0.1);
    assert!(three.each("pmem_lines_loaded") > 0.0 && three.each("ssd_pages_read") == 0.0);
    assert!(whole.each("pmem_lines_loaded") > 5.0 * three.each("pmem_lines_loaded"));
    assert!(in_place.number("dram_bytes") < three.number("dram_bytes"));
    assert!(no_pmem.each("pmem_hits") == 0.0 && no_pmem.each("ssd_pages_read") > 0.0);
    assert!(three_past.each("ssd_pages_read") > 0.0 && whole_past.each("ssd_pages_read") > 0.0);

    assert_eq!([three.text("pmem_mode"), three.text("pmem_latency_ns")], ["emulated", "300"]);
    assert_eq!([no_pmem.text("pmem_mode"), no_pmem.text("pmem_latency_ns")], ["none", "0"]);
    let emulation = "PMem is emulated, with a read latency of 300 ns";
    let labels = [emulation, "DRAM is full", "PMem is full", "approximated"];
    for text in labels.into_iter().chain(rows.iter().map(|row| row.text("design"))) {
        assert!(svg.contains(text), "{text}");
    }
    assert!(output.contains(emulation));
    assert_only_results_are_left(&place);
}

#[test]
fn the_techniques_are_added_one_by_one() {
    let place = Place::new();
    place.succeed(&format!("sweep techniques {SMALL} --pmem-latency 1us --pmem-path pmem"), b"");
    let (rows, svg) = figure(&place, "techniques");
    let used = |row: &Row| {
        let lines_for_each_page = row.number("pmem_lines_loaded") / row.number("pmem_hits");
        let counted = |counter| row.number(counter) > 0.0;
        [lines_for_each_page < 200.0, counted("mini_pages_created"), counted("swizzled_hits")]
    };
    let steps = [0, 1, 2, 3, 3].map(|count| [0, 1, 2].map(|technique| technique < count));
    assert_eq!(rows.iter().map(used).collect::<Vec<_>>(), steps);
    assert!(rows.iter().all(|row| row.number("ssd_pages_read") == 0.0));
    assert!(svg.contains("latency of 1000 ns") && svg.contains("1.0×"));
    assert_only_results_are_left(&place);
}

#[test]
fn tpcc_starts_each_architecture_on_about_the_same_data() {
    let place = Place::new();
    place.succeed(&format!("sweep tpcc {SMALL} --sizes 2M --no-swizzling"), b"");
    let (rows, svg) = figure(&place, "tpcc");
    assert_eq!(rows.len(), 4);
    for row in &rows {
        assert!(row.number("page_bytes") < 1.2 * rows[0].number("page_bytes"));
        assert!(row.number("log_bytes") > 0.0 && row.number("swizzled_hits") == 0.0);
    }
    assert!(svg.contains("buffered commits") && svg.contains("no swizzling"));
}

#[test]
fn ctrl_c_keeps_what_was_measured_and_removes_the_databases() {
    let place = Place::new();
    let arguments = "sweep ycsb --dram 4M --seconds 0.3 --warm-up 0.05 --pmem-path pmem";
    let mut child = place.command(arguments).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("three tiers")));
    let signal = format!("kill -INT {}", child.id());
    assert!(Command::new("sh").args(["-c", &signal]).status().unwrap().success());
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert_eq!(figure(&place, "ycsb").0.len(), 1 + lines.count());
    assert_only_results_are_left(&place);
}

#[test]
fn what_cannot_be_swept_is_refused_before_anything_is_measured() {
    let place = Place::new();
    let precious = place.0.path().join("precious");
    fs::write(&precious, "data").unwrap();
    for (arguments, cause) in [
        ("histogram", "techniques"),
        ("--dram 1M", "at least 2 MiB"),
        ("--dram 4M --pmem 0", "--pmem"),
        ("--dram 4M --pmem 4M", "more than DRAM"),
        ("--dram 4M --pmem-latency 1s", "limit"),
        ("--dram 4M --pmem-mode volatile --pmem-latency 1us", "emulated"),
        ("--dram 4M --pmem-path precious", "exists"),
        ("--dram 4M --out precious", "--out"),
        ("--dram 4M --db precious", "--db"),
        ("--dram 4M --sizes 1G", "fits in PMem"),
        ("--sizes 8M,0", "1M to 1T"),
        ("--seconds 0", "positive"),
    ] {
        let message = place.refusal(&format!("sweep {arguments}"));
        assert!(message.contains(cause), "{arguments}: {message}");
    }
    assert_eq!(fs::read_to_string(&precious).unwrap(), "data");
    fs::remove_file(precious).unwrap();
    assert!(place.is_empty());
}
