//! The payload log: keys and values that are too long for a record.
//!
//! The log is a set of *chunks*, one page each, which the [`Ledger`] names and accounts for. Writers
//! append to the open chunk of their *lane*. A payload never crosses a page and stays until it is collected, so
//! an index moves only its [`Address`].
//!
//! A *large* value, too long for a chunk, goes to [`Overflow`]. Its key and handle get a chunk of
//! their own, which is never collected, and whose end is the value's end.
//!
//! Locks are taken in this order: a lane, the index's own locks, the ledger, page latches. So the
//! log must not be changed while a latch is held.

mod collection;
mod ledger;
mod read;
mod root;
mod survey;

use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use crossbeam_utils::CachePadded;
use tercet_access::{Demand, Overflow, OverflowHandle};
use tercet_bufmgr::{
    Access, BufferManager, Error, PAGE_SIZE, PageId, Result, Step, WriteGuard, retry, thread_number,
};
use tercet_device::sync::{Mutex, MutexGuard};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub use self::collection::Owner;
use self::ledger::{Account, Chunk, Ledger, State};
pub(crate) use self::read::Payload;
pub use self::read::Watch;
pub use self::root::LogRoot;
use self::root::Root;
pub use self::survey::{LogShape, Named};
use crate::Content;

/// The last lane is the collector's, which keeps long-lived payloads apart from fresh ones.
const LANES: usize = 8;
const COLLECTOR_LANE: usize = LANES - 1;

/// A chunk starts with the offset at which its payloads end.
type ChunkHeader = u32;
const FIRST_PAYLOAD: usize = size_of::<ChunkHeader>();

/// What precedes a payload's key and value.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct PayloadHeader {
    key_len: u16,
    value_len: u16,
}

const HEADER_LEN: usize = size_of::<PayloadHeader>();

/// Where a payload lies. It fills a record's value word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Address {
    chunk: Chunk,
    offset: u16,
    /// The bytes with the header, and [`Self::LARGE`].
    len: u16,
}

const _: () = assert!(FIRST_PAYLOAD == 4 && HEADER_LEN == 4);
const _: () = assert!(offset_of!(Address, offset) == 4 && offset_of!(Address, len) == 6);

impl Address {
    const LARGE: u16 = 1 << 15;

    #[inline]
    pub(crate) fn from_word(word: u64) -> Self {
        zerocopy::transmute!(word)
    }

    #[inline]
    pub(crate) fn to_word(self) -> u64 {
        zerocopy::transmute!(self)
    }

    /// The bytes that the payload takes in its chunk.
    #[inline]
    fn len(self) -> usize {
        (self.len & !Self::LARGE).into()
    }

    /// Whether the value is on overflow pages.
    #[inline]
    pub fn is_large(self) -> bool {
        self.len & Self::LARGE != 0
    }

    /// Whether the payload of this key and value would be as long as the one here, which is not large.
    #[inline]
    pub(crate) fn fits_exactly(self, key: &[u8], value: &[u8]) -> bool {
        !self.is_large() && self.len() == payload_len(key, value)
    }
}

#[inline]
fn payload_len(key: &[u8], value: &[u8]) -> usize {
    HEADER_LEN + key.len() + value.len()
}

struct Lane {
    number: usize,
    open: Option<Chunk>,
}

/// The long keys and values of one index. At most one may be open on a root at a time.
///
/// # Errors
/// Every call fails if a page cannot be read or written, or is damaged.
pub struct PayloadLog {
    manager: Arc<BufferManager>,
    root: Root,
    ledger: Ledger,
    overflow: Overflow,
    lanes: [CachePadded<Mutex<Lane>>; LANES],
    /// The chunk that is being collected, and so must not be patched; zero if there is none.
    collecting: CachePadded<AtomicU32>,
    /// Whether a record that a newer one hides may outlive its payload.
    has_hidden_records: bool,
}

