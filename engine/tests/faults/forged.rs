//! Files whose checksums are right and whose contents are not: the fuzzers' targets, on seeded inputs.

use crate::forgery::{self, Outcome};
use crate::rig;

/// Runs `target` on random inputs, some of which must get past all checksums and be refused.
fn assert_withstands(target: fn(&[u8]) -> Outcome, inputs: usize) {
    // An empty input forges every checksum anew, and changes nothing.
    assert_eq!(target(&[]), Outcome::Accepted);
    let mut rng = rig::rng();
    let try_one = |_| {
        let len = rng.usize(1..60);
        let input = rig::bytes(&mut rng, len);
        println!("{input:?}");
        target(&input)
    };
    let outcomes: Vec<_> = (0..inputs).map(try_one).collect();
    assert!(outcomes.contains(&Outcome::Refused));
}

#[test]
fn forged_pages_never_cause_a_panic() {
    assert_withstands(forgery::pages, 150);
}

#[test]
fn forged_roots_and_map_blocks_never_cause_a_panic() {
    assert_withstands(forgery::root_and_map, 100);
}

#[test]
fn forged_log_records_never_cause_a_panic() {
    assert_withstands(forgery::log_records, 100);
}
