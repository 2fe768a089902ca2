//! The suite that every index passes, under both partitionings.

use tercet_access::conformance::Subject;
use tercet_plushtable::{Partitioning, PlushTable};

const SEED: u64 = 0x5eed;

mod hash {
    use super::*;

    tercet_access::conformance_suite!(
        Subject::new(
            |manager, step| PlushTable::create(manager, step, Partitioning::Hash, SEED),
            PlushTable::open
        )
        .deep(950_000, 3)
    );
}

mod range {
    use super::*;

    tercet_access::conformance_suite!(
        Subject::new(
            |manager, step| PlushTable::create(manager, step, Partitioning::Range, SEED),
            PlushTable::open
        )
        .eight_byte_keys()
        .deep(100_000, 2)
    );
}
