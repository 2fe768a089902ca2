//! Collecting the log, one chunk at a time, beside readers and writers.
//!
//! The log claims a chunk and copies it. Each payload that the index finds live is appended anew,
//! and the index names the copy unless the key was written meanwhile.

use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;
use tercet_access::MAX_BATCH;
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, Result, Step, retry};
use zerocopy::FromBytes;

use super::ledger::Urgency;
use super::{
    Account, Address, COLLECTOR_LANE, Chunk, ChunkHeader, FIRST_PAYLOAD, Lane, PayloadHeader,
    PayloadLog, State, payload_len,
};

/// The index's side of a [collection](PayloadLog::collect).
pub trait Owner {
    /// What was seen of a live payload's record: enough to tell that its key has been written since.
    type Sighting;

    /// Brings near the records of at most [`MAX_BATCH`] keys.
    fn approach(&self, keys: &[&[u8]]) -> Result<()>;

    /// Looks for the newest record of `key`, and gives none unless it names `address`.
    fn sight(&self, key: &[u8], address: Address) -> Attempt<Option<Self::Sighting>>;

    /// Makes the newest record of `key` name `new`, unless it may have changed since `sighting`, and
    /// tells whether it did. A record that this drops is [released](PayloadLog::release) as usual.
    fn repoint(
        &self,
        step: &Step<'_>,
        key: &[u8],
        sighting: Self::Sighting,
        new: Address,
    ) -> Result<bool>;
}

/// A collection under way. There is at most one in a table.
struct Collection<'a> {
    log: &'a PayloadLog,
    lane: MutexGuard<'a, Lane>,
    chunk: Chunk,
}

/// A copy of the chunk that is being collected.
struct ChunkImage {
    chunk: Chunk,
    bytes: Vec<u8>,
}

struct StoredPayload<'a> {
    address: Address,
    key: &'a [u8],
    value: &'a [u8],
}

impl PayloadLog {
    /// Whether a write should first [collect](Self::collect).
    #[inline]
    pub fn wants_collection(&self) -> bool {
        self.ledger.urgency() != Urgency::None
    }

    /// Collects a chunk, unless another thread is at it or none is worth it. The caller must hold no
    /// lock or latch.
    #[cold]
    pub fn collect(&self, step: &Step<'_>, owner: &impl Owner) -> Result<()> {
        let Some(mut collection) = self.begin_collection(step)? else { return Ok(()) };
        let chunk = collection.read(step)?;
        let payloads =
            chunk.payloads().ok_or_else(|| self.damage("a chunk's payloads overlap its end"))?;
        let keys: Vec<_> = payloads.iter().map(|payload| payload.key).collect();
        keys.chunks(MAX_BATCH).try_for_each(|keys| owner.approach(keys))?;
        payloads.iter().try_for_each(|payload| collection.rescue(step, owner, payload))?;
        collection.finish(step)
    }

    /// Claims a chunk that is worth collecting. A writer waits for another's collection only when
    /// garbage is getting out of hand.
    fn begin_collection(&self, step: &Step<'_>) -> Result<Option<Collection<'_>>> {
        let lane = &self.lanes[COLLECTOR_LANE];
        let lane = if self.ledger.urgency() == Urgency::Urgent {
            Some(lane.lock())
        } else {
            lane.try_lock()
        };
        let Some(lane) = lane else { return Ok(None) };
        Ok(self.ledger.claim_emptiest(step)?.map(|chunk| {
            self.collecting.store(chunk.number(), SeqCst);
            Collection { log: self, lane, chunk }
        }))
    }
}

impl Collection<'_> {
    /// Copies the chunk, which no patch changes from now on.
    fn read(&self, step: &Step<'_>) -> Result<ChunkImage> {
        let page = || -> Attempt<_> {
            let page = self.log.ledger.page(self.chunk, Access::Scan)?;
            page.ok_or_else(|| self.log.damage("a sealed chunk has no page").into())
        };
        // The latch ends the version that a patch under way has read.
        retry(|| page()?.upgrade(step).map(drop))?;
        retry(|| {
            let (page, mut bytes) = (page()?, Vec::new());
            page.append_to(0, PAGE_SIZE, &mut bytes);
            page.validate().map(|()| ChunkImage { chunk: self.chunk, bytes })
        })
    }

    /// Moves a payload out of the chunk, if it is live.
    fn rescue(
        &mut self,
        step: &Step<'_>,
        owner: &impl Owner,
        &StoredPayload { address, key, value }: &StoredPayload<'_>,
    ) -> Result<()> {
        let mut copy = None;
        while let Some(sighting) = retry(|| owner.sight(key, address))? {
            let new = match copy {
                Some(new) => new,
                None => *copy.insert(self.log.append_to(step, &mut self.lane, key, value)?),
            };
            if owner.repoint(step, key, sighting, new)? {
                return Ok(());
            }
        }
        copy.map_or(Ok(()), |unused| self.log.release(step, &mut [unused]))
    }

    /// Frees the chunk's page. Every record that still names the chunk must be hidden by a newer one.
    fn finish(self, step: &Step<'_>) -> Result<()> {
        self.log.change(step, self.chunk, |account| {
            Some(Account { state: State::Retired, ..account.without(Account::CLAIM)? })
        })
    }
}

impl Drop for Collection<'_> {
    fn drop(&mut self) {
        self.log.collecting.store(0, SeqCst);
    }
}

impl ChunkImage {
    /// All payloads, live or dead; none if the chunk is damaged.
    fn payloads(&self) -> Option<Vec<StoredPayload<'_>>> {
        let (end, _) = ChunkHeader::read_from_prefix(&self.bytes).ok()?;
        let mut rest = self.bytes.get(FIRST_PAYLOAD..end as usize)?;
        let mut payloads = Vec::new();
        while !rest.is_empty() {
            let offset = (end as usize - rest.len()) as u16;
            let (header, body) = PayloadHeader::read_from_prefix(rest).ok()?;
            let (key, body) = body.split_at_checked(header.key_len.into())?;
            let (value, next) = body.split_at_checked(header.value_len.into())?;
            let address =
                Address { chunk: self.chunk, offset, len: payload_len(key, value) as u16 };
            payloads.push(StoredPayload { address, key, value });
            rest = next;
        }
        Some(payloads)
    }
}
