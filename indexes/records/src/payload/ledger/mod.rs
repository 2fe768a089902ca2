//! The ledger of the payload log: each chunk's page, and how many of its bytes records still hold.
//!
//! The root names index pages, which name *sheets* of 1,024 chunks. Accounting for a dropped record
//! so dirties a line of a sheet and not the chunk, and readers reach chunks by swizzled references.
//!
//! A chunk's number is reused only when no record has it any more. So a hidden record that outlives
//! its chunk's page finds no page, and never another chunk's.

mod policy;

use std::mem::offset_of;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use tercet_bufmgr::{
    Access, Anchor, Attempt, BufferManager, Error, PAGE_SIZE, PageId, ReadGuard, References,
    Result, Step, WriteGuard, retry,
};
use tercet_device::sync::Mutex;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(super) use self::policy::Urgency;
use super::root::{LogRoot, Root};

const CHUNKS_PER_SHEET: usize = 1024;
const SHEETS_PER_INDEX: usize = PAGE_SIZE / References::WIDTH;

/// Enough for 16 TiB of payloads.
pub(super) const INDEX_PAGES: usize = 512;
const MAX_CHUNKS: usize = INDEX_PAGES * SHEETS_PER_INDEX * CHUNKS_PER_SHEET;

/// Chunks share this many end times. Sharing one only makes a reader start over needlessly.
const END_TIMES: usize = 512;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Sheet {
    pages: [u64; CHUNKS_PER_SHEET],
    lines: [Line; CHUNKS_PER_SHEET],
}

/// A stored [`Account`].
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Line {
    state: u16,
    held: u16,
    next_free: u32,
}

const _: () = assert!(size_of::<Sheet>() == PAGE_SIZE && offset_of!(Sheet, lines) == 8192);
const _: () = assert!(offset_of!(Line, next_free) == 4 && offset_of!(Totals, pages) == 8);

const SHEETS: References = References::new(0, SHEETS_PER_INDEX);
const PAGES: References = References::new(offset_of!(Sheet, pages), CHUNKS_PER_SHEET);

/// The number of a chunk, from one on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, FromBytes, IntoBytes)]
#[repr(transparent)]
pub(super) struct Chunk(u32);

impl Chunk {
    pub(super) fn new(number: u32) -> Option<Self> {
        (number != 0).then_some(Self(number))
    }

    #[inline]
    pub(super) fn number(self) -> u32 {
        self.0
    }

    #[inline]
    fn sheet(self) -> usize {
        self.0.wrapping_sub(1) as usize / CHUNKS_PER_SHEET
    }

    #[inline]
    fn place(self) -> usize {
        self.0.wrapping_sub(1) as usize % CHUNKS_PER_SHEET
    }

    fn line_at(self) -> usize {
        offset_of!(Sheet, lines) + self.place() * size_of::<Line>()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Free = 0,
    /// A lane appends to it.
    Open = 1,
    Sealed = 2,
    /// It has the key and handle of a large value.
    Large = 3,
    /// Its page is gone, but hidden records still name it.
    Retired = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Account {
    pub(super) state: State,
    /// The bytes that records name; in an open chunk, also those not yet used.
    pub(super) held: usize,
}

impl Account {
    /// What a collection adds to `held`, so that its chunk cannot be freed under it.
    pub(super) const CLAIM: usize = 1;

    pub(super) fn without(self, bytes: usize) -> Option<Self> {
        Some(Self { held: self.held.checked_sub(bytes)?, ..self })
    }

    pub(super) fn has_page(self) -> bool {
        !matches!(self.state, State::Free | State::Retired)
    }

    /// Whether the chunk counts in the [`Totals`].
    pub(super) fn is_shared(self) -> bool {
        matches!(self.state, State::Open | State::Sealed)
    }

    fn of(line: Line) -> Option<Self> {
        let states = [State::Free, State::Open, State::Sealed, State::Large, State::Retired];
        let state = states.into_iter().find(|&state| state as u16 == line.state)?;
        Some(Self { state, held: line.held.into() })
    }

    fn line(self, next_free: u32) -> Line {
        Line { state: self.state as u16, held: self.held as u16, next_free }
    }
}

/// The ledger's part of the root page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Totals {
    /// The highest chunk number.
    chunks: u32,
    /// The head of the list of free numbers.
    first_free: u32,
    /// The open and sealed chunks, and the bytes that they hold.
    pub(super) pages: u64,
    pub(super) held: u64,
}

impl Totals {
    pub(super) fn bytes(&self) -> u64 {
        self.pages.saturating_mul(PAGE_SIZE as u64)
    }

