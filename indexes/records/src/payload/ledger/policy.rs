//! When to collect, and which chunk. Writers pay for collections with the garbage that they make.

use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;

use tercet_bufmgr::{PAGE_SIZE, Result, Step, retry};

use super::{Account, Books, CHUNKS_PER_SHEET, Chunk, Ledger, Line, Sheet, State, chunks_of};

/// The bytes of new garbage that pay for one collection, which frees at least twice as many.
const COLLECTION_PRICE: u64 = PAGE_SIZE as u64 / 4;

/// Garbage below this is not worth collecting.
const TOLERATED_GARBAGE: u64 = 8 * PAGE_SIZE as u64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::payload) enum Urgency {
    None,
    /// More than a third is garbage.
    Due,
    /// More than two thirds are.
    Urgent,
}

impl Ledger {
    #[inline]
    pub(in crate::payload) fn urgency(&self) -> Urgency {
        match self.urgency.load(Relaxed) {
            0 => Urgency::None,
            1 => Urgency::Due,
            _ => Urgency::Urgent,
        }
    }

    /// Decides whether writers should collect.
    pub(super) fn weigh(&self, Books { totals, debt, .. }: &mut Books) {
        let (garbage, third) = (totals.garbage(), totals.bytes() / 3);
        *debt = garbage.min(*debt);
        let urgency = match garbage.saturating_sub(TOLERATED_GARBAGE) {
            _ if *debt < COLLECTION_PRICE => Urgency::None,
            excess if excess > 2 * third => Urgency::Urgent,
            excess if excess > third => Urgency::Due,
            _ => Urgency::None,
        };
        if self.urgency() != urgency {
            self.urgency.store(urgency as u8, Relaxed);
        }
    }

    /// Claims the emptiest sealed chunk of the next sheet, if at least half of it is garbage.
    pub(in crate::payload) fn claim_emptiest(&self, step: &Step<'_>) -> Result<Option<Chunk>> {
        let books = &mut *self.books.lock();
        if self.urgency() == Urgency::None || books.totals.chunks == 0 {
            return Ok(None);
        }
        books.hand = (books.hand + 1) % books.totals.sheets();
        let lines: [Line; CHUNKS_PER_SHEET] = retry(|| {
            let sheet = self.sheet(books.hand)?;
            let lines = sheet.get(offset_of!(Sheet, lines));
            sheet.validate().map(|()| lines)
        })?;
        let sealed =
            chunks_of(books.hand).zip(lines).filter(|(_, line)| line.state == State::Sealed as u16);
        let emptiest = sealed
            .min_by_key(|(_, line)| line.held)
            .filter(|(_, line)| usize::from(line.held) <= PAGE_SIZE / 2);
        // Garbage may be in few of many sheets, so a whole turn of the hand costs one collection.
        let price = if emptiest.is_some() {
            COLLECTION_PRICE
        } else {
            COLLECTION_PRICE.div_ceil(books.totals.sheets() as u64)
        };
        books.debt = books.debt.saturating_sub(price);
        self.weigh(books);
        let Some((chunk, _)) = emptiest else { return Ok(None) };
        self.claim_in(step, books, chunk).map(|()| Some(chunk))
    }

    /// Claims a chunk if it is sealed, and tells whether it did.
    pub(in crate::payload) fn claim(&self, step: &Step<'_>, chunk: Chunk) -> Result<bool> {
        let books = &mut *self.books.lock();
        let is_sealed = self.held_if_sealed(chunk)?.is_some();
        is_sealed.then(|| self.claim_in(step, books, chunk)).transpose().map(|_| is_sealed)
    }

    fn claim_in(&self, step: &Step<'_>, books: &mut Books, chunk: Chunk) -> Result<()> {
        let claimed = |it: Account| Some(Account { held: it.held + Account::CLAIM, ..it });
        self.change_in(step, books, chunk, claimed).map(drop)
    }

    pub(in crate::payload) fn chunk_after(&self, number: u32) -> Option<Chunk> {
        (number < self.totals().chunks).then(|| Chunk(number + 1))
    }

    /// The bytes that records name in a chunk, if it is sealed.
    pub(in crate::payload) fn held_if_sealed(&self, chunk: Chunk) -> Result<Option<usize>> {
        let line: Line = retry(|| {
            let sheet = self.sheet(chunk.sheet())?;
            let line = sheet.get(chunk.line_at());
            sheet.validate().map(|()| line)
        })?;
        Ok((line.state == State::Sealed as u16).then_some(line.held.into()))
    }
}
