//! Tests of what is WALSH's own.

mod damage;
mod growth;
mod phases;

use tercet_access::Shape;
use tercet_access::conformance::{Setup, Subject};
use tercet_bufmgr::Result;

use crate::WalshTable;

/// A machine on which a test waits for the table and not for the pools.
const ROOMY: Setup = Setup { dram: 64 << 20, ..Setup::NO_PMEM };

const SEED: u64 = 1;

/// A table that uses only the bits of `MASK` of its hash.
fn hashed<const MASK: u64>() -> Subject<WalshTable> {
    fn weaken<const MASK: u64>(table: Result<WalshTable>) -> Result<WalshTable> {
        table.map(|mut table| {
            table.hasher = table.hasher.weakened(MASK);
            table
        })
    }
    Subject::new(
        |manager, step| weaken::<MASK>(WalshTable::create(manager, step, SEED)),
        |manager, root| weaken::<MASK>(WalshTable::open(manager, root)),
    )
}

fn plain() -> Subject<WalshTable> {
    hashed::<{ u64::MAX }>()
}

fn key(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

fn figure(shape: &Shape, name: &str) -> u64 {
    shape.figures.iter().find(|(known, _)| *known == name).unwrap().1
}
