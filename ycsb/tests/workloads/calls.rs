//! Which calls a workload makes, and what they leave in the store.

use std::collections::BTreeSet;

use tercet_ycsb::{MemoryStore, Operation, Part, ReturnCode};

use crate::spy::{Call, Spy};
use crate::{assert_share, count, load, returned, run, workload};

fn keys(store: &MemoryStore) -> BTreeSet<Vec<u8>> {
    store.rows().into_keys().collect()
}

fn keys_of(records: std::ops::Range<u64>) -> BTreeSet<Vec<u8>> {
    let workload = workload("");
    records.map(|record| workload.key(record)).collect()
}

/// The calls of a run, after a load.
fn calls(words: &str) -> Vec<Call> {
    let spy = Spy::new();
    load(words, &spy.inner);
    assert_eq!(run(words, &spy).failed(), 0);
    spy.take_log().into_iter().map(|(call, _)| call).collect()
}

#[test]
fn the_core_workloads_run_verified_in_their_proportions() {
    let blocks = ["READ", "UPDATE", "INSERT", "SCAN", "READ-MODIFY-WRITE"];
    let shares = [
        ("a", [0.5, 0.5, 0.0, 0.0, 0.0]),
        ("b", [0.95, 0.05, 0.0, 0.0, 0.0]),
        ("c readallfields=false", [1.0, 0.0, 0.0, 0.0, 0.0]),
        ("d", [0.95, 0.0, 0.05, 0.0, 0.0]),
        ("e", [0.0, 0.0, 0.05, 0.95, 0.0]),
        ("f", [1.0, 0.5, 0.0, 0.0, 0.5]),
    ];
    for (letter, shares) in shares {
        for (threads, batch) in [(1, 1), (16, 1), (3, 7)] {
            let words =
                format!("{letter} dataintegrity=true threadcount={threads} batchsize={batch}");
            let store = MemoryStore::default();
            assert_eq!(load(&words, &store).operations(), 1000);
            let report = run(&words, &store);
            assert_eq!((report.operations(), report.failed()), (5003, 0));
            for (block, share) in blocks.into_iter().zip(shares) {
                assert_share(count(&report, block), 5003, share);
            }
            assert_eq!(
                returned(&report, Operation::Verify, ReturnCode::Ok),
                count(&report, "READ")
            );
            assert_eq!(count(&report, "SCAN-LATENCY-PER-RECORD"), count(&report, "SCAN"));
            assert_eq!(count(&report, "CLEANUP"), threads);
            assert_eq!(keys(&store), keys_of(0..1000 + count(&report, "INSERT")));
        }
    }
}

#[test]
fn a_load_inserts_its_range_and_a_run_keeps_to_it() {
    for distribution in ["uniform", "zipfian", "latest", "hotspot", "exponential", "sequential"] {
        for records in [1, 2, 3, 130] {
            let words = format!(
                "d insertstart=200 insertcount={records} threadcount=5 operationcount=500 \
                 requestdistribution={distribution}"
            );
            let store = MemoryStore::default();
            load(&words, &store);
            assert_eq!(keys(&store), keys_of(200..200 + records));
            assert_eq!(run(&words, &store).failed(), 0);
        }
    }
    let store = MemoryStore::default();
    load("insertstart=200", &store);
    assert_eq!(keys(&store), keys_of(200..1200));
}

#[test]
fn a_run_of_inserts_alone_leaves_no_gaps() {
    let store = MemoryStore::default();
    run("c readproportion=0 insertproportion=1 threadcount=7 batchsize=10", &store);
    assert_eq!(keys(&store), keys_of(1000..6003));
}

#[test]
fn one_field_is_read_as_a_range_and_updated_by_a_patch() {
    let seen = calls("a fieldcount=2 fieldlength=30 readallfields=false");
    let reads = [0, 30].map(|offset| Call::Read(Part::Range { offset, len: 30 }));
    let patches = [0, 30].map(|offset| Call::Patch { offset, len: 30 });
    for expected in reads.into_iter().chain(patches) {
        assert_share(seen.iter().filter(|call| **call == expected).count() as u64, 5003, 0.25);
    }
}

#[test]
fn a_whole_update_is_a_blind_put_unless_records_get_deleted() {
    let only = |words, expected| calls(words).iter().all(|call| *call == expected);
    assert!(only("readproportion=0 writeallfields=true", Call::Put { len: 1000 }));
    assert!(only(
        "readproportion=0 fieldcount=1 fieldlength=8 keyformat=u64",
        Call::Put { len: 8 }
    ));
    let seen = calls("readproportion=0 writeallfields=true deleteproportion=0.05");
    assert!(
        seen.iter().all(|call| matches!(call, Call::Delete | Call::Patch { offset: 0, len: 1000 }))
    );
}

