//! The log's side of a collection: the claim on one chunk, its contents, and its end.

use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, Result, Step, retry};
use zerocopy::FromBytes;

use super::ledger::Urgency;
use super::{
    Account, Address, COLLECTOR_LANE, Chunk, ChunkHeader, FIRST_PAYLOAD, Lane, PayloadHeader,
    PayloadLog, State, payload_len,
};

/// A collection under way. There is at most one in a table.
pub(crate) struct Collection<'a> {
    log: &'a PayloadLog,
    lane: MutexGuard<'a, Lane>,
    chunk: Chunk,
}

/// A copy of the chunk that is being collected.
pub(crate) struct ChunkImage {
    chunk: Chunk,
    bytes: Vec<u8>,
}

pub(crate) struct StoredPayload<'a> {
    pub(crate) address: Address,
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
}

impl PayloadLog {
    #[inline]
    pub(crate) fn wants_collection(&self) -> bool {
        self.ledger.urgency() != Urgency::None
    }

    /// Claims a chunk that is worth collecting. A writer waits for another's collection only when
    /// garbage is getting out of hand.
    pub(crate) fn begin_collection(&self, step: &Step<'_>) -> Result<Option<Collection<'_>>> {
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
    pub(crate) fn read(&self, step: &Step<'_>) -> Result<ChunkImage> {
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

    /// Appends a payload that is to outlive the chunk.
    pub(crate) fn append(&mut self, step: &Step<'_>, key: &[u8], value: &[u8]) -> Result<Address> {
        self.log.append_to(step, &mut self.lane, key, value)
    }

    /// Frees the chunk's page. Every record that still names the chunk must be hidden by a newer one.
    pub(crate) fn finish(self, step: &Step<'_>) -> Result<()> {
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
    pub(crate) fn payloads(&self) -> Option<Vec<StoredPayload<'_>>> {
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
