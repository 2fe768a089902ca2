//! A Tercet table as the store that YCSB runs on.

use tercet::{Error, Index, Result, Table};
use tercet_ycsb::{Capabilities, Client, Get, Part, Put, Store};

pub struct TableStore(pub Table);

/// What a table with this index can serve.
pub fn capabilities(index: Index) -> Capabilities {
    let capabilities = Capabilities::new(index.name()).key_lens(index.key_lens());
    if index.is_ordered() { capabilities } else { capabilities.without_scans() }
}

impl Store for TableStore {
    type Error = Error;

    fn capabilities(&self) -> Capabilities {
        capabilities(self.0.index())
    }

    fn client(&self) -> Result<impl Client<Error = Error>> {
        Ok(self)
    }
}

impl Client for &TableStore {
    type Error = Error;

    fn read(&mut self, key: &[u8], part: Part, found: impl FnMut(&[u8])) -> Result<bool> {
        let read = match part {
            Part::Whole => self.0.get_with(key, found),
            Part::Range { offset, len } => self.0.get_part_with(key, offset..offset + len, found),
        };
        Ok(read?.is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.0.put(key, value)
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool> {
        self.0.patch(key, offset, bytes)
    }

    fn modify(&mut self, key: &[u8], mut change: impl FnMut(&mut Vec<u8>)) -> Result<bool> {
        let mut current = self.0.get(key)?;
        while let Some(old) = current {
            let mut new = old.clone();
            change(&mut new);
            match self.0.compare_and_swap(key, Some(&old), Some(&new))? {
                Ok(()) => return Ok(true),
                Err(mismatch) => current = mismatch.current,
            }
        }
        Ok(false)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.0.delete(key)
    }

    fn scan(&mut self, from: &[u8], limit: usize, mut row: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let mut rows = self.0.range(from..).expecting(limit);
        for _ in 0..limit {
            let Some((key, value)) = rows.next_row()? else { break };
            row(key, value);
        }
        Ok(())
    }

    fn read_many(&mut self, gets: &[Get], mut found: impl FnMut(usize, &[u8])) -> Result<()> {
        self.0.get_many_with(gets.iter().map(|get| &get.key), |index, value| {
            value.inspect(|value| found(index, gets[index].part.of(value)));
        })
    }

    fn put_many(&mut self, puts: &[Put]) -> Result<()> {
        self.0.put_many(puts.iter().map(|put| (&put.key, &put.value)))
    }
}
