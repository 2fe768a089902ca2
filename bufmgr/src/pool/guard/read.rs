//! Optimistic reading, and the ways from one page to the next.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Page, Trouble, WriteGuard};
use crate::ids::FrameNumber;
use crate::page::Reference;
use crate::pool::Pool;
use crate::tiers::dram::{Frame, Hold, Version};
use crate::{Access, Anchor, Attempt, Counter, Interrupt, PageId, References, Result, Step};

/// An optimistic view of a page. It holds nothing and writes nothing: the page may change or leave
/// DRAM at any moment, and what was read is garbage unless [`validate`](Self::validate) then succeeds.
pub struct ReadGuard<'a> {
    page: Page<'a>,
    version: Version,
}

/// What was wanted, or else the page that would have to come from SSD first.
pub type Cached<T> = std::result::Result<T, PageId>;

/// Where a page was when it was last read. It can outlive the page, whose id may then be another's:
/// its holder must have a way to tell.
#[derive(Default)]
pub struct Bookmark(AtomicU64);

impl Bookmark {
    /// The page that it was last set to.
    #[inline]
    pub fn page(&self) -> Option<PageId> {
        Reference(self.0.load(Relaxed)).page()
    }

    /// Sets it to the page of `guard`.
    #[inline]
    pub fn set(&self, guard: &ReadGuard<'_>) {
        self.0.store(Reference::swizzled(guard.page.id, guard.page.frame.number()).0, Relaxed);
    }
}

impl<'a> ReadGuard<'a> {
    #[inline(always)]
    fn new(pool: &'a Pool, frame: Frame<'a>, id: PageId, version: Version) -> Self {
        Self { page: Page::new(pool, frame, id, Some(version)), version }
    }

    /// It waits for no writer: the reference may be garbage, and name a page that this thread has latched.
    #[inline(always)]
    pub(crate) fn swizzled(
        pool: &'a Pool,
        id: PageId,
        frame: FrameNumber,
        access: Access,
    ) -> Option<Self> {
        let frame = pool.tiers.dram.frame_numbered(frame)?;
        let version = frame.version_now(id)?;
        if !frame.suits(access) {
            return None;
        }
        frame.touch(access);
        pool.tiers.counters.add(Counter::SwizzledHits, 1);
        Some(Self::new(pool, frame, id, version))
    }

    #[inline(never)]
    pub(crate) fn by_id(pool: &'a Pool, id: PageId, access: Access) -> Result<Self> {
        let (frame, version) = pool.fix(id, access)?;
        Ok(Self::new(pool, frame, id, version))
    }

    /// Finds the page by its id, and swizzles the anchor.
    #[inline(never)]
    pub(crate) fn by_anchor(pool: &'a Pool, anchor: &Anchor, access: Access) -> Result<Self> {
        let guard = Self::by_id(pool, anchor.page(), access)?;
        if pool.techniques.swizzling {
            anchor.swizzle(guard.page.frame.number());
        }
        Ok(guard)
    }

    #[inline(always)]
    pub(crate) fn reopen(pool: &'a Pool, bookmark: &Bookmark, access: Access) -> Option<Self> {
        let reference = Reference(bookmark.0.load(Relaxed));
        let id = reference.page().filter(|_| pool.techniques.swizzling)?;
        Self::swizzled(pool, id, reference.frame(), access)
    }

    /// Confirms that everything read so far was the page's real content.
    ///
    /// # Errors
    /// A restart if the page has changed or moved; damage if a read lay outside the page.
    #[inline(always)]
    pub fn validate(&self) -> Attempt<()> {
        if self.page.frame.is_at(self.version) && self.page.trouble.get().is_none() {
            return Ok(());
        }
        Err(self.interruption())
    }

    #[cold]
    fn interruption(&self) -> Interrupt {
        let Page { pool, frame, .. } = self.page;
        match self.page.trouble.get() {
            Some(Trouble::OutOfBounds) if frame.is_at(self.version) => self.out_of_bounds().into(),
            Some(Trouble::MiniPageFull) => {
                let promoted = frame.hold_at(self.version).map(|mini| pool.loader().promote(mini));
                promoted.and_then(Result::err).map_or(Interrupt::Restart, Interrupt::from)
            }
            _ => Interrupt::Restart,
        }
    }

    /// What to return when the contents make no sense: a restart if they were garbage, else damage.
    #[cold]
    pub fn reject(&self, problem: &str) -> Interrupt {
        self.validate().err().unwrap_or_else(|| self.damage(problem).into())
    }

    /// Starts to read the child that reference `index` names, and swizzles the reference. This
    /// page is validated after the child has been reached, and is not latched while it is loaded.
    /// Reaching a child waits for its writer, so the caller must hold no latch that the writer may want.
    ///
    /// # Errors
    /// As [`validate`](Self::validate); also if the reference is empty or the child cannot be loaded.
    #[inline(always)]
    pub fn follow(&self, references: References, index: usize, access: Access) -> Attempt<Self> {
        match self.swizzled_child(references, index, access) {
            Some(child) => self.validate().map(|()| child),
            None => self.follow_and_swizzle(references, index, access),
        }
    }

