//! The plainest store: an ordered map behind one lock. It is the model for other adapters.

use std::collections::BTreeMap;
use std::ops::Bound;

use parking_lot::RwLock;

use crate::{Capabilities, Client, Part, Store};

/// A [`Store`] in memory, for tests and examples. A reference to it is its [`Client`].
#[derive(Debug, Default)]
pub struct MemoryStore {
    rows: RwLock<BTreeMap<Vec<u8>, Vec<u8>>>,
}

impl MemoryStore {
    /// A copy of all rows.
    pub fn rows(&self) -> BTreeMap<Vec<u8>, Vec<u8>> {
        self.rows.read().clone()
    }
}

impl Store for MemoryStore {
    type Error = String;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new("the memory store")
    }

    fn client(&self) -> Result<impl Client<Error = String>, String> {
        Ok(self)
    }
}

impl Client for &MemoryStore {
    type Error = String;

    fn read(
        &mut self,
        key: &[u8],
        part: Part,
        mut found: impl FnMut(&[u8]),
    ) -> Result<bool, String> {
        Ok(self.rows.read().get(key).map(|value| found(part.of(value))).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), String> {
        self.rows.write().insert(key.to_vec(), value.to_vec());
        Ok(())
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool, String> {
        let mut rows = self.rows.write();
        let Some(value) = rows.get_mut(key) else { return Ok(false) };
        let target = value.get_mut(offset..).and_then(|rest| rest.get_mut(..bytes.len()));
        target.ok_or("the patch reaches past the end of the value")?.copy_from_slice(bytes);
        Ok(true)
    }

    fn modify(&mut self, key: &[u8], change: impl FnMut(&mut Vec<u8>)) -> Result<bool, String> {
        Ok(self.rows.write().get_mut(key).map(change).is_some())
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), String> {
        self.rows.write().remove(key);
        Ok(())
    }

    fn scan(
        &mut self,
        from: &[u8],
        limit: usize,
        mut row: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), String> {
        let rows = self.rows.read();
        let onwards = rows.range::<[u8], _>((Bound::Included(from), Bound::Unbounded));
        onwards.take(limit).for_each(|(key, value)| row(key, value));
        Ok(())
    }
}
