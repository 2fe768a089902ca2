//! The suite that every index passes, under both kinds of hashing.

use tercet_access::conformance::Subject;
use tercet_dash::{DashTable, Hashing};

const SEED: u64 = 0x5eed;

mod extendible {
    use super::*;

    tercet_access::conformance_suite!(Subject::new(
        |manager, step| DashTable::create(manager, step, Hashing::Extendible, SEED),
        DashTable::open
    ));
}

mod linear {
    use super::*;

    tercet_access::conformance_suite!(Subject::new(
        |manager, step| DashTable::create(manager, step, Hashing::Linear, SEED),
        DashTable::open
    ));
}
