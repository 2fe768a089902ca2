//! A store that does nothing, on which a run measures the driver alone.

use std::convert::Infallible;
use std::hint::black_box;

use tercet_ycsb::{Capabilities, Client, Part, Store};

use super::Upkeep;

/// Every key is its own value, and writes are lost.
pub struct Idle;

impl Upkeep for Idle {
    fn settle(&self) -> anyhow::Result<()> {
        Ok(())
    }
}

impl Store for Idle {
    type Error = Infallible;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new("idle").without_scans()
    }

    fn client(&self) -> Result<impl Client<Error = Infallible>, Infallible> {
        Ok(Self)
    }
}

impl Client for Idle {
    type Error = Infallible;

    fn read(
        &mut self,
        key: &[u8],
        _: Part,
        mut found: impl FnMut(&[u8]),
    ) -> Result<bool, Infallible> {
        found(black_box(key));
        Ok(true)
    }

    fn put(&mut self, _: &[u8], _: &[u8]) -> Result<(), Infallible> {
        Ok(())
    }

    fn patch(&mut self, _: &[u8], _: usize, _: &[u8]) -> Result<bool, Infallible> {
        Ok(true)
    }

    fn modify(&mut self, _: &[u8], _: impl FnMut(&mut Vec<u8>)) -> Result<bool, Infallible> {
        Ok(true)
    }

    fn delete(&mut self, _: &[u8]) -> Result<(), Infallible> {
        Ok(())
    }

    fn scan(&mut self, _: &[u8], _: usize, _: impl FnMut(&[u8], &[u8])) -> Result<(), Infallible> {
        Ok(())
    }
}
