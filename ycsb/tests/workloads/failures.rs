//! What counts as a failure, and what becomes of one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tercet_ycsb::ReturnCode::{Error, NotFound, UnexpectedState};
use tercet_ycsb::{Capabilities, Client, Control, MemoryStore, Operation, Phase, Store};

use crate::spy::{Call, Spy};
use crate::{assert_share, count, load, returned, run, workload};

#[test]
fn missing_records_are_failures_with_latencies_apart() {
    let report = run("a scanproportion=1 threadcount=2", &MemoryStore::default());
    assert_eq!((report.failed(), count(&report, "READ")), (5003, 0));
    assert_eq!(count(&report, "READ-FAILED"), returned(&report, Operation::Read, NotFound));
    assert!(report.first_failure().unwrap().contains("no such record"));
    assert_eq!(report.first_error(), None);

    let report = run("c reportlatencyforeacherror=true", &MemoryStore::default());
    assert_eq!(count(&report, "READ-NOT_FOUND"), 5003);
}

#[test]
fn intended_misses_and_deleted_records_are_no_failures() {
    for keys in [
        "",
        "insertorder=ordered batchsize=9",
        "keyformat=u64",
        "keyformat=u64 insertorder=ordered",
    ] {
        let (store, words) = (MemoryStore::default(), format!("dataintegrity=true {keys}"));
        load(&words, &store);
        let report = run(&format!("c readproportion=3 missproportion=1 {words}"), &store);
        assert_eq!((report.failed(), count(&report, "READ")), (0, 5003));
        assert_share(returned(&report, Operation::Read, NotFound), 5003, 0.25);

        let report = run(&format!("f deleteproportion=0.1 threadcount=4 {words}"), &store);
        assert_eq!(report.failed(), 0);
        assert!(returned(&report, Operation::Read, NotFound) > 0 && store.rows().len() < 1000);
    }
}

#[test]
fn wrong_data_is_a_failure() {
    let words = "c dataintegrity=true requestdistribution=sequential operationcount=1000";
    let (store, workload) = (MemoryStore::default(), workload(words));
    load(words, &store);
    (&store).patch(&workload.key(5), 999, b"x").unwrap();
    (&store).put(&workload.key(6), b"").unwrap();
    (&store).put(&[workload.key(7), b"-".to_vec()].concat(), b"").unwrap();
    let report = run(words, &store);
    assert_eq!(report.failed(), 2);
    assert_eq!(
        [UnexpectedState, Error].map(|code| returned(&report, Operation::Verify, code)),
        [1, 1]
    );
    assert_eq!(run(&format!("{words} readproportion=0 missproportion=1"), &store).failed(), 1);

    let before = store.rows();
    let report = run("readproportion=0 fieldlengthdistribution=uniform", &store);
    assert_eq!(returned(&report, Operation::Update, UnexpectedState), 5003);
    assert!(store.rows() == before);
}

#[test]
fn store_errors_are_counted_and_the_first_is_kept() {
    let errors = AtomicU64::new(0);
    let spy = Spy::with(|call| match call {
        Call::Patch { .. } => Err(format!("disk\nfull {}", errors.fetch_add(1, Relaxed))),
        _ => Ok(()),
    });
    load("f", &spy);
    let report = run("f", &spy);
    assert_eq!((report.operations(), report.failed()), (5003, errors.load(Relaxed)));
    assert_eq!(returned(&report, Operation::Update, Error), report.failed());
    assert_eq!(report.first_error(), Some(r"disk\nfull 0"));
}

#[test]
fn a_failed_load_stops_retries_or_goes_on_as_told() {
    let outcome = |words: &str| {
        let calls = AtomicU64::new(0);
        let spy = Spy::with(|_| match calls.fetch_add(1, Relaxed) {
            10 | 11 => Err("busy".into()),
            _ => Ok(()),
        });
        let report = load(&format!("core_workload_insertion_retry_interval=0 {words}"), &spy);
        (report.operations(), report.failed(), spy.inner.rows().len())
    };
    assert_eq!(outcome(""), (11, 1, 10));
    assert_eq!(outcome("core_workload_insertion_retry_limit=1"), (11, 1, 10));
    assert_eq!(outcome("core_workload_insertion_retry_limit=2"), (1000, 0, 1000));
    assert_eq!(outcome("core_workload_insertion_retry_limit=2 batchsize=30"), (1000, 0, 1000));
    assert_eq!(outcome("core_workload_insertion_keep_going_on_error=true"), (1000, 2, 998));
}

#[test]
fn reads_follow_inserts_and_never_overtake_them() {
    for distribution in ["latest", "zipfian", "exponential", "latest zipfianconstant=2"] {
        let spy = Spy::with(|call| {
            if let Call::Put { .. } = call {
                std::thread::yield_now();
            }
            Ok(())
        });
        let words = format!(
            "d recordcount=100 insertproportion=0.3 threadcount=8 keyformat=u64 insertorder=ordered \
             requestdistribution={distribution}"
        );
        load(&words, &spy.inner);
        assert_eq!(run(&words, &spy).failed(), 0);
        let last_loaded = workload(&words).key(99);
        assert!(
            spy.take_log()
                .iter()
                .any(|(call, key)| matches!(call, Call::Read(_)) && *key > last_loaded)
        );
    }
}

#[test]
fn a_refused_client_ends_the_phase_before_any_operation() {
    struct ThreeClients(MemoryStore, AtomicU64);
    impl Store for ThreeClients {
        type Error = String;

        fn capabilities(&self) -> Capabilities {
            Capabilities::new("three clients")
        }

        fn client(&self) -> Result<impl Client<Error = String>, String> {
            if self.1.fetch_add(1, Relaxed) < 3 { Ok(&self.0) } else { Err("too many".into()) }
        }
    }
    let store = ThreeClients(MemoryStore::default(), AtomicU64::new(0));
    let error =
        workload("threadcount=5").execute(Phase::Load, &store, &Control::new()).unwrap_err();
    assert!(error.to_string().ends_with("too many"));
    assert!(store.0.rows().is_empty());
}

#[test]
#[should_panic(expected = "the store broke")]
fn a_panic_in_one_thread_ends_an_endless_run() {
    let calls = AtomicU64::new(0);
    let spy = Spy::with(|_| {
        assert!(calls.fetch_add(1, Relaxed) != 100, "the store broke");
        Ok(())
    });
    run("operationcount=0 threadcount=4", &spy);
}
