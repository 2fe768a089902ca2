//! Collecting the payload log, one chunk at a time, beside readers and writers.
//!
//! A payload that is still its key's newest is appended anew and gets a new record in the DRAM level,
//! like any put: no page of a lower level is rewritten for it. The records that still name the chunk
//! are all hidden by then, and a later migration drops them.

use tercet_bufmgr::{Access, Attempt, Result, Step, retry};

use crate::PlushTable;
use crate::batch::{self, Goal};
use crate::bucket::Header;
use crate::payload::{Address, Collection};
use crate::placement::Key;
use crate::record::{Content, Record};

/// A record that was its key's newest, and the generation that the DRAM page had before the search.
#[derive(Clone, Copy)]
pub(crate) struct Sighting {
    record: Record,
    generation: u64,
}

impl PlushTable {
    /// Collects a chunk, unless another thread is at it or none is worth it.
    #[cold]
    pub(crate) fn collect(&self, step: &Step<'_>) -> Result<()> {
        let Some(mut collection) = self.log.begin_collection(step)? else { return Ok(()) };
        let chunk = collection.read(step)?;
        let payloads = chunk
            .payloads()
            .ok_or_else(|| self.log.damage("a chunk's payloads overlap its end"))?;
        let keys: Vec<_> = payloads.iter().map(|payload| payload.key).collect();
        keys.chunks(tercet_access::MAX_BATCH)
            .try_for_each(|keys| batch::run(self, keys, Goal::Record))?;
        for payload in payloads {
            let key = self.placement.key(payload.key).map_err(|reason| self.log.damage(reason))?;
            self.rescue(step, &mut collection, &key, payload.address, payload.value)?;
        }
        collection.finish(step)
    }

    /// Moves the payload at `old` out of its chunk, if it is live.
    fn rescue(
        &self,
        step: &Step<'_>,
        collection: &mut Collection<'_>,
        key: &Key<'_>,
        old: Address,
        value: &[u8],
    ) -> Result<()> {
        let mut copy = None;
        while let Some(sighting) = retry(|| self.live_record(key, old))? {
            let new = match copy {
                Some(new) => new,
                None => *copy.insert(collection.append(step, key.bytes, value)?),
            };
            if self.repoint(step, key, sighting, new)? {
                return Ok(());
            }
        }
        copy.map_or(Ok(()), |unused| self.log.release(step, &mut [unused]))
    }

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
