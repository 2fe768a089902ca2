//! What the tests share: small loaded stores, and direct access to their rows.

use crate::memory::Access;
use crate::schema::Row;
use crate::typed::{Fallible, ReadRows, transact};
use crate::{Control, MemoryStore, Scale, Workers, load};

pub fn seed() -> u64 {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    seed
}

pub fn workers(threads: u32) -> Workers {
    Workers::new(threads).unwrap().seeded(seed())
}

/// 2,000 items; in a district 60 customers and orders, 42 of them delivered.
pub fn small_scale(warehouses: u32) -> Scale {
    Scale::new(warehouses).unwrap().reduced(50).unwrap()
}

pub fn small_store(warehouses: u32) -> MemoryStore {
    let store = MemoryStore::default();
    load(&store, small_scale(warehouses), workers(1), &Control::default()).unwrap();
    store
}

/// Commits `work`.
pub fn with<T>(
    store: &MemoryStore,
    mut work: impl FnMut(&mut Access<'_>) -> Fallible<T, Access<'static>>,
) -> T {
    transact(store, &mut 0, |access| work(access).map(Some)).unwrap().unwrap()
}

pub fn row<R: Row>(store: &MemoryStore, key: R::Key) -> R {
    with(store, |access| access.row(key))
}

/// All rows of a table, in the order of their keys.
pub fn rows<R: Row>(store: &MemoryStore) -> Vec<(R::Key, R)> {
    let mut rows = Vec::new();
    with(store, |access| {
        access.all(|key, row| {
            rows.push((key, row));
            Ok(())
        })
    });
    rows
}
