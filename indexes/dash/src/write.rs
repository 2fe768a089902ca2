//! Puts, deletes and patches.
//!
//! A write first looks its key up as a reader would, and only then latches the segment. What it found
//! still holds by then, since a key has one writer at a time; only a collection may have given the
//! record another address, which shows when the record is looked for again.

use tercet_access::{Part, Patched};
use tercet_bufmgr::{Access, Attempt, Interrupt, ReadGuard, Result, Step, WriteGuard, retry};
use tercet_records::{Address, Content, Key, Record, patch_copy};
use zerocopy::IntoBytes;

use crate::DashTable;
use crate::chain::{self, Chain};
use crate::collect::Collector;
use crate::directory::Directory;
use crate::place::{MAX_DEPTH, Place};
use crate::segment::{self, Found, Home, STASH_BUCKET, Slot};

/// What is left to do when a write has released its latches.
enum Sequel {
    Nothing,
    /// This payload's record is gone.
    Release(Address),
    /// Overflow pages have taken another bucket's worth of records.
    SplitNext,
}

impl DashTable {
    #[inline]
    pub(crate) fn put_value(&self, step: &Step<'_>, key: &Key<'_>, value: &[u8]) -> Result<()> {
        self.pay_for_write(step)?;
        if Content::inline(key.bytes, value).is_none() && self.overwrite(step, key, value)? {
            return Ok(());
        }
        let link = |content| self.store(step, key, &Record::new(key.form, key.word, content));
        match (self.log.store(step, key.bytes, value, link)?, &self.directory) {
            (Sequel::Release(old), _) => self.log.release(step, &mut [old]),
            (Sequel::SplitNext, Directory::Linear(directory)) => self.split_next(step, directory),
            _ => Ok(()),
        }
    }

    pub(crate) fn patch_value(
        &self,
        step: &Step<'_>,
        key: &Key<'_>,
        offset: usize,
        bytes: &[u8],
    ) -> Result<Patched> {
        let in_place = retry(|| match self.version(key)? {
            Some(version) => version.patch(step, key.bytes, offset, bytes),
            None => Ok(Some(Patched::Absent)),
        })?;
        let get = |out: &mut _| self.read_value(key, Part::ALL, out);
        let put = |value: &[u8]| self.put_value(step, key, value);
        in_place.map_or_else(|| patch_copy(offset, bytes, get, put), Ok)
    }

    pub(crate) fn delete_key(&self, step: &Step<'_>, key: &Key<'_>) -> Result<()> {
        self.pay_for_write(step)?;
        let (place, home) = (Place::of(key.position), Home::of(key.position));
        let removed = retry(|| {
            let (segment, Some(old)) = self.current(key)? else { return Ok(None) };
            let emptied =
                self.change(step, segment, key, &old, |page, slot| slot.clear(page, home))?;
            emptied.map(|emptied| Some((old, emptied))).ok_or(Interrupt::Restart)
        })?;
        let Some((old, emptied_a_bucket)) = removed else { return Ok(()) };
        self.release(step, &old)?;
        // Segments do not count their records, which would cost each write another cache line.
        if emptied_a_bucket { self.shrink(step, place) } else { Ok(()) }
    }

