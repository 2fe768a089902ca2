//! Reading and patching payloads without locks.
//!
//! An address is good while a record has it, but a reader may be overtaken: the record is dropped,
//! the chunk freed and its number reused. So a reader starts a [`Watch`] before it reads records,
//! and starts over if the chunk of a payload that it opens has ended since.

use std::sync::atomic::Ordering::SeqCst;

use tercet_access::{OverflowHandle, Part, Patched, Scan};
use tercet_bufmgr::{Access, Attempt, Interrupt, PageId, ReadGuard, Result, Step, retry};

use super::{Account, Address, HEADER_LEN, PayloadHeader, PayloadLog, State};

const MISSING: &str = "a key's newest payload is missing";

/// The payloads that are brought near together.
const READ_AHEAD: usize = 16;

/// Past these, the CPU reads a payload ahead by itself.
const PREFETCHED_BYTES: usize = 512;

/// A reader's guard against payloads that end under it. It holds nothing.
#[derive(Clone, Copy)]
pub struct Watch<'a> {
    pub(crate) log: &'a PayloadLog,
    since: u64,
    access: Access,
}

/// An optimistic view of a payload.
pub(crate) struct Payload<'a> {
    log: &'a PayloadLog,
    page: ReadGuard<'a>,
    address: Address,
}

impl PayloadLog {
    /// Starts a watch, before any record is read.
    #[inline]
    pub fn watch(&self) -> Watch<'_> {
        Watch { log: self, since: self.ledger.now(), access: Access::Lines }
    }
}

impl<'a> Watch<'a> {
    /// The same watch, for `scan`. The payloads of a long one are read once, and should not be kept.
    pub fn for_scan(self, scan: &Scan<'_>) -> Self {
        if scan.bulk { Self { access: Access::Scan, ..self } } else { self }
    }

    /// Whether an address from a record that was read under this watch may have lost its meaning.
    #[inline]
    pub(crate) fn is_overtaken(&self, address: Address) -> bool {
        self.log.ledger.may_have_ended(address.chunk, self.since)
    }

    /// Opens a payload; none if its chunk was collected before the watch began.
    #[inline]
    pub(crate) fn open(&self, address: Address) -> Attempt<Option<Payload<'a>>> {
        let page = self.log.ledger.page_for(address.chunk, first_bytes(address), self.access)?;
        if self.is_overtaken(address) {
            return Err(Interrupt::Restart);
        }
        if page.is_none() && !self.log.has_hidden_records {
            return Err(self.log.damage(MISSING).into());
        }
        Ok(page.map(|page| Payload { log: self.log, page, address }))
    }

    /// Opens the payload of a key's newest record.
    #[inline]
    pub(crate) fn open_live(&self, address: Address) -> Attempt<Payload<'a>> {
        self.open(address)?.ok_or_else(|| self.log.damage(MISSING).into())
    }

    /// Replaces `out` with the key of a payload; false if its chunk was collected before the watch
    /// began.
    #[inline]
    pub fn read_key(&self, address: Address, out: &mut Vec<u8>) -> Attempt<bool> {
        self.open(address)?.map_or(Ok(false), |payload| payload.read_key(out).map(|()| true))
    }

    /// Asks the CPU for the start of a payload, or names the page that must first come from SSD.
    #[inline]
    pub fn prefetch(&self, address: Address) -> Attempt<Option<PageId>> {
        Ok(match self.log.ledger.cached_page(address.chunk, self.access)? {
            Ok(page) => {
                page.inspect(|page| {
                    first_bytes(address).step_by(64).for_each(|line| page.prefetch(line))
                });
                None
            }
            Err(id) => Some(id),
        })
    }

    /// Brings the next few of `addresses` near, all together, and tells how many it took.
    pub fn read_ahead(&self, addresses: &mut impl Iterator<Item = Address>) -> Result<usize> {
        let (mut taken, mut uncached) = (0, Vec::new());
        for address in addresses.take(READ_AHEAD) {
            taken += 1;
            uncached.extend(retry(|| self.prefetch(address))?);
        }
        self.log.manager.load_many(&uncached, self.access).map(|()| taken)
    }

    /// Frees a large value whose record a newer one has hidden, unless that has happened.
    pub fn retire(&self, step: &Step<'_>, address: Address) -> Result<()> {
        self.log.change(step, address.chunk, |account| match self.is_overtaken(address) {
            true => Some(account),
            false => Some(Account { state: State::Retired, ..account }),
        })
    }
}

#[inline]
fn first_bytes(address: Address) -> std::ops::Range<usize> {
    let start = usize::from(address.offset);
    start..start + address.len().min(PREFETCHED_BYTES)
}

impl Payload<'_> {
    #[inline]
    pub(crate) fn has_key(&self, key: &[u8]) -> Attempt<bool> {
        let equal =
            self.key_len() == key.len() && self.page.compare(self.key_at(), key.len(), key).is_eq();
        self.page.validate().map(|()| equal)
    }

    /// Replaces `out` with the key.
    fn read_key(&self, out: &mut Vec<u8>) -> Attempt<()> {
        out.clear();
        self.page.append_to(self.key_at(), self.key_len(), out);
        self.page.validate()
    }

    /// Appends `part` of the value of `key` to `out`, and gives the value's length.
    #[inline]
    pub(crate) fn append_value(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Attempt<usize> {
        if self.address.is_large() {
            return self.append_large_value(key, part, out);
        }
        let len = self.value_len(key)?;
        let wanted = part.within(len);
        self.page.append_to(self.key_at() + key.len() + wanted.start, wanted.len(), out);
        self.page.validate().map(|()| len)
    }

    #[cold]
    fn append_large_value(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Attempt<usize> {
        let pin = self.log.overflow.pin(key);
        let handle = self.handle(key)?;
        pin.read(&handle, part, out)?;
        Ok(handle.value_len())
    }

    /// Patches the value of `key` where it lies; none if its chunk is being collected.
    pub(crate) fn patch(
        self,
        step: &Step<'_>,
        key: &[u8],
        offset: usize,
        bytes: &[u8],
    ) -> Attempt<Option<Patched>> {
        if self.address.is_large() {
            return Ok(Some(self.log.overflow.patch(
                step,
                key,
                &self.handle(key)?,
                offset,
                bytes,
            )?));
        }
        let value_len = self.value_len(key)?;
        if offset.checked_add(bytes.len()).is_none_or(|end| end > value_len) {
            return Ok(Some(Patched::TooShort { value_len }));
        }
        // A collection announces itself and then latches the page to copy it. So this patch sees the
        // announcement, or is in the copy, or fails on the page's version.
        if self.log.collecting.load(SeqCst) == self.address.chunk.number() {
            return Ok(None);
        }
        let at = self.key_at() + key.len() + offset;
        self.page.overwrite(step, at, bytes).map(|()| Some(Patched::Done))
    }

    fn handle(&self, key: &[u8]) -> Attempt<OverflowHandle> {
        let handle = self.page.get(self.key_at() + key.len());
        self.page.validate().map(|()| handle)
    }

    #[inline]
    fn value_len(&self, key: &[u8]) -> Attempt<usize> {
        let len = self.address.len().checked_sub(HEADER_LEN + key.len());
        len.ok_or_else(|| self.page.reject("a payload is shorter than its key"))
    }

    #[inline]
    fn key_len(&self) -> usize {
        self.page.get::<PayloadHeader>(self.address.offset.into()).key_len.into()
    }

    #[inline]
    fn key_at(&self) -> usize {
        usize::from(self.address.offset) + HEADER_LEN
    }
}
