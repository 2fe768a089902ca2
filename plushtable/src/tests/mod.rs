//! Tests of what is Plush's own. Most weaken the hash, to force collisions or to send all keys to
//! one shard, where few records make a deep table.

mod collisions;
mod depth;
mod faults;
mod races;
mod ranges;
mod space;

use std::ops::Bound;

use tercet_access::conformance::{Setup, Subject};
use tercet_access::{Direction, Scan, Shape};
use tercet_bufmgr::Result;

use crate::{Partitioning, PlushTable};

/// The records that fill a shard's top entry.
const TOP_ENTRY: u64 = (crate::bucket::USUAL_RECORDS * crate::directory::FULL_PAGES) as u64;

/// A hash that sends all keys to the first shard.
const ONE_SHARD: u64 = u64::MAX >> crate::shard::SHARD_BITS;

/// A machine on which a test waits for the table and not for the pools.
const ROOMY: Setup = Setup { dram: 64 << 20, ..Setup::NO_PMEM };

const EVERYTHING: Scan<'static> = Scan {
    lower: Bound::Unbounded,
    upper: Bound::Unbounded,
    direction: Direction::Forward,
    limit: 1000,
    bulk: false,
};

/// Hash partitioning, by only the bits of `MASK`.
fn hashed<const MASK: u64>() -> Subject<PlushTable> {
    fn weaken<const MASK: u64>(table: Result<PlushTable>) -> Result<PlushTable> {
        table.map(|mut table| {
            table.placement.hasher = table.placement.hasher.weakened(MASK);
            table
        })
    }
    Subject::new(
        |manager, step| weaken::<MASK>(PlushTable::create(manager, step, Partitioning::Hash, 1)),
        |manager, root| weaken::<MASK>(PlushTable::open(manager, root)),
    )
}

fn ranged() -> Subject<PlushTable> {
    Subject::new(
        |manager, step| PlushTable::create(manager, step, Partitioning::Range, 1),
        PlushTable::open,
    )
    .eight_byte_keys()
}

fn short_key(number: u64) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

fn long_key(number: u64) -> Vec<u8> {
    format!("a long key, number {number}").into_bytes()
}

/// A long key for every fourth number.
fn mixed_key(number: u64) -> Vec<u8> {
    if number.is_multiple_of(4) { long_key(number) } else { short_key(number) }
}

fn figure(shape: &Shape, name: &str) -> u64 {
    shape.figures.iter().find(|(known, _)| *known == name).unwrap().1
}

fn levels(shape: &Shape) -> usize {
    shape.records_per_level.len()
}
