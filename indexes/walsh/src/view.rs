//! An optimistic view of one area.
//!
//! Every write to an area changes its head page, so a reader that needed the head to stay as it was
//! could starve. It need not: flushed logs keep their places, and objects only move from the open log
//! to the fresh ones, which is the order in which they are searched. So a view looks at the head again
//! and goes on. Only a rehash of the area makes its reader start over.

use tercet_bufmgr::{Access, Attempt, Cached, Interrupt, ReadGuard, retry};

use crate::WalshTable;
use crate::area::{Generation, Header, REFERENCES, log_reference, place_of};
use crate::chain::{Address, Chain};
use crate::entry::Entry;

pub(crate) struct View<'a> {
    table: &'a WalshTable,
    pub(crate) head: ReadGuard<'a>,
    /// As it was when the view began.
    pub(crate) header: Header,
}

impl WalshTable {
    /// The area that has `hash`.
    #[inline(always)]
    pub(crate) fn view(&self, hash: u64) -> Attempt<View<'_>> {
        self.view_after(hash, |_| {})
    }

    /// The same, for a lookup of `hash`.
    #[inline(always)]
    pub(crate) fn view_for_lookup(&self, hash: u64) -> Attempt<View<'_>> {
        self.view_after(hash, |entry| entry.prefetch_chains(hash))
    }

    #[inline(always)]
    fn view_after(&self, hash: u64, prefetch: impl Fn(&Entry<'_>)) -> Attempt<View<'_>> {
        let mut overtaken = None;
        loop {
            let entry = self.root.entry_for(&self.manager, hash)?;
            prefetch(&entry);
            let view = View::new(self, entry.head()?)?;
            let span = view.header.span();
            if span.number == entry.number && span.contains(hash) {
                return Ok(view);
            }
            // The area has split since its upper half was looked for, which has a larger number.
            if overtaken.replace(entry.number) >= Some(entry.number) {
                return Err(view.head.reject("an area is not where its hashes belong"));
            }
        }
    }
}

impl<'a> View<'a> {
    #[inline(always)]
    pub(crate) fn new(table: &'a WalshTable, head: ReadGuard<'a>) -> Attempt<Self> {
        let header = Header::of(&head)?;
        head.validate().map(|()| Self { table, head, header })
    }

    /// Starts to read the page that reference `index` of the head names.
    #[inline(always)]
    pub(crate) fn follow(&mut self, index: usize, access: Access) -> Attempt<ReadGuard<'a>> {
        loop {
            match self.head.follow(REFERENCES, index, access) {
                Err(Interrupt::Restart) => self.refresh()?,
                page => return page,
            }
        }
    }

    /// Like [`follow`](Self::follow), but names the page instead if it is only on SSD.
    #[inline(always)]
    pub(crate) fn follow_cached(
        &mut self,
        index: usize,
        access: Access,
    ) -> Attempt<Cached<ReadGuard<'a>>> {
        loop {
            match self.head.follow_cached(REFERENCES, index, access) {
                Err(Interrupt::Restart) => self.refresh()?,
                page => return page,
            }
        }
    }

    /// Runs `read` until it is not interrupted, or the area has been replaced.
    #[inline(always)]
    pub(crate) fn persist<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Attempt<T>,
    ) -> Attempt<T> {
        loop {
            match read(self) {
                Err(Interrupt::Restart) => self.refresh()?,
                outcome => return outcome,
            }
        }
    }

    /// Looks at the head again. A restart means that the area has been replaced.
    #[cold]
    fn refresh(&mut self) -> Attempt<()> {
        let span = self.header.span();
        let now = retry(|| self.table.view(span.first()))?;
        if (now.header.span(), now.header.stamp) != (span, self.header.stamp) {
            return Err(Interrupt::Restart);
        }
        self.head = now.head;
        Ok(())
    }

    /// The chain of `hash` in a generation; an empty one if the generation is.
    #[inline(always)]
    pub(crate) fn chain(&mut self, generation: Generation, hash: u64) -> Attempt<Chain> {
        if !self.header.has(generation) {
            return Ok(Chain::default());
        }
        let (block, offset) = place_of(self.header.chain_of(hash));
        let page = self.follow(generation.block_reference(block), Access::Lines)?;
        let chain = page.get(offset);
        page.validate().map(|()| chain)
    }

    /// Asks the CPU for a flushed object, and for the line before it, where a settled chain goes on.
    #[inline(always)]
    pub(crate) fn prefetch_object(&self, address: Address) {
        let at = address.offset();
        let lines = [at, at + 21, at.saturating_sub(64)];
        self.head.prefetch_child(REFERENCES, log_reference(address.log()), lines);
    }
}
