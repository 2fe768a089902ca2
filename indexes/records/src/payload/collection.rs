//! Collecting the log, one chunk at a time, beside readers and writers.
//!
//! The log claims a chunk and copies it. Each payload that the index finds live is appended anew,
//! and the index names the copy unless the key was written meanwhile.

use std::sync::atomic::Ordering::SeqCst;

use tercet_access::MAX_BATCH;
use tercet_bufmgr::{Access, Attempt, Change, PAGE_SIZE, Result, Step, retry};
use tercet_device::sync::MutexGuard;
use zerocopy::FromBytes;

use super::ledger::Urgency;
use super::{
    Account, Address, COLLECTOR_LANE, Chunk, ChunkHeader, FIRST_PAYLOAD, Lane, PayloadHeader,
    PayloadLog, State, payload_len,
};

/// The most pages that moving one payload changes: chunks, their accounts, and the index's own.
const PAGES_PER_MOVE: u64 = 8;

/// The least garbage for which a vacuum collects a chunk.
const WORTHWHILE_GARBAGE: usize = PAGE_SIZE / 8;

/// About what a record takes in an index that keeps the one it replaces.
const RECORD_LEN: usize = 20;

/// The index's side of a [collection](PayloadLog::collect).
pub trait Owner {
    /// What was seen of a live payload's record: enough to tell that its key has been written since.
    type Sighting;

    /// Brings near the records of at most [`MAX_BATCH`] keys.
    fn prefetch(&self, keys: &[&[u8]]) -> Result<()>;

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

/// How far a collection came before the disk was full.
#[derive(PartialEq, Eq)]
enum Collected {
    Nothing,
    InPart,
    Whole,
}

/// A copy of a chunk.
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
        let collection = self.begin_collection(step)?;
        collection.map_or(Ok(()), |it| it.run(step, owner, Change::Grow).map(drop))
    }

    /// Collects the chunk after number `last` if that gains any room, moves `last` on unless the chunk
    /// has been begun and is to be finished, and tells whether there was such a chunk. The caller must
    /// hold no lock or latch.
    pub fn vacuum(&self, step: &Step<'_>, owner: &impl Owner, last: &mut u32) -> Result<bool> {
        let Some(chunk) = self.ledger.chunk_after(*last) else { return Ok(false) };
        let lane = self.lanes[COLLECTOR_LANE].lock();
        let is_unfinished = self.is_worth_vacuuming(chunk)?
            && self.manager.can_reserve(Change::Reclaim, PAGES_PER_MOVE)
            && self.ledger.claim(step, chunk)?
            && self.collection(lane, chunk).run(step, owner, Change::Reclaim)? == Collected::InPart;
        *last += u32::from(!is_unfinished);
        Ok(true)
    }

    fn is_worth_vacuuming(&self, chunk: Chunk) -> Result<bool> {
        let held = self.ledger.held_if_sealed(chunk)?;
        let Some(held) = held.filter(|held| held + WORTHWHILE_GARBAGE <= PAGE_SIZE) else {
            return Ok(false);
        };
        let Some(image) = retry(|| self.copy_of(chunk))? else { return Ok(false) };
        let payloads = image.payloads(self)?;
        let used: usize = payloads.iter().map(|payload| payload.address.len()).sum();
        let moved = payloads.len() * held / used.max(1);
        let cost = if self.has_hidden_records { moved * RECORD_LEN } else { 0 };
        Ok(used >= held + WORTHWHILE_GARBAGE.max(cost))
    }

    fn copy_of(&self, chunk: Chunk) -> Attempt<Option<ChunkImage>> {
        let Some(page) = self.ledger.page(chunk, Access::Scan)? else { return Ok(None) };
        let mut bytes = Vec::new();
        page.append_to(0, PAGE_SIZE, &mut bytes);
        page.validate().map(|()| Some(ChunkImage { chunk, bytes }))
    }

    /// Claims a chunk that is worth collecting. A writer waits for another's collection only when
    /// garbage is getting out of hand.
    fn begin_collection(&self, step: &Step<'_>) -> Result<Option<Collection<'_>>> {
        if !self.manager.can_reserve(Change::Grow, PAGES_PER_MOVE) {
            return Ok(None);
        }
        let lane = &self.lanes[COLLECTOR_LANE];
        let lane = if self.ledger.urgency() == Urgency::Urgent {
            Some(lane.lock())
        } else {
            lane.try_lock()
        };
        let Some(lane) = lane else { return Ok(None) };
        Ok(self.ledger.claim_emptiest(step)?.map(|chunk| self.collection(lane, chunk)))
    }

    fn collection<'a>(&'a self, lane: MutexGuard<'a, Lane>, chunk: Chunk) -> Collection<'a> {
        self.collecting.store(chunk.number(), SeqCst);
        Collection { log: self, lane, chunk }
    }
}

impl Collection<'_> {
    /// Moves the live payloads out, for as long as there is room for `change`.
    fn run(mut self, step: &Step<'_>, owner: &impl Owner, change: Change) -> Result<Collected> {
        let (log, image) = (self.log, self.read(step)?);
        let payloads = image.payloads(log)?;
        let keys: Vec<_> = payloads.iter().map(|payload| payload.key).collect();
        keys.chunks(MAX_BATCH).try_for_each(|keys| owner.prefetch(keys))?;
        let mut collected = Collected::Nothing;
        for payload in &payloads {
            let Ok(_claim) = log.manager.reserve(change, PAGES_PER_MOVE) else {
                log.change(step, self.chunk, |account| account.without(Account::CLAIM))?;
                return Ok(collected);
            };
            if self.rescue(step, owner, payload)? {
                collected = Collected::InPart;
            }
        }
        self.finish(step).map(|()| Collected::Whole)
    }

    /// Copies the chunk, which no patch changes from now on.
    fn read(&self, step: &Step<'_>) -> Result<ChunkImage> {
        let missing = || self.log.damage("a sealed chunk has no page");
        // The latch ends the version that a patch under way has read.
        retry(|| {
            let page = self.log.ledger.page(self.chunk, Access::Scan)?;
            page.ok_or_else(missing)?.upgrade(step).map(drop)
        })?;
        retry(|| self.log.copy_of(self.chunk))?.ok_or_else(missing)
    }

    /// Moves a payload out of the chunk if it is live, and tells whether it did.
    fn rescue(
        &mut self,
        step: &Step<'_>,
        owner: &impl Owner,
        &StoredPayload { address, key, value }: &StoredPayload<'_>,
    ) -> Result<bool> {
        let mut copy = None;
        while let Some(sighting) = retry(|| owner.sight(key, address))? {
            let new = match copy {
                Some(new) => new,
                None => *copy.insert(self.log.append_to(step, &mut self.lane, key, value)?),
            };
            if owner.repoint(step, key, sighting, new)? {
                return Ok(true);
            }
        }
        copy.map_or(Ok(()), |unused| self.log.release(step, &mut [unused])).map(|()| false)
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
    /// All payloads, live or dead.
    fn payloads(&self, log: &PayloadLog) -> Result<Vec<StoredPayload<'_>>> {
        self.parse().ok_or_else(|| log.damage("a chunk's payloads overlap its end"))
    }

    fn parse(&self) -> Option<Vec<StoredPayload<'_>>> {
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
