//! Which records the request distributions draw, and how often.

use crate::spy::Spy;
use crate::{assert_share, run};

const RECORDS: usize = 100_000;
const DRAWS: u64 = 200_000;

/// How often each record is read.
fn reads(words: &str) -> Vec<u64> {
    let spy = Spy::new();
    let table = format!("recordcount={RECORDS} keyformat=u64 insertorder=ordered");
    run(&format!("updateproportion=0 operationcount={DRAWS} {table} {words}"), &spy);
    let mut counts = vec![0; RECORDS];
    for (_, key) in spy.take_log() {
        counts[u64::from_be_bytes(key.try_into().unwrap()) as usize] += 1;
    }
    counts
}

fn zipf_share(ranks: usize, theta: f64) -> f64 {
    let mass = |n| (1..=n).map(|rank| (rank as f64).powf(-theta)).sum::<f64>();
    mass(ranks) / mass(RECORDS)
}

#[test]
fn zipfian_has_the_hot_records_of_ycsb() {
    let counts = reads("requestdistribution=zipfian");
    for (record, share) in [(42_439, 0.0378), (91_481, 0.0190), (44_356, 0.0153)] {
        assert_share(counts[record], DRAWS, share);
    }
}

#[test]
fn latest_favours_the_newest_records() {
    let counts = reads("requestdistribution=latest");
    for (record, share) in [(99_999, 0.0783), (99_998, 0.0394), (99_997, 0.0313), (0, 0.0)] {
        assert_share(counts[record], DRAWS, share);
    }
    let counts = reads("requestdistribution=latest zipfianconstant=1.2");
    assert_share(counts[RECORDS - 100..].iter().sum(), DRAWS, zipf_share(100, 1.2));
}

#[test]
fn zipfianconstant_gives_an_exact_zipf_scattered() {
    let counts = reads("zipfianconstant=0.99");
    let mut records: Vec<_> = (0..RECORDS).collect();
    records.sort_by_key(|record| std::cmp::Reverse(counts[*record]));
    for ranks in [1, 3, 100] {
        let hits = records[..ranks].iter().map(|record| counts[*record]).sum();
        assert_share(hits, DRAWS, zipf_share(ranks, 0.99));
    }
    assert_share(
        records[..100].iter().filter(|record| **record < RECORDS / 2).count() as u64,
        100,
        0.5,
    );
}

#[test]
fn the_plain_distributions_put_their_share_where_they_say() {
    let cases = [
        ("uniform", 0..30_000, 0.3),
        ("hotspot", 0..20_000, 0.8),
        ("hotspot hotspotdatafraction=0", 0..20_000, 0.2),
        ("exponential exponential.frac=0.1", 90_000..100_000, 0.95),
    ];
    for (words, records, share) in cases {
        assert_share(
            reads(&format!("requestdistribution={words}"))[records].iter().sum(),
            DRAWS,
            share,
        );
    }
    assert!(reads("requestdistribution=sequential threadcount=7").iter().all(|count| *count == 2));
}