    #[inline]
    fn pay_for_write(&self, step: &Step<'_>) -> Result<()> {
        if self.log.wants_collection() { self.log.collect(step, &Collector(self)) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn release(&self, step: &Step<'_>, old: &Record) -> Result<()> {
        old.address().map_or(Ok(()), |address| self.log.release(step, &mut [address]))
    }

    /// Lets a key reuse its payload for a value of the same length, and tells whether it did.
    fn overwrite(&self, step: &Step<'_>, key: &Key<'_>, value: &[u8]) -> Result<bool> {
        retry(|| {
            let watch = self.log.watch();
            let same_length = |record| watch.confirm_with_room(key, record, value);
            let version = chain::search(&self.segment_for(key)?, key, same_length)?;
            version.map_or(Ok(false), |version| version.overwrite(step, key.bytes, value))
        })
    }

    /// Makes `new` the key's record.
    #[inline]
    fn store(&self, step: &Step<'_>, key: &Key<'_>, new: &Record) -> Result<Sequel> {
        let (place, home) = (Place::of(key.position), Home::of(key.position));
        retry(|| match self.current(key)? {
            (segment, Some(old)) => match self.replace(step, segment, key, &old, new)? {
                true => Ok(old.address().map_or(Sequel::Nothing, Sequel::Release)),
                false => Err(Interrupt::Restart),
            },
            (segment, None) => {
                let fits = segment::insert(&mut self.upgrade(step, segment, place)?, home, new);
                if fits { Ok(Sequel::Nothing) } else { self.insert_into_full(step, key, new) }
            }
        })
    }

    /// The caller must hold no latch.
    #[cold]
    fn insert_into_full(&self, step: &Step<'_>, key: &Key<'_>, new: &Record) -> Attempt<Sequel> {
        let mut chain = self.latch_chain(step, Place::of(key.position))?;
        // Another writer may have made room meanwhile.
        if segment::insert(&mut chain.segment, Home::of(key.position), new) {
            return Ok(Sequel::Nothing);
        }
        let span = segment::span(&chain.segment);
        if !span.contains(Place::of(key.position)) {
            return Err(chain.segment.damage("a segment is given a key outside its span").into());
        }
        match &self.directory {
            Directory::Extendible(directory) if span.depth() < MAX_DEPTH => {
                self.split_full(step, directory, chain, span)?;
                Err(Interrupt::Restart)
            }
            _ => match chain.overflow(Home::of(key.position), new)? % STASH_BUCKET {
                0 => Ok(Sequel::SplitNext),
                _ => Ok(Sequel::Nothing),
            },
        }
    }

    /// Puts `new` in the place of `old`, and tells whether that was still there.
    #[inline]
    pub(crate) fn replace(
        &self,
        step: &Step<'_>,
        segment: ReadGuard<'_>,
        key: &Key<'_>,
        old: &Record,
        new: &Record,
    ) -> Attempt<bool> {
        let home = Home::of(key.position);
        // A change of the value word alone leaves a mini page small.
        if old.tag == new.tag
            && let Found::At(slot, _) = segment::find(&segment, home, |record| record == old)
        {
            return segment.overwrite(step, slot.value_at(), new.value.as_bytes()).map(|()| true);
        }
        Ok(self.change(step, segment, key, old, |page, slot| slot.replace(page, new))?.is_some())
    }

    /// Has `change` deal with the slot that holds the key's `record`; none if no slot does.
    #[inline]
    fn change<T>(
        &self,
        step: &Step<'_>,
        segment: ReadGuard<'_>,
        key: &Key<'_>,
        record: &Record,
        change: impl FnOnce(&mut WriteGuard<'_>, Slot) -> T,
    ) -> Attempt<Option<T>> {
        let (place, home) = (Place::of(key.position), Home::of(key.position));
        let mut page = self.upgrade(step, segment, place)?;
        match segment::find(&page, home, |other| other == record) {
            Found::At(slot, _) => Ok(Some(change(&mut page, slot))),
            Found::Missing => Ok(None),
            Found::Chained => {
                drop(page);
                Ok(self.latch_chain(step, place)?.change(home, record, change)?)
            }
        }
    }

    /// The key's segment, and its record.
    #[inline(always)]
    fn current(&self, key: &Key<'_>) -> Attempt<(ReadGuard<'_>, Option<Record>)> {
        let watch = self.log.watch();
        let segment = self.segment_for(key)?;
        let record = chain::search(&segment, key, |record| watch.confirm_key(key, record))?;
        Ok((segment, record))
    }

    /// Latches the segment of `place`, which most likely is still `segment`, for a change that needs
    /// no other page.
    #[inline(always)]
    fn upgrade<'a>(
        &'a self,
        step: &'a Step<'a>,
        segment: ReadGuard<'a>,
        place: Place,
    ) -> Attempt<WriteGuard<'a>> {
        match segment.upgrade(step) {
            Err(Interrupt::Restart) => Ok(self.latch(step, place)?),
            page => page,
        }
    }

    fn latch<'a>(&'a self, step: &'a Step<'a>, place: Place) -> Result<WriteGuard<'a>> {
        retry(|| self.directory.segment(&self.manager, place, Access::Lines)?.upgrade(step))
    }

    /// Latches the segment of `place`, for a change that may need its overflow pages or the directory.
    /// The caller must hold no latch.
    #[cold]
    pub(crate) fn latch_chain<'a>(&'a self, step: &'a Step<'a>, place: Place) -> Result<Chain<'a>> {
        self.check_links(place)?;
        self.latch(step, place).map(|page| Chain::new(step, page))
    }

    /// Checks all pages that a writer may wait for while it has latched the segment of `place`. The
    /// caller must hold no latch.
    pub(crate) fn check_links(&self, place: Place) -> Result<()> {
        retry(|| {
            let segment = self.directory.segment(&self.manager, place, Access::Lines)?;
            let span = chain::span_at(&segment, place)?;
            chain::check(segment)?;
            self.directory.check_path(&self.manager, span.first())
        })
    }
}
