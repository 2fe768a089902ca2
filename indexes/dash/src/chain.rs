//! A segment with its overflow pages, which take what it has no room for until it splits.
//!
//! An overflow page is laid out like a segment, and has the same span. Whoever changes any page of a
//! chain holds the segment's latch. Records never move within a chain, and its pages are freed from
//! the first to the last, so a reader needs only to validate each page as it reaches the next.
//!
//! A writer that waits for the next page while it holds a latch must know that this page is what its
//! link says, or two writers could wait for each other. So it [checks](check) the chain beforehand. Writers
//! add only sound links, so the result still holds when it has taken the latch.

use tercet_bufmgr::{Access, Attempt, Page, PageId, ReadGuard, Result, Step, WriteGuard};
use tercet_records::{Hasher, Key, Placed, Record};

use crate::place::{Place, Span};
use crate::segment::{self, Found, Home, Note, Slot};

const UNSOUND: &str = "a record has an unknown tag";
const STRAY: &str = "an overflow page is not the next of its chain";

/// Shows `accept` the records that match the key, until it takes one. Each has been validated.
#[inline(always)]
pub(crate) fn search<T>(
    segment: &ReadGuard<'_>,
    key: &Key<'_>,
    mut accept: impl FnMut(Record) -> Attempt<Option<T>>,
) -> Attempt<Option<T>> {
    match segment::find(segment, Home::of(key.position), |record| key.matches(record)) {
        Found::Missing => segment.validate().map(|()| None),
        Found::At(_, record) => match accept(validated(segment, record)?)? {
            None => search_all(segment.clone(), key, accept),
            taken => Ok(taken),
        },
        Found::Chained => search_all(segment.clone(), key, accept),
    }
}

/// The search for a key that collides with another, or may be in an overflow page.
#[cold]
#[inline(never)]
fn search_all<T>(
    mut page: ReadGuard<'_>,
    key: &Key<'_>,
    mut accept: impl FnMut(Record) -> Attempt<Option<T>>,
) -> Attempt<Option<T>> {
    loop {
        let mut records = Vec::new();
        let end = segment::find(&page, Home::of(key.position), |record| {
            records.extend(key.matches(record).then_some(*record));
            false
        });
        for record in records {
            if let Some(taken) = accept(validated(&page, record)?)? {
                return Ok(Some(taken));
            }
        }
        let Found::Chained = end else { return page.validate().map(|()| None) };
        page = next(&page, Access::Lines)?.ok_or_else(|| page.reject("a chain is cut short"))?;
    }
}

#[inline(always)]
fn validated(page: &ReadGuard<'_>, record: Record) -> Attempt<Record> {
    match segment::is_sound(&record) {
        true => page.validate().map(|()| record),
        false => Err(page.reject(UNSOUND)),
    }
}

/// Validates `page`, and starts to read the next one of its chain.
pub(crate) fn next<'a>(page: &ReadGuard<'a>, access: Access) -> Attempt<Option<ReadGuard<'a>>> {
    let Some(id) = segment::next(page) else { return page.validate().map(|()| None) };
    let link = Link::after(page);
    let next = page.visit(id, access)?;
    if Link::of(&next) == link { Ok(Some(next)) } else { Err(next.reject(STRAY)) }
}

/// Follows a chain to its end, to see that each link is sound. The caller must hold no latch.
pub(crate) fn check(segment: ReadGuard<'_>) -> Attempt<()> {
    let mut page = segment;
    while let Some(following) = next(&page, Access::Lines)? {
        page = following;
    }
    Ok(())
}

/// Appends the records of one page to `out`, validated.
pub(crate) fn gather(page: &ReadGuard<'_>, hasher: &Hasher, out: &mut Vec<Placed>) -> Attempt<()> {
    if segment::gather(page, hasher, out) { page.validate() } else { Err(page.reject(UNSOUND)) }
}

/// The span of the segment that the directory has for `place`, validated.
pub(crate) fn span_at(segment: &ReadGuard<'_>, place: Place) -> Attempt<Span> {
    match Link::of(segment) {
        Link { span, ordinal: 0 } if span.contains(place) => segment.validate().map(|()| span),
        _ => Err(segment.reject("a segment is not the one that its directory takes it for")),
    }
}

/// Which page of which chain a page is. Checking it keeps a damaged chain from running in a circle.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Link {
    span: Span,
    ordinal: u32,
}

impl Link {
    fn of(page: &Page<'_>) -> Self {
        Self { span: segment::span(page), ordinal: Note::Ordinal.get(page) }
    }

    fn after(page: &Page<'_>) -> Self {
        let Self { span, ordinal } = Self::of(page);
        Self { span, ordinal: ordinal.wrapping_add(1) }
    }