#[test]
fn batches_are_full_but_for_the_last() {
    let sizes = [1000, 1000, 1000, 1000, 1000, 3];
    assert_eq!(calls("c batchsize=1000"), sizes.map(Call::ReadMany));
    assert_eq!(calls("readproportion=0 fieldcount=1 batchsize=1000"), sizes.map(Call::PutMany));
}

#[test]
fn verifiable_contents_are_those_of_ycsb() {
    let store = MemoryStore::default();
    load("dataintegrity=true insertorder=ordered fieldlength=40 fieldcount=2", &store);
    let record = &store.rows()[&b"user1"[..]];
    assert_eq!(record[..53], *b"user1:field0:-1268391216:957204686:-1707user1:field1:");
    assert_eq!(record.len(), 80);
}

#[test]
fn random_contents_are_in_range_and_do_not_repeat() {
    let store = MemoryStore::default();
    load("recordcount=20 fieldcount=3 fieldlength=1001", &store);
    let bytes = store.rows().into_values().collect::<Vec<_>>().concat();
    assert_eq!(bytes.len(), 20 * 3003);
    assert!(bytes.iter().all(|byte| (32..=127).contains(byte)));
    assert_eq!(bytes.windows(16).collect::<BTreeSet<_>>().len(), bytes.len() - 15);
}

/// The fields of a record whose lengths vary.
fn fields(mut record: &[u8]) -> Vec<&[u8]> {
    let mut fields = Vec::new();
    while let Some((prefix, rest)) = record.split_first_chunk() {
        let (field, rest) = rest.split_at(u32::from_le_bytes(*prefix) as usize);
        fields.push(field);
        record = rest;
    }
    assert!(record.is_empty());
    fields
}

#[test]
fn an_update_of_a_varying_field_keeps_the_others() {
    let words = "readproportion=0 fieldlengthdistribution=uniform minfieldlength=20 \
                 requestdistribution=sequential operationcount=1000 threadcount=3";
    let store = MemoryStore::default();
    load(words, &store);
    let before = store.rows();
    assert_eq!(run(words, &store).failed(), 0);
    for (key, record) in store.rows() {
        let (old, new) = (fields(&before[&key]), fields(&record));
        assert_eq!((old.len(), new.len()), (10, 10));
        assert_eq!(old.iter().zip(new).filter(|(old, new)| *old != new).count(), 1);
    }
}

#[test]
fn field_lengths_follow_their_distribution() {
    let share_of = |words: &str, len, share| {
        let store = MemoryStore::default();
        load(words, &store);
        let rows = store.rows();
        let all = rows.values().flat_map(|record| fields(record));
        assert_share(all.filter(|field| field.len() == len).count() as u64, 10_000, share);
    };
    share_of("fieldlengthdistribution=uniform minfieldlength=7 fieldlength=10", 10, 0.25);
    share_of("fieldlengthdistribution=zipfian minfieldlength=7 fieldlength=8", 7, 0.665);

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{FEFF}BlockSize\t16\r\n0\t1\r\n1\t0\r\n2\t3\r\n\r\n").unwrap();
    let words =
        format!("fieldlengthdistribution=histogram fieldlengthhistogram={}", file.path().display());
    share_of(&words, 16, 0.25);
    share_of(&words, 48, 0.75);
}

#[test]
fn scan_lengths_cover_their_range() {
    for (distribution, share) in [("uniform", 0.5), ("zipfian", 0.665)] {
        let seen = calls(&format!(
            "e insertproportion=0 minscanlength=4 maxscanlength=5 scanlengthdistribution={distribution}"
        ));
        let of = |limit| seen.iter().filter(|call| **call == Call::Scan { limit }).count() as u64;
        assert_share(of(4), 5003, share);
        assert_eq!(of(4) + of(5), 5003);
    }
}

#[test]
fn a_seed_repeats_a_run() {
    let trace = |seed| {
        let (spy, words) = (Spy::new(), format!("d updateproportion=0.5 seed={seed}"));
        load(&words, &spy);
        run(&words, &spy);
        (spy.take_log(), spy.inner.rows())
    };
    assert!(trace(1) == trace(1));
    assert!(trace(1).0 != trace(2).0);
}

#[test]
fn sampling_times_a_share_of_the_same_calls_and_counts_them_all() {
    assert!(calls("a seed=1 measurement.sampling=16") == calls("a seed=1"));

    let store = MemoryStore::default();
    load("", &store);
    for batch in [1, 16] {
        let words = format!("c operationcount=64000 measurement.sampling=16 batchsize={batch}");
        let report = run(&words, &store);
        assert_eq!(returned(&report, Operation::Read, ReturnCode::Ok), 64_000);
        assert_share(count(&report, "READ") / batch, 64_000 / batch, 1.0 / 16.0);
    }

    let failing = run("c measurement.sampling=16", &MemoryStore::default());
    assert_eq!(failing.failed(), 5003);
    assert_eq!(returned(&failing, Operation::Read, ReturnCode::NotFound), 5003);
    assert_share(count(&failing, "READ-FAILED"), 5003, 1.0 / 16.0);
}
