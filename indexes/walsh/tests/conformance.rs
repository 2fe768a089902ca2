//! The suite that every index passes.

use tercet_access::conformance::Subject;
use tercet_walsh::WalshTable;

tercet_access::conformance_suite!(
    Subject::new(|manager, step| WalshTable::create(manager, step, 0x5eed), WalshTable::open)
        .deep(200_000, 3)
);