impl PayloadLog {
    /// Opens the log whose [`LogRoot`] lies at `offset` of `page`.
    pub fn open(manager: Arc<BufferManager>, page: PageId, offset: usize) -> Result<Self> {
        let root = Root { page, offset };
        let stored = root.read(&manager)?;
        let lane = |number: usize| Lane { number, open: Chunk::new(stored.lanes[number]) };
        Ok(Self {
            ledger: Ledger::open(Arc::clone(&manager), root, &stored)?,
            overflow: Overflow::new(Arc::clone(&manager), page),
            lanes: std::array::from_fn(|number| Mutex::new(lane(number)).into()),
            collecting: CachePadded::default(),
            has_hidden_records: true,
            manager,
            root,
        })
    }

    /// The same log, for an index that has one record for each key. Any missing payload is then damage.
    #[must_use]
    pub fn without_hidden_records(self) -> Self {
        Self { has_hidden_records: false, ..self }
    }

    /// The most pages of the log that `demand` adds or alters: chunks that are at
    /// least half full, the open one, and the ledger's sheets and root.
    #[inline]
    pub fn most_pages(&self, demand: &Demand) -> u64 {
        let sheets = self.manager.pages_in_use() / 512;
        2 * demand.volume() + demand.keys.min(sheets) + demand.volume() / 512 + 5
    }

    /// Whether the value needs [`add_large`](Self::add_large).
    #[inline]
    pub fn is_large(key: &[u8], value: &[u8]) -> bool {
        FIRST_PAYLOAD + payload_len(key, value) > PAGE_SIZE
    }

    /// Stores a value of any length, in the log unless a record can hold it, and has `link` give it
    /// that record.
    #[inline(always)]
    pub fn store<T>(
        &self,
        step: &Step<'_>,
        key: &[u8],
        value: &[u8],
        link: impl FnOnce(Content) -> Result<T>,
    ) -> Result<T> {
        match Content::inline(key, value) {
            Some(content) => link(content),
            None if Self::is_large(key, value) => {
                link(Content::Payload(self.add_large(step, key, value)?))
            }
            None => self.append(step, key, value, |address| link(Content::Payload(address))),
        }
    }

    /// Appends a payload, and has `link` give it a record. Until then its chunk stays open, so that
    /// no collection takes it for dead.
    pub fn append<T>(
        &self,
        step: &Step<'_>,
        key: &[u8],
        value: &[u8],
        link: impl FnOnce(Address) -> Result<T>,
    ) -> Result<T> {
        let mut lane = self.lock_own_lane();
        link(self.append_to(step, &mut lane, key, value)?)
    }

