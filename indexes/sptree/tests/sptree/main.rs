//! SPTree's tests: the suite that every index passes, and what is its own.

#![allow(clippy::unwrap_used)]

mod damage;
mod shape;
mod tiers;

use tercet_access::Shape;
use tercet_access::conformance::Subject;
use tercet_sptree::SpTree;

fn subject() -> Subject<SpTree> {
    Subject::new(|manager, step| SpTree::create(manager, step, 7), SpTree::open)
}

fn figure(shape: &Shape, name: &str) -> u64 {
    shape.figures.iter().find(|figure| figure.0 == name).unwrap().1
}

/// A key of eight bytes for each number, in no order.
fn scattered(number: u64) -> [u8; 8] {
    fastrand::Rng::with_seed(number).u64(..).to_be_bytes()
}

/// Keys in order of which a page holds only a few, as neighbours differ only at the end.
fn long_key(number: u64) -> Vec<u8> {
    [&(number / 8).to_be_bytes()[..], &[b'-'; 2000], &number.to_be_bytes()].concat()
}

mod conformance {
    tercet_access::conformance_suite!(super::subject().deep(200_000, 3));
}
