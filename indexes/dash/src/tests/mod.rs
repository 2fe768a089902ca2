//! Tests of what is Dash's own. Many weaken the hash, so that few records make long chains, a deep
//! directory, or segments that split and merge all the time.

mod collisions;
mod deadlocks;
mod faults;
mod growth;
mod races;

use std::ops::Bound;

use tercet_access::conformance::{Setup, Subject};
use tercet_access::{Direction, Scan, Shape};
use tercet_bufmgr::Result;

use crate::{DashTable, Hashing};

const STRONG: u64 = u64::MAX;

/// A hash with four homes, whose segments are full with 168 records.
const FEW_HOMES: u64 = 0xffff_ffff_c000_007f;

/// A hash whose places share their first 18 bits.
const NARROW: u64 = u64::MAX >> 18;

/// A machine on which a test waits for the table and not for the pools.
const ROOMY: Setup = Setup { dram: 64 << 20, ..Setup::NO_PMEM };

const EVERYTHING: Scan<'static> = Scan {
    lower: Bound::Unbounded,
    upper: Bound::Unbounded,
    direction: Direction::Forward,
    limit: 1000,
    bulk: false,
};

/// A table of each kind, which hashes by only the bits of `MASK`.
fn both<const MASK: u64>() -> [Subject<DashTable>; 2] {
    [extendible::<MASK>(), linear::<MASK>()]
}

fn extendible<const MASK: u64>() -> Subject<DashTable> {
    Subject::new(
        |manager, step| weaken(DashTable::create(manager, step, Hashing::Extendible, 1), MASK),
        |manager, root| weaken(DashTable::open(manager, root), MASK),
    )
}

fn linear<const MASK: u64>() -> Subject<DashTable> {
    Subject::new(
        |manager, step| weaken(DashTable::create(manager, step, Hashing::Linear, 1), MASK),
        |manager, root| weaken(DashTable::open(manager, root), MASK),
    )
}

fn weaken(table: Result<DashTable>, mask: u64) -> Result<DashTable> {
    table.map(|table| DashTable { hasher: table.hasher.weakened(mask), ..table })
}

fn short_key(number: u64) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

/// A long key for every fourth number.
fn mixed_key(number: u64) -> Vec<u8> {
    match number % 4 {
        0 => format!("a long key, number {number}").into_bytes(),
        _ => short_key(number),
    }
}

fn figure(shape: &Shape, name: &str) -> u64 {
    shape.figures.iter().find(|(known, _)| *known == name).unwrap().1
}
