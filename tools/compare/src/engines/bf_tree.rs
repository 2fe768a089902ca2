//! bf-tree, without its log: nothing that is written in a measurement would survive a crash.
//!
//! A load ends with a snapshot, which is the only form in which a tree can be opened again.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail, ensure};
use bf_tree::{Config, LeafInsertResult, LeafReadResult, ScanReturnField};
use tercet_ycsb::{Capabilities, Client, Part, Store};

use super::stand_ins::{self, KeyLocks};
use super::{Durability, Setup, Upkeep};

const MAX_KEY_LEN: usize = 32;
const MAX_VALUE_LEN: usize = 1024;

const PAGES: &str = "pages";
const SNAPSHOT: &str = "snapshot";

pub struct BfTree {
    tree: bf_tree::BfTree,
    dir: PathBuf,
    locks: KeyLocks,
}

impl BfTree {
    pub fn open(setup: &Setup) -> Result<Self> {
        ensure!(setup.durability != Durability::Sync, "bf-tree is run without a log");
        let tree = if setup.durability == Durability::Loading {
            // Its buffer must be a power of two.
            let mut config = Config::new(setup.dir.join(PAGES), 1 << setup.memory.ilog2());
            // All data fits, so whatever is read once should stay.
            config.read_promotion_rate(100).scan_promotion_rate(100).use_snapshot(true);
            config.cb_max_key_len(MAX_KEY_LEN).cb_max_record_size(MAX_KEY_LEN + MAX_VALUE_LEN);
            bf_tree::BfTree::with_config(config, None)
        } else {
            bf_tree::BfTree::new_from_cpr_snapshot(
                setup.dir.join(SNAPSHOT),
                false,
                None,
                None,
                None,
            )
        };
        let tree = tree.map_err(|error| anyhow!("cannot open bf-tree: {error:?}"))?;
        Ok(Self { tree, dir: setup.dir.clone(), locks: KeyLocks::new() })
    }
}

impl Upkeep for BfTree {
    fn settle(&self) -> Result<()> {
        self.tree.cpr_snapshot(self.dir.join(SNAPSHOT));
        Ok(fs::remove_file(self.dir.join(PAGES))?)
    }
}

impl Store for BfTree {
    type Error = anyhow::Error;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new("bf-tree").key_lens(1..=MAX_KEY_LEN).max_value_len(MAX_VALUE_LEN)
    }

    fn client(&self) -> Result<impl Client<Error = anyhow::Error>> {
        Ok(Connection { store: self, buffer: [0; MAX_KEY_LEN + MAX_VALUE_LEN] })
    }
}

struct Connection<'a> {
    store: &'a BfTree,
    buffer: [u8; MAX_KEY_LEN + MAX_VALUE_LEN],
}

impl Client for Connection<'_> {
    type Error = anyhow::Error;

    fn read(&mut self, key: &[u8], part: Part, mut found: impl FnMut(&[u8])) -> Result<bool> {
        match self.store.tree.read(key, &mut self.buffer) {
            LeafReadResult::Found(len) => found(part.of(&self.buffer[..len as usize])),
            LeafReadResult::NotFound | LeafReadResult::Deleted => return Ok(false),
            LeafReadResult::InvalidKey => bail!("bf-tree refuses the key"),
        }
        Ok(true)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match self.store.tree.insert(key, value) {
            LeafInsertResult::Success => Ok(()),
            LeafInsertResult::InvalidKV(problem) => bail!(problem),
        }
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<bool> {
        stand_ins::patch(self, key, offset, bytes)
    }

    fn modify(&mut self, key: &[u8], change: impl FnMut(&mut Vec<u8>)) -> Result<bool> {
        self.store.locks.modify(self, key, change)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.store.tree.delete(key);
        Ok(())
    }

    fn scan(&mut self, from: &[u8], limit: usize, mut row: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let rows = self.store.tree.scan_with_count(from, limit, ScanReturnField::KeyAndValue);
        let mut rows = rows.map_err(|error| anyhow!("bf-tree refuses the scan: {error:?}"))?;
        while let Some((key_len, value_len)) = rows.next(&mut self.buffer) {
            let (key, rest) = self.buffer.split_at(key_len);
            row(key, &rest[..value_len]);
        }
        Ok(())
    }
}
