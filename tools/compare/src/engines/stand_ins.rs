//! What the peers' adapters share: stand-ins for calls that a peer lacks, and the tables' names.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, ensure};
use tercet_tpcc::Table;
use tercet_ycsb::{Client, Part};

use super::Setup;
use crate::data::DataSet;

/// YCSB's one table, or TPC-C's in the order of [`Table::position`].
pub fn table_names(setup: &Setup) -> Vec<&'static str> {
    match setup.data.set {
        DataSet::Tpcc => Table::ALL.iter().map(|table| table.name()).collect(),
        _ => vec!["usertable"],
    }
}

/// [`Client::patch`], for an engine that writes only whole values.
pub fn patch(
    client: &mut impl Client<Error = anyhow::Error>,
    key: &[u8],
    offset: usize,
    bytes: &[u8],
) -> Result<bool> {
    let mut fits = true;
    let found = client.modify(key, |value| match value.get_mut(offset..offset + bytes.len()) {
        Some(part) => part.copy_from_slice(bytes),
        None => fits = false,
    })?;
    ensure!(fits, "a patch reaches past the end of its value");
    Ok(found)
}

/// Makes a get and a put into [`Client::modify`], for less than an engine's transactions cost. It is
/// atomic against other modifications only, as no row here also puts or deletes the same records.
pub struct KeyLocks {
    hasher: RandomState,
    stripes: Box<[Mutex<Vec<u8>>]>,
}

impl KeyLocks {
    pub fn new() -> Self {
        Self { hasher: RandomState::new(), stripes: (0..256).map(|_| Mutex::default()).collect() }
    }

    pub fn modify<C: Client>(
        &self,
        client: &mut C,
        key: &[u8],
        mut change: impl FnMut(&mut Vec<u8>),
    ) -> Result<bool, C::Error> {
        let stripe = &self.stripes[self.hasher.hash_one(key) as usize % self.stripes.len()];
        let mut value = stripe.lock().unwrap_or_else(PoisonError::into_inner);
        let found = client.read(key, Part::Whole, |old| old.clone_into(&mut value))?;
        if found {
            change(&mut value);
            client.put(key, &value)?;
        }
        Ok(found)
    }
}

/// Counts commits, so that a reader can tell that its view is still the latest.
#[derive(Default)]
pub struct Commits(AtomicU64);

impl Commits {
    /// To be called between a commit and its return to the driver.
    pub fn note(&self) {
        self.0.fetch_add(1, Release);
    }

    #[inline]
    pub fn count(&self) -> u64 {
        self.0.load(Acquire)
    }
}

/// A read transaction or an iterator, which is kept for as long as nothing is committed. That spares
/// an engine the cost of opening one for each call, and no read is stale.
pub struct Reused<V>(Option<(u64, V)>);

impl<V> Reused<V> {
    pub fn new() -> Self {
        Self(None)
    }

    /// A view that holds at least the first `commits` commits.
    #[inline]
    pub fn as_of<E>(
        &mut self,
        commits: u64,
        open: impl FnOnce() -> Result<V, E>,
    ) -> Result<&mut V, E> {
        if self.0.as_ref().is_some_and(|(seen, _)| *seen != commits) {
            self.close();
        }
        match &mut self.0 {
            Some((_, view)) => Ok(view),
            none => Ok(&mut none.insert((commits, open()?)).1),
        }
    }

    /// Lets the engine reuse the space that the view holds on to.
    pub fn close(&mut self) {
        self.0 = None;
    }
}
