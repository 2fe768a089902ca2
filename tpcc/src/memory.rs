//! The simplest store: ordered maps under one lock. It shows what the traits ask for.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Bound::Included;
use std::ops::ControlFlow;

use parking_lot::RwLock;

use crate::{Direction, Reader, Scan, Store, Table, Verdict, Writer};

type Maps = [BTreeMap<Vec<u8>, Vec<u8>>; Table::ALL.len()];

/// A store in memory, with one writer at a time.
#[derive(Debug, Default)]
pub struct MemoryStore(RwLock<Maps>);

/// The rows, and the writes that wait for a commit.
pub struct Access<'a> {
    maps: &'a Maps,
    writes: Vec<(Table, Vec<u8>, Option<Vec<u8>>)>,
}

impl Store for MemoryStore {
    type Error = Infallible;
    type Transaction<'a> = Access<'a>;
    type Snapshot<'a> = Access<'a>;

    fn transact(
        &self,
        mut work: impl FnMut(&mut Access<'_>) -> Result<Verdict, Infallible>,
    ) -> Result<(), Infallible> {
        let mut maps = self.0.write();
        let mut access = Access { maps: &maps, writes: Vec::new() };
        if work(&mut access)? == Verdict::Commit {
            for (table, key, value) in access.writes {
                match value {
                    Some(value) => maps[table.position()].insert(key, value),
                    None => maps[table.position()].remove(&key),
                };
            }
        }
        Ok(())
    }

    fn view<T>(&self, work: impl FnOnce(&Access<'_>) -> T) -> Result<T, Infallible> {
        Ok(work(&Access { maps: &self.0.read(), writes: Vec::new() }))
    }

    fn load<'r>(
        &self,
        table: Table,
        rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> Result<(), Infallible> {
        self.0.write()[table.position()]
            .extend(rows.map(|(key, value)| (key.into(), value.into())));
        Ok(())
    }

    fn settle(&self) -> Result<(), Infallible> {
        Ok(())
    }
}

impl Reader for Access<'_> {
    type Error = Infallible;

    fn get<T>(
        &self,
        table: Table,
        key: &[u8],
        found: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Infallible> {
        Ok(self.maps[table.position()].get(key).map(|value| found(value)))
    }

    fn scan(
        &self,
        table: Table,
        scan: Scan<'_>,
        mut row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Infallible> {
        let bounds = (Included(scan.low), Included(scan.high));
        let mut rows = self.maps[table.position()].range::<[u8], _>(bounds);
        let _ = match scan.direction {
            Direction::Forward => rows.try_for_each(|(key, value)| row(key, value)),
            Direction::Backward => rows.rev().try_for_each(|(key, value)| row(key, value)),
        };
        Ok(())
    }

    fn scan_all(
        &self,
        table: Table,
        mut row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Infallible> {
        let _ = self.maps[table.position()].iter().try_for_each(|(key, value)| row(key, value));
        Ok(())
    }
}

impl Writer for Access<'_> {
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<(), Infallible> {
        self.writes.push((table, key.into(), Some(value.into())));
        Ok(())
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> Result<(), Infallible> {
        self.writes.push((table, key.into(), None));
        Ok(())
    }
}