    pub(super) fn garbage(&self) -> u64 {
        self.bytes().saturating_sub(self.held)
    }

    pub(super) fn sheets(&self) -> usize {
        (self.chunks as usize).div_ceil(CHUNKS_PER_SHEET)
    }
}

struct Books {
    totals: Totals,
    /// Bytes of garbage that no collection has answered yet.
    debt: u64,
    /// The sheet in which the last collection looked.
    hand: usize,
}

pub(super) struct Ledger {
    manager: Arc<BufferManager>,
    root: Root,
    index: Box<[OnceLock<Anchor>; INDEX_PAGES]>,
    books: CachePadded<Mutex<Books>>,
    urgency: CachePadded<AtomicU8>,
    /// Ticks whenever a chunk ends: when it loses its page, and when its number becomes free.
    clock: CachePadded<AtomicU64>,
    ended_at: Box<[AtomicU64; END_TIMES]>,
}

impl Ledger {
    pub(super) fn open(manager: Arc<BufferManager>, root: Root, stored: &LogRoot) -> Result<Self> {
        let totals = stored.totals;
        if totals.chunks as usize > MAX_CHUNKS {
            return Err(manager.damage(root.page, "the payload log has too many chunks"));
        }
        let ledger = Self {
            manager,
            root,
            index: Box::new(stored.index.map(Anchor::lazy)),
            books: Mutex::new(Books { totals, debt: totals.garbage(), hand: 0 }).into(),
            urgency: CachePadded::default(),
            clock: CachePadded::default(),
            ended_at: Box::new([const { AtomicU64::new(0) }; END_TIMES]),
        };
        ledger.weigh(&mut ledger.books.lock());
        Ok(ledger)
    }

    #[inline]
    pub(super) fn now(&self) -> u64 {
        self.clock.load(Acquire)
    }

    #[inline]
    pub(super) fn may_have_ended(&self, chunk: Chunk, since: u64) -> bool {
        self.now() != since && self.ended_at[chunk.0 as usize % END_TIMES].load(Relaxed) > since
    }

    pub(super) fn totals(&self) -> Totals {
        self.books.lock().totals
    }

    /// Starts to read a chunk's page, if it has one.
    #[inline]
    pub(super) fn page(&self, chunk: Chunk, access: Access) -> Attempt<Option<ReadGuard<'_>>> {
        self.page_for(chunk, 0..0, access)
    }

