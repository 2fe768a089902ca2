//! Plush's side of collecting the payload log.
//!
//! A payload that is still its key's newest is appended anew and gets a new record in the DRAM level,
//! like any put: no page of a lower level is rewritten for it. The records that still name the chunk
//! are all hidden by then, and a later migration drops them.

use tercet_bufmgr::{Access, Attempt, Result, Step};
use tercet_records::{Address, Content, Key, Owner, Record};

use crate::PlushTable;
use crate::batch::{self, Goal};
use crate::bucket::Header;

/// A record that was its key's newest, and the generation that the DRAM page had before the search.
#[derive(Clone, Copy)]
pub(crate) struct Sighting {
    record: Record,
    generation: u64,
}

pub(crate) struct Collector<'a>(pub(crate) &'a PlushTable);

impl Collector<'_> {
    fn key<'k>(&self, bytes: &'k [u8]) -> Result<Key<'k>> {
        self.0.placement.key(bytes).map_err(|reason| self.0.log.damage(reason))
    }
}

impl Owner for Collector<'_> {
    type Sighting = Sighting;

    fn prefetch(&self, keys: &[&[u8]]) -> Result<()> {
        batch::run(self.0, keys, Goal::Record)
    }

    fn sight(&self, key: &[u8], address: Address) -> Attempt<Option<Sighting>> {
        self.0.live_record(&self.key(key)?, address)
    }

    fn repoint(
        &self,
        step: &Step<'_>,
        key: &[u8],
        sighting: Sighting,
        new: Address,
    ) -> Result<bool> {
        self.0.repoint(step, &self.key(key)?, sighting, new)
    }
}

impl PlushTable {
    /// Gives the key a record that names `new`, unless it has been written since `sighting`.
    pub(crate) fn repoint(
        &self,
        step: &Step<'_>,
        key: &Key<'_>,
        sighting: Sighting,
        new: Address,
    ) -> Result<bool> {
        let Sighting { record, generation } = sighting;
        let content = if record.is_tombstone() {
            Content::Tombstone(Some(new))
        } else {
            Content::Payload(new)
        };
        // A later write is in the DRAM page, or has left it with a handover.
        self.store_if(step, key, content, |now, newest| {
            now == generation && newest.is_none_or(|newest| *newest == record)
        })
    }

    /// The key's newest record, if it names `address`.
    pub(crate) fn live_record(&self, key: &Key<'_>, address: Address) -> Attempt<Option<Sighting>> {
        let Some(anchor) = self.shard(key.position).dram_page.get() else { return Ok(None) };
        let page = self.manager.read(anchor, Access::Resident)?;
        let generation = Header::of(&page).generation;
        page.validate()?;

        // Most dead payloads have lost their record, which shows without reading any other payload.
        let mut newer_records = 0;
        let named = self.search(key, |record| {
            let names_it = record.address() == Some(address);
            newer_records += usize::from(!names_it);
            Ok(names_it.then_some(record))
        })?;
        let live = match named {
            Some(_) if newer_records > 0 && !key.form.is_long() => None,
            Some(record) if newer_records > 0 => self
                .newest(&self.log.watch(), key)?
                .map(|newest| newest.record)
                .filter(|newest| *newest == record),
            named => named,
        };
        Ok(live.map(|record| Sighting { record, generation }))
    }
}
