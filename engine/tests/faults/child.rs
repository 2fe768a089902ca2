//! Running part of a test in a process of its own: the test binary again, with only that test.

use std::process::{Command, Stdio};

const ORDERS: &str = "TERCET_FAULTS_ORDERS";
const DONE: &str = "the child has done its work";

/// In a child, does `work` on the orders that it was [run](run) with, and ends the process at once:
/// what `work` gives back is never dropped, as after a kill. In the parent it does nothing.
pub fn serve<T>(work: impl FnOnce(&[&str]) -> T) {
    if let Ok(orders) = std::env::var(ORDERS) {
        let _left_open = work(&orders.split('\n').collect::<Vec<_>>());
        println!("{DONE}");
        std::process::exit(0);
    }
}

/// Runs the current test in a child, which must [`serve`] these orders to their end.
#[track_caller]
pub fn run(orders: &[&str]) {
    run_all([orders]);
}

/// The same for several children at once, so that their waits for the disk overlap.
#[track_caller]
pub fn run_all<'a>(all: impl IntoIterator<Item = impl AsRef<[&'a str]>>) {
    let start = |orders: String| {
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", std::thread::current().name().unwrap()])
            .args(["--nocapture", "--include-ignored"])
            .env(ORDERS, &orders)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        (orders, child.unwrap())
    };
    let children: Vec<_> =
        all.into_iter().map(|orders| start(orders.as_ref().join("\n"))).collect();
    let ended: Vec<_> = children
        .into_iter()
        .map(|(orders, child)| (orders, child.wait_with_output().unwrap()))
        .collect();
    for (orders, output) in ended {
        let [out, errors] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        print!("{out}{errors}");
        assert!(output.status.success() && out.contains(DONE), "{orders:?}: {}", output.status);
    }
}

/// Does `work` in a child, with an empty directory.
#[track_caller]
pub fn alone(work: impl FnOnce(&str)) {
    serve(|orders| work(orders[0]));
    run(&[tempfile::tempdir().unwrap().path().to_str().unwrap()]);
}