    /// The same, and the CPU is asked for the page's `bytes` together with its latch.
    #[inline(always)]
    pub(super) fn page_for(
        &self,
        chunk: Chunk,
        bytes: std::ops::Range<usize>,
        access: Access,
    ) -> Attempt<Option<ReadGuard<'_>>> {
        let sheet = self.sheet(chunk.sheet())?;
        sheet.prefetch_child(PAGES, chunk.place(), bytes.step_by(64));
        match sheet.child(PAGES, chunk.place()) {
            Some(_) => sheet.follow(PAGES, chunk.place(), access).map(Some),
            None => sheet.validate().map(|()| None),
        }
    }

    /// Like [`page`](Self::page), but gives the page's id where it would read it from SSD.
    #[inline]
    pub(super) fn cached_page(
        &self,
        chunk: Chunk,
        access: Access,
    ) -> Attempt<tercet_bufmgr::Cached<Option<ReadGuard<'_>>>> {
        let sheet = self.sheet(chunk.sheet())?;
        match sheet.child(PAGES, chunk.place()) {
            Some(_) => Ok(sheet.follow_cached(PAGES, chunk.place(), access)?.map(Some)),
            None => Ok(Ok(None)),
        }
    }

    #[inline]
    fn sheet(&self, sheet: usize) -> Attempt<ReadGuard<'_>> {
        let index = self.manager.read(self.index_of(sheet)?, Access::Whole)?;
        index.follow(SHEETS, sheet % SHEETS_PER_INDEX, Access::Whole)
    }

    #[inline]
    fn index_of(&self, sheet: usize) -> Result<&Anchor> {
        let anchor = self.index.get(sheet / SHEETS_PER_INDEX).and_then(OnceLock::get);
        anchor.ok_or_else(|| self.damage("a chunk is not in the ledger"))
    }

    fn latch<'a>(
        &'a self,
        step: &'a Step<'a>,
        chunk: Chunk,
    ) -> Result<(WriteGuard<'a>, Line, Account)> {
        let sheet = retry(|| self.sheet(chunk.sheet())?.upgrade(step))?;
        let line = sheet.get(chunk.line_at());
        let account =
            Account::of(line).ok_or_else(|| sheet.damage("a chunk has an unknown state"))?;
        Ok((sheet, line, account))
    }

    /// Makes `page` a chunk.
    pub(super) fn add(&self, step: &Step<'_>, page: PageId, account: Account) -> Result<Chunk> {
        let books = &mut *self.books.lock();
        let chunk = Chunk::new(books.totals.first_free)
            .map_or_else(|| self.grow(step, &mut books.totals), Ok)?;
        let (mut sheet, line, old) = self.latch(step, chunk)?;
        if old.state != State::Free {
            return Err(sheet.damage("a chunk on the free list is in use"));
        }
        sheet.set(chunk.line_at(), &account.line(0));
        sheet.set_child(PAGES, chunk.place(), Some(page));
        drop(sheet);
        books.totals.first_free = line.next_free;
        self.book(step, books, old, account).map(|()| chunk)
    }

    fn grow(&self, step: &Step<'_>, totals: &mut Totals) -> Result<Chunk> {
        if totals.chunks as usize == MAX_CHUNKS {
            return Err(Error::Exhausted("a table's payload log is at its limit of 16 TiB"));
        }
        let chunk = Chunk(totals.chunks + 1);
        if chunk.place() == 0 {
            let (index, place) =
                (chunk.sheet() / SHEETS_PER_INDEX, chunk.sheet() % SHEETS_PER_INDEX);
            if self.index[index].get().is_none() {
                let id = step.allocate()?.id();
                self.root.set_index(step, index, id)?;
                self.index[index].get_or_init(|| Anchor::new(id));
            }
            let sheet = step.allocate()?.id();
            step.write(self.index_of(chunk.sheet())?.page())?.set_child(SHEETS, place, Some(sheet));
        }
        totals.chunks = chunk.0;
        Ok(chunk)
    }

    /// Replaces a chunk's account with what `change` makes of it, which is none if the account cannot
    /// be right. A chunk that holds nothing becomes free. If the chunk loses its page, the page is
    /// given back with the chunk's old state, for the caller to free.
    pub(super) fn change(
        &self,
        step: &Step<'_>,
        chunk: Chunk,
        change: impl FnOnce(Account) -> Option<Account>,
    ) -> Result<Option<(PageId, State)>> {
        self.change_in(step, &mut self.books.lock(), chunk, change)
    }

    fn change_in(
        &self,
        step: &Step<'_>,
        books: &mut Books,
        chunk: Chunk,
        change: impl FnOnce(Account) -> Option<Account>,
    ) -> Result<Option<(PageId, State)>> {
        let (mut sheet, _, old) = self.latch(step, chunk)?;
        let mut new =
            change(old).ok_or_else(|| sheet.damage("a chunk holds less than its records name"))?;
        if new == old {
            return Ok(None);
        }
        let mut next_free = 0;
        if new.held == 0 {
            new.state = State::Free;
            next_free = std::mem::replace(&mut books.totals.first_free, chunk.0);
        }
        let lost_page = sheet.child(PAGES, chunk.place()).filter(|_| !new.has_page());
        if lost_page.is_some() || new.state == State::Free {
            let now = self.now() + 1;
            self.ended_at[chunk.0 as usize % END_TIMES].store(now, Relaxed);
            self.clock.store(now, Release);
            sheet.set_child(PAGES, chunk.place(), None);
        }
        sheet.set(chunk.line_at(), &new.line(next_free));
        drop(sheet);
        self.book(step, books, old, new).map(|()| lost_page.map(|page| (page, old.state)))
    }

    /// Carries a change of one account into the totals.
    fn book(&self, step: &Step<'_>, books: &mut Books, old: Account, new: Account) -> Result<()> {
        let Books { totals, debt, .. } = books;
        let share =
            |account: Account| if account.is_shared() { (1, account.held as u64) } else { (0, 0) };
        let ((old_pages, old_held), (new_pages, new_held)) = (share(old), share(new));
        let old_garbage = totals.garbage();
        totals.pages = totals.pages.saturating_add(new_pages).saturating_sub(old_pages);
        totals.held = totals.held.saturating_add(new_held).saturating_sub(old_held);
        *debt = debt.saturating_add(totals.garbage().saturating_sub(old_garbage));
        self.weigh(books);
        self.root.set_totals(step, &books.totals)
    }

    /// Reads all of one sheet.
    pub(super) fn survey(&self, number: usize) -> Result<SheetSurvey> {
        let chunks = self.totals().chunks;
        retry(|| {
            let sheet = self.sheet(number)?;
            let read = |chunk: Chunk| {
                let page = sheet.child(PAGES, chunk.place());
                let account = Account::of(sheet.get(chunk.line_at()));
                Some((chunk, account.filter(|account| account.has_page() == page.is_some())?, page))
            };
            let accounts: Option<_> =
                chunks_of(number).take_while(|chunk| chunk.0 <= chunks).map(read).collect();
            let accounts =
                accounts.ok_or_else(|| sheet.reject("a chunk's state does not match its page"))?;
            let index = self.index_of(number)?.page();
            let first_in_index = number.is_multiple_of(SHEETS_PER_INDEX).then_some(index);
            let own_pages = [Some(sheet.id()), first_in_index].into_iter().flatten().collect();
            sheet.validate().map(|()| SheetSurvey { own_pages, accounts })
        })
    }

    /// Forgets the chunks from `first` on, in a table that is being deallocated.
    pub(super) fn truncate(&self, step: &Step<'_>, first: Chunk) -> Result<()> {
        let totals = &mut self.books.lock().totals;
        totals.chunks = first.0 - 1;
        self.root.set_totals(step, totals)
    }

    #[cold]
    pub(super) fn damage(&self, problem: &str) -> Error {
        self.manager.damage(self.root.page, &format!("in this table's payload log, {problem}"))
    }
}

/// What one sheet says.
pub(super) struct SheetSurvey {
    /// The sheet's page, and its index page if it is the first there.
    pub(super) own_pages: Vec<PageId>,
    pub(super) accounts: Vec<(Chunk, Account, Option<PageId>)>,
}

fn chunks_of(sheet: usize) -> impl Iterator<Item = Chunk> {
    (1..=CHUNKS_PER_SHEET).map(move |place| Chunk((sheet * CHUNKS_PER_SHEET + place) as u32))
}
