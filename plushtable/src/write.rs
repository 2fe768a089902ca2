//! Puts, deletes and patches.
//!
//! A write stores a record in its shard's DRAM page and looks no further down. Before that it pays
//! for the table's upkeep, with at most one migration or one collection.

use tercet_access::{Part, Patched};
use tercet_bufmgr::{Access, Attempt, Change, Interrupt, Result, Step, retry};
use tercet_records::{Address, Content, Key, PayloadLog, Record, patch_copy};

use crate::PlushTable;
use crate::bucket::{self, Found, Header, USUAL_RECORDS};
use crate::collect::Collector;

impl PlushTable {
    #[inline]
    pub(crate) fn pay_for_write(&self, step: &Step<'_>, key: &Key<'_>) -> Result<()> {
        let shard = self.shard(key.position);
        if shard.take_due() {
            self.maintain(step, shard)
        } else if self.log.wants_collection() {
            self.log.collect(step, &Collector(self))
        } else {
            Ok(())
        }
    }

    /// Asks the CPU for where a write would put the key's record.
    #[inline]
    pub(crate) fn prefetch_slot(&self, key: &[u8]) {
        let Ok(Key { position, .. }) = self.placement.key(key) else { return };
        let shard = self.shard(position);
        if let Some(anchor) = shard.dram_page.get() {
            self.manager
                .prefetch_to_write(anchor, shard.dram_homes.lines(position).into_iter().take(6));
        }
    }

    #[inline]
    pub(crate) fn write_value(&self, step: &Step<'_>, key: &Key<'_>, value: &[u8]) -> Result<()> {
        if let Some(content) = Content::inline(key.bytes, value) {
            self.store(step, key, content)
        } else if PayloadLog::is_large(key.bytes, value) {
            self.write_large_value(step, key, value)
        } else if retry(|| self.overwrite_recent_payload(step, key, value))? {
            Ok(())
        } else {
            self.log.append(step, key.bytes, value, |address| {
                self.store(step, key, Content::Payload(address))
            })
        }
    }

    pub(crate) fn write_tombstone(&self, step: &Step<'_>, key: &Key<'_>) -> Result<()> {
        if self.shard(key.position).dram_page.get().is_none() {
            Ok(())
        } else if key.form.is_long() {
            self.log.append(step, key.bytes, &[], |address| {
                self.store(step, key, Content::Tombstone(Some(address)))
            })
        } else {
            self.store(step, key, Content::Tombstone(None))
        }
    }

    pub(crate) fn patch_value(
        &self,
        step: &Step<'_>,
        key: &Key<'_>,
        offset: usize,
        bytes: &[u8],
    ) -> Result<Patched> {
        let in_place = retry(|| match self.newest(&self.log.watch(), key)? {
            None => Ok(Some(Patched::Absent)),
            Some(version) => version.patch(step, key.bytes, offset, bytes),
        })?;
        if let Some(patched) = in_place {
            return Ok(patched);
        }
        let get = |out: &mut _| self.read_value(key, Part::ALL, out);
        patch_copy(offset, bytes, get, |value| self.write_value(step, key, value))
    }

    /// Lets a hot key reuse its payload for a value of the same length, and so leave no garbage.
    fn overwrite_recent_payload(
        &self,
        step: &Step<'_>,
        key: &Key<'_>,
        value: &[u8],
    ) -> Attempt<bool> {
        let shard = self.shard(key.position);
        let Some(anchor) = shard.dram_page.get() else { return Ok(false) };
        let watch = self.log.watch();
        let page = self.manager.read(anchor, Access::Resident)?;
        let mut same_length = |record| watch.confirm_with_room(key, record, value);
        match bucket::find(&page, shard.dram_homes, key, self.simd, &mut same_length)? {
            // The write has reserved room to append, but not to alter an old chunk.
            Found::At(_, version) if self.manager.can_reserve(Change::Grow, 0) => {
                version.overwrite(step, key.bytes, value)
            }
            _ => Ok(false),
        }
    }

    /// Beside the cost of such a value a lookup is nothing, so this put is not blind: a large value
    /// that it hides is freed at once, and not when the two records meet.
    fn write_large_value(&self, step: &Step<'_>, key: &Key<'_>, value: &[u8]) -> Result<()> {
        let (watch, hidden) = retry(|| {
            let watch = self.log.watch();
            let hidden = self.newest(&watch, key)?.and_then(|version| version.record.address());
            Ok((watch, hidden))
        })?;
        self.store(step, key, Content::Payload(self.log.add_large(step, key.bytes, value)?))?;
        hidden
            .filter(|address| address.is_large())
            .map_or(Ok(()), |address| watch.retire(step, address))
    }

    #[inline]
    fn store(&self, step: &Step<'_>, key: &Key<'_>, content: Content) -> Result<()> {
        self.store_if(step, key, content, |_, _| true).map(drop)
    }

    /// Makes `content` the key's newest record, provided that `allowed` agrees, given the DRAM page's
    /// generation and the key's record in that page. Tells whether it did.
    #[inline(always)]
    pub(crate) fn store_if(
        &self,
        step: &Step<'_>,
        key: &Key<'_>,
        content: Content,
        allowed: impl Fn(u64, Option<&Record>) -> bool,
    ) -> Result<bool> {
        let shard = self.shard(key.position);
        let anchor = shard.dram_page_for_writing(step, self.root)?;
        let (stored, replaced): (bool, Option<Address>) = retry(|| {
            let watch = self.log.watch();
            let page = self.manager.read(anchor, Access::Resident)?;
            let header = Header::of(&page);
            if header.records >= USUAL_RECORDS as u32 {
                page.validate()?;
                self.hand_over(step, shard, anchor)?;
                return Err(Interrupt::Restart);
            }
            let mut same_key = |record: Record| watch.confirm_key(key, record);
            let (slot, old) =
                match bucket::find(&page, shard.dram_homes, key, self.simd, &mut same_key)? {
                    Found::At(slot, old) => (slot, Some(old)),
                    Found::Missing(Some(slot)) => (slot, None),
                    Found::Missing(None) => {
                        return Err(page.reject("a page has more records than it counts"));
                    }
                };
            if !allowed(header.generation, old.as_ref()) {
                return Ok((false, None));
            }
            let mut page = page.upgrade(step)?;
            slot.store(&mut page, &Record::new(key.form, key.word, content));
            if old.is_none() {
                bucket::set_record_count(&mut page, header.records + 1);
            }
            Ok((true, old.and_then(|old| old.address())))
        })?;
        replaced.map_or(Ok(()), |address| self.log.release(step, &mut [address])).map(|()| stored)
    }
}
