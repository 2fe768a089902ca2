//! Changing a page under its exclusive latch.

use std::ops::{Deref, Range};

use tercet_device::Region;
use zerocopy::{Immutable, IntoBytes};

use super::Page;
use crate::page::Reference;
use crate::tiers::dram::Hold;
use crate::{PageId, References, Result, Step};

/// A page that this thread alone may change; dropping the guard releases it. The page is in a full
/// frame and its image for the checkpoint is safe, so no write can fail half way.
///
/// A write outside the page stores nothing, stops all writing, and is the error of [`Step::verify`].
pub struct WriteGuard<'a> {
    page: Page<'a>,
    hold: Hold<'a>,
    step: &'a Step<'a>,
}

impl<'a> WriteGuard<'a> {
    #[inline]
    pub(super) fn new(step: &'a Step<'a>, hold: Hold<'a>, id: PageId) -> Self {
        Self { page: Page::new(step.pool, *hold, id, None), hold, step }
    }

    /// Stores `value` at `offset`, which need not be aligned.
    #[inline(always)]
    pub fn set<T: IntoBytes + Immutable>(&mut self, offset: usize, value: &T) {
        if let Some(target) = self.writable(offset, size_of::<T>()) {
            target.store(0, value);
        }
    }

    /// Stores `bytes` from `offset` on.
    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if let Some(target) = self.writable(offset, bytes.len()) {
            target.write(0, bytes);
        }
    }

    /// Copies `len` bytes from `from` to `to`; the ranges may overlap.
    #[inline]
    pub fn copy_within(&mut self, from: usize, to: usize, len: usize) {
        if let Some(source) = self.resident(from, len)
            && let Some(target) = self.writable(to, len)
        {
            target.copy_from(source);
        }
    }

    /// Makes reference `index` name `child`.
    #[inline]
    pub fn set_child(&mut self, references: References, index: usize, child: Option<PageId>) {
        self.set(references.offset_of(index), &Reference::to(child).0);
    }

    /// Copies the references `from` to the indexes starting at `to`; they stay swizzled.
    pub fn move_children(&mut self, references: References, from: Range<usize>, to: usize) {
        if let Some(last) = from.len().checked_sub(1) {
            // A run that leaves the array starts past the page, and so fails like any other.
            let start = |first: usize| {
                let fits = references.offset_of(first.saturating_add(last)) < crate::PAGE_SIZE;
                if fits { references.offset_of(first) } else { crate::PAGE_SIZE }
            };
            self.copy_within(start(from.start), start(to), from.len() * References::WIDTH);
        }
    }

    /// Zeroes the page without loading it, and forgets where its references were.
    pub fn reset(&mut self) {
        self.hold.reset();
        self.page.direct = self.hold.data();
    }

    /// Confirms that no read or write so far lay outside the page.
    ///
    /// # Errors
    /// Damage, if one did.
    #[inline]
    pub fn verify(&self) -> Result<()> {
        self.page.trouble.get().map_or(Ok(()), |_| Err(self.out_of_bounds()))
    }

    /// Frees the page. Whatever referred to it must have been changed, or be latched to be.
    ///
    /// # Errors
    /// If an image that the checkpoint needs cannot be written.
    pub fn free(self) -> Result<()> {
        self.step.free_held(self.page.id, self.hold)
    }

    #[inline(always)]
    fn resident(&self, offset: usize, len: usize) -> Option<Region<'a>> {
        match self.page.direct.get(offset, len) {
            Some(bytes) => Some(bytes),
            None => self.load_resident(offset, len),
        }
    }

    #[inline(never)]
    fn load_resident(&self, offset: usize, len: usize) -> Option<Region<'a>> {
        if !self.make_resident(offset, len) {
            self.step.note_overrun(self.page.id);
            return None;
        }
        Some(self.hold.data().slice(offset, len))
    }

    #[inline(always)]
    fn writable(&mut self, offset: usize, len: usize) -> Option<Region<'a>> {
        let target = self.resident(offset, len)?;
        self.hold.mark_dirty(offset, len);
        Some(target)
    }
}

impl<'a> Deref for WriteGuard<'a> {
    type Target = Page<'a>;

    #[inline]
    fn deref(&self) -> &Page<'a> {
        &self.page
    }
}