    /// Like [`follow`](Self::follow), but gives the child's id instead where it would read from
    /// SSD, for the caller to [load](crate::BufferManager::load_many) with others.
    ///
    /// # Errors
    /// As [`follow`](Self::follow).
    #[inline(always)]
    pub fn follow_cached(
        &self,
        references: References,
        index: usize,
        access: Access,
    ) -> Attempt<Cached<Self>> {
        match self.swizzled_child(references, index, access) {
            Some(child) => self.validate().map(|()| Ok(child)),
            None => self.follow_unless_on_ssd(references, index, access),
        }
    }

    /// Becomes the child that reference `index` names if the reference is swizzled, and tells whether it
    /// was. Unlike [`follow`](Self::follow) this copies no guard, which a hot descent would notice.
    ///
    /// # Errors
    /// As [`validate`](Self::validate).
    #[inline(always)]
    pub fn descend_swizzled(
        &mut self,
        references: References,
        index: usize,
        access: Access,
    ) -> Attempt<bool> {
        let Some(child) = self.swizzled_child(references, index, access) else { return Ok(false) };
        self.validate()?;
        *self = child;
        Ok(true)
    }

    /// The child that a swizzled reference leads to. This page must be validated afterwards.
    #[inline(always)]
    fn swizzled_child(&self, references: References, index: usize, access: Access) -> Option<Self> {
        let reference = Reference(self.get(references.offset_of(index)));
        Self::swizzled(self.page.pool, reference.page()?, reference.frame(), access)
    }

    #[inline(never)]
    fn follow_unless_on_ssd(
        &self,
        references: References,
        index: usize,
        access: Access,
    ) -> Attempt<Cached<Self>> {
        match self.child(references, index).filter(|&id| !self.page.pool.table.contains(id)) {
            Some(id) => self.validate().map(|()| Err(id)),
            None => self.follow_and_swizzle(references, index, access).map(Ok),
        }
    }

    /// Asks the CPU to fetch the latch of child `index` and its lines at `offsets`, without waiting
    /// for any. It does nothing unless the reference is swizzled.
    #[inline(always)]
    pub fn prefetch_child(
        &self,
        references: References,
        index: usize,
        offsets: impl IntoIterator<Item = usize>,
    ) {
        if let Some(bytes) = self.page.direct.get(references.offset_of(index), References::WIDTH) {
            self.page.pool.tiers.dram.prefetch(Reference(bytes.load(0)).frame(), offsets);
        }
    }

    /// Like [`follow`](Self::follow), for an id that was read from this page's own bytes.
    ///
    /// # Errors
    /// As [`validate`](Self::validate); also if the page cannot be loaded.
    pub fn visit(&self, id: PageId, access: Access) -> Attempt<Self> {
        self.validate()?;
        let child = Self::by_id(self.page.pool, id, access);
        // A child that was freed meanwhile fails to load, which is no error if this page changed.
        self.validate()?;
        Ok(child?)
    }

    #[inline(never)]
    fn follow_and_swizzle(
        &self,
        references: References,
        index: usize,
        access: Access,
    ) -> Attempt<Self> {
        let Some(id) = self.child(references, index) else {
            return Err(self.reject("a reference that must name a page is empty"));
        };
        let child = self.visit(id, access)?;
        if self.page.pool.techniques.swizzling
            && !self.page.direct.is_empty()
            && let Some(parent) = self.page.frame.try_hold_at(self.version)
        {
            parent.swizzle(references, index, Reference::swizzled(id, child.page.frame.number()));
        }
        Ok(child)
    }

    /// Latches the page for writing, provided that it is still as it was read. This never waits
    /// for another writer, so guards can be upgraded in any order. A mini page is promoted.
    ///
    /// # Errors
    /// As [`validate`](Self::validate); also if no frame can be freed.
    #[inline]
    pub fn upgrade(self, step: &'a Step<'a>) -> Attempt<WriteGuard<'a>> {
        let mut hold = self.hold()?;
        if hold.is_mini() {
            hold = self.page.pool.loader().promote(hold)?;
        }
        Ok(WriteGuard::new(step, step.begin_change(hold)?, self.page.id))
    }

    /// Overwrites `bytes` at `offset`, provided that the page is still as it was read. Unlike
    /// [`upgrade`](Self::upgrade) it leaves a mini page small.
    ///
    /// # Errors
    /// As [`upgrade`](Self::upgrade). The page is then unchanged.
    #[inline]
    pub fn overwrite(self, step: &'a Step<'a>, offset: usize, bytes: &[u8]) -> Attempt<()> {
        if self.page.direct.get(offset, bytes.len()).is_none() {
            self.make_resident(offset, bytes.len());
        }
        step.begin_change(self.hold()?)?.write(offset, bytes);
        Ok(())
    }

    #[inline]
    fn hold(&self) -> Attempt<Hold<'a>> {
        self.validate()?;
        self.page.frame.hold_at(self.version).ok_or(Interrupt::Restart)
    }
}

impl Clone for ReadGuard<'_> {
    #[inline]
    fn clone(&self) -> Self {
        Self { page: Page { trouble: self.page.trouble.clone(), ..self.page }, ..*self }
    }
}

impl<'a> Deref for ReadGuard<'a> {
    type Target = Page<'a>;

    #[inline]
    fn deref(&self) -> &Page<'a> {
        &self.page
    }
}