    fn lock_own_lane(&self) -> MutexGuard<'_, Lane> {
        self.lanes[thread_number() % COLLECTOR_LANE].lock()
    }

    fn append_to(
        &self,
        step: &Step<'_>,
        lane: &mut Lane,
        key: &[u8],
        value: &[u8],
    ) -> Result<Address> {
        if let Some(chunk) = lane.open {
            let mut page = retry(|| {
                let page = self.ledger.page(chunk, Access::Lines)?;
                page.ok_or_else(|| self.damage("an open chunk has no page"))?.upgrade(step)
            })?;
            let end = page.get::<ChunkHeader>(0) as usize;
            if !(FIRST_PAYLOAD..=PAGE_SIZE).contains(&end) {
                return Err(page.damage("a chunk's payloads end outside its page"));
            }
            if end + payload_len(key, value) <= PAGE_SIZE {
                return Ok(Address {
                    chunk,
                    offset: end as u16,
                    len: write_payload(&mut page, end, key, value),
                });
            }
            drop(page);
            let unused = PAGE_SIZE - (end - FIRST_PAYLOAD);
            self.change(step, chunk, |open| {
                Some(Account { state: State::Sealed, ..open.without(unused)? })
            })?;
            lane.open = None;
        }
        let (id, len) = start_chunk(step, key, value)?;
        // An open chunk holds all of its page, so appending need not touch the ledger.
        let chunk = self.ledger.add(step, id, Account { state: State::Open, held: PAGE_SIZE })?;
        self.root.set_lane(step, lane.number, chunk)?;
        lane.open = Some(chunk);
        Ok(Address { chunk, offset: FIRST_PAYLOAD as u16, len })
    }

    /// Stores a large value.
    pub fn add_large(&self, step: &Step<'_>, key: &[u8], value: &[u8]) -> Result<Address> {
        let (id, len) = start_chunk(step, key, self.overflow.write(step, value)?.as_bytes())?;
        let chunk = self.ledger.add(step, id, Account { state: State::Large, held: len.into() })?;
        Ok(Address { chunk, offset: FIRST_PAYLOAD as u16, len: len | Address::LARGE })
    }

    /// Accounts for payloads whose records are gone, and frees the chunks that this empties.
    pub fn release(&self, step: &Step<'_>, addresses: &mut [Address]) -> Result<()> {
        addresses.sort_unstable();
        addresses.chunk_by(|a, b| a.chunk == b.chunk).try_for_each(|run| {
            let bytes = run.iter().map(|address| address.len()).sum();
            self.change(step, run[0].chunk, |account| account.without(bytes))
        })
    }

    /// Changes a chunk's account as [`Ledger::change`] does, and frees what the chunk gives up.
    fn change(
        &self,
        step: &Step<'_>,
        chunk: Chunk,
        change: impl FnOnce(Account) -> Option<Account>,
    ) -> Result<()> {
        match self.ledger.change(step, chunk, change)? {
            Some((id, state)) => self.free_chunk_page(step, id, state).map(drop),
            None => Ok(()),
        }
    }

    /// Frees the page that a chunk had in `state`, with any large value. Gives about how many pages
    /// that was.
    fn free_chunk_page(&self, step: &Step<'_>, id: PageId, state: State) -> Result<usize> {
        let large = (state == State::Large).then(|| self.large_value_in(id)).transpose()?;
        // The chunk's page goes first: a reader that has pinned the key checks that it is still there.
        step.free(id)?;
        let Some((key, handle)) = large else { return Ok(1) };
        self.overflow.free(step, &key, &handle).map(|()| 1 + handle.value_len() / PAGE_SIZE)
    }

    fn large_value_in(&self, id: PageId) -> Result<(Vec<u8>, OverflowHandle)> {
        retry(|| {
            let page = self.manager.read_by_id(id, Access::Lines)?;
            let key_len = page.get::<PayloadHeader>(FIRST_PAYLOAD).key_len.into();
            let mut key = Vec::new();
            page.append_to(FIRST_PAYLOAD + HEADER_LEN, key_len, &mut key);
            let handle = page.get(FIRST_PAYLOAD + HEADER_LEN + key_len);
            page.validate().map(|()| (key, handle))
        })
    }

    /// The bytes of an open chunk's page that no payload has been given yet.
    fn unused_in(&self, id: PageId) -> Result<usize> {
        let end: ChunkHeader = self.manager.get(id, 0, Access::Lines)?;
        Ok((PAGE_SIZE + FIRST_PAYLOAD).saturating_sub(end as usize))
    }

    /// The error for a log, or a record that names it, that makes no sense.
    #[cold]
    pub fn damage(&self, problem: &str) -> Error {
        self.ledger.damage(problem)
    }
}

/// Allocates a page with one payload, and gives the payload's length.
fn start_chunk(step: &Step<'_>, key: &[u8], value: &[u8]) -> Result<(PageId, u16)> {
    let mut page = step.allocate()?;
    Ok((page.id(), write_payload(&mut page, FIRST_PAYLOAD, key, value)))
}

fn write_payload(page: &mut WriteGuard<'_>, offset: usize, key: &[u8], value: &[u8]) -> u16 {
    let len = payload_len(key, value);
    page.set(offset, &PayloadHeader { key_len: key.len() as u16, value_len: value.len() as u16 });
    page.write(offset + HEADER_LEN, key);
    page.write(offset + HEADER_LEN + key.len(), value);
    page.set(0, &((offset + len) as ChunkHeader));
    len as u16
}