    fn allocate<'a>(self, step: &'a Step<'a>) -> Result<WriteGuard<'a>> {
        let mut page = step.allocate()?;
        Note::Span.set(&mut page, self.span.0);
        Note::Ordinal.set(&mut page, self.ordinal);
        Ok(page)
    }

    fn latch<'a>(self, step: &'a Step<'a>, id: PageId) -> Result<WriteGuard<'a>> {
        let page = step.write(id)?;
        if Self::of(&page) == self { Ok(page) } else { Err(page.damage(STRAY)) }
    }
}

/// A chain whose segment is latched. If other threads can reach it, it has been [checked](check).
pub(crate) struct Chain<'a> {
    step: &'a Step<'a>,
    pub(crate) segment: WriteGuard<'a>,
}

impl<'a> Chain<'a> {
    #[inline(always)]
    pub(crate) fn new(step: &'a Step<'a>, segment: WriteGuard<'a>) -> Self {
        Self { step, segment }
    }

    /// Puts `records` on new pages, and gives the first.
    pub(crate) fn build<'r>(
        step: &'a Step<'a>,
        span: Span,
        records: impl IntoIterator<Item = &'r Placed>,
    ) -> Result<PageId> {
        let mut chain = Self::new(step, Link { span, ordinal: 0 }.allocate(step)?);
        for Placed { position, record } in records {
            let home = Home::of(*position);
            if !segment::insert(&mut chain.segment, home, record) {
                chain.overflow(home, record)?;
            }
        }
        Ok(chain.segment.id())
    }

    /// Adds a record that the segment has no room for, and gives the [`Note::Arrivals`] before it of
    /// the page that took it.
    #[cold]
    pub(crate) fn overflow(&mut self, home: Home, record: &Record) -> Result<u32> {
        let (step, held, mut tail) = (self.step, [self.segment.id()], None);
        loop {
            let page = tail.as_mut().unwrap_or(&mut self.segment);
            let mut next = match latch_next(step, page, &held)? {
                Some(next) => next,
                None => Link::after(page)
                    .allocate(step)
                    .inspect(|next| Note::Next.set(page, next.id().get()))?,
            };
            segment::set_chained(page, home);
            if segment::insert(&mut next, home, record) {
                let arrivals = Note::Arrivals.get(&next);
                Note::Arrivals.set(&mut next, arrivals.wrapping_add(1));
                return Ok(arrivals);
            }
            tail = Some(next);
        }
    }

    /// Has `change` deal with the slot that holds `record`; none if no slot does.
    #[inline]
    pub(crate) fn change<T>(
        &mut self,
        home: Home,
        record: &Record,
        change: impl FnOnce(&mut WriteGuard<'_>, Slot) -> T,
    ) -> Result<Option<T>> {
        let (step, held, mut tail) = (self.step, [self.segment.id()], None);
        loop {
            let page = tail.as_mut().unwrap_or(&mut self.segment);
            let next = match segment::find(page, home, |other| other == record) {
                Found::At(slot, _) => return Ok(Some(change(page, slot))),
                Found::Missing => None,
                Found::Chained => latch_next(step, page, &held)?,
            };
            let Some(next) = next else { return Ok(None) };
            tail = Some(next);
        }
    }

    /// Appends all records to `out`. `held` are the pages that this thread has latched.
    pub(crate) fn gather(
        &self,
        hasher: &Hasher,
        held: &[PageId],
        out: &mut Vec<Placed>,
    ) -> Result<()> {
        let mut tail = None;
        loop {
            let page = tail.as_ref().unwrap_or(&self.segment);
            if !segment::gather(page, hasher, out) {
                return Err(page.damage(UNSOUND));
            }
            let Some(next) = latch_next(self.step, page, held)? else { return Ok(()) };
            tail = Some(next);
        }
    }

    /// Frees all pages, and tells how many they were.
    pub(crate) fn free(self) -> Result<usize> {
        let (mut page, mut freed) = (self.segment, 1);
        loop {
            let (link, next) = (Link::after(&page), segment::next(&page));
            page.free()?;
            let Some(next) = next else { return Ok(freed) };
            (page, freed) = (link.latch(self.step, next)?, freed + 1);
        }
    }
}

fn latch_next<'a>(
    step: &'a Step<'a>,
    page: &Page<'_>,
    held: &[PageId],
) -> Result<Option<WriteGuard<'a>>> {
    match segment::next(page) {
        None => Ok(None),
        Some(id) if id == page.id() || held.contains(&id) => Err(page.damage(STRAY)),
        Some(id) => Link::after(page).latch(step, id).map(Some),
    }
}
