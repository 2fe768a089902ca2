//! Progress, status, stopping and pacing.

use std::sync::mpsc;

use tercet_ycsb::{Control, MemoryStore, Phase};

use crate::spy::Spy;
use crate::{count, load, run, workload};

#[test]
fn progress_moves_during_a_phase_and_a_stop_loses_no_batch() {
    let (control, store) = (Control::new(), MemoryStore::default());
    let workload = workload("recordcount=1000000000 fieldlength=1 threadcount=3 batchsize=7");
    let report = std::thread::scope(|scope| {
        scope.spawn(|| {
            while control.progress().done < 1000 {
                std::thread::yield_now();
            }
            control.stop();
        });
        workload.execute(Phase::Load, &store, &control).unwrap()
    });
    assert!(report.interrupted());
    assert_eq!(store.rows().len() as u64, report.operations());
    let progress = control.progress();
    assert_eq!((progress.done, progress.total), (report.operations(), Some(1_000_000_000)));
    assert_eq!(workload.execute(Phase::Run, &store, &control).unwrap().operations(), 0);
}

#[test]
fn a_stop_ends_the_wait_for_a_retry() {
    let control = Control::new();
    let spy = Spy::with(|_| {
        control.stop();
        Err("full".into())
    });
    let words = "core_workload_insertion_retry_limit=5 core_workload_insertion_retry_interval=1e9";
    let report = workload(words).execute(Phase::Load, &spy, &control).unwrap();
    assert_eq!((report.failed(), count(&report, "INSERT-FAILED")), (1, 1));
}

#[test]
fn the_time_limit_ends_an_endless_or_a_waiting_run() {
    let store = MemoryStore::default();
    assert!(!run("operationcount=0 maxexecutiontime=0.02 threadcount=2", &store).interrupted());
    for spin in [false, true] {
        let words = format!("target=1e-9 maxexecutiontime=0.02 spin.sleep={spin}");
        assert_eq!(run(&words, &store).operations(), 0);
    }
}

#[test]
fn status_lines_together_cover_every_operation() {
    let (lines, received) = mpsc::channel();
    let control = Control::new().on_status(move |status| {
        let inserts = status.measurements().find(|block| block.name() == "INSERT");
        lines
            .send((status.to_string(), inserts.map_or(0, |block| block.latency().count())))
            .unwrap();
    });
    let store = MemoryStore::default();
    workload("").execute(Phase::Load, &store, &control).unwrap();
    assert_eq!(received.try_iter().count(), 0);

    let words = "status=true status.interval=0.01 label=mine target=20000 threadcount=2";
    let report = workload(words).execute(Phase::Load, &store, &control).unwrap();
    let (lines, counts): (Vec<String>, Vec<u64>) = received.try_iter().unzip();
    assert_eq!((counts.iter().sum::<u64>(), count(&report, "INSERT")), (1000, 1000));
    let last = lines.last().unwrap();
    assert!(last.starts_with("mine ") && last.contains(" sec: 1000 operations; "), "{last}");
}

#[test]
fn intended_latencies_replace_or_join_the_others() {
    let blocks = |interval| {
        let report =
            load(&format!("target=1e9 measurement.interval={interval}"), &MemoryStore::default());
        [count(&report, "INSERT"), count(&report, "Intended-INSERT")]
    };
    assert_eq!(["op", "intended", "both"].map(blocks), [[1000, 0], [1000, 0], [1000, 1000]]);
}
