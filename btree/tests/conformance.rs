//! The suite that every index passes.

use tercet_access::conformance::Subject;
use tercet_btree::BTree;

tercet_access::conformance_suite!(Subject::new(BTree::create, BTree::open).deep(400_000, 3));
