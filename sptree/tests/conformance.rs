//! The suite that every index passes.

use tercet_access::conformance::Subject;
use tercet_sptree::SpTree;

tercet_access::conformance_suite!(
    Subject::new(|manager, step| SpTree::create(manager, step, 7), SpTree::open).deep(200_000, 3)
);
