//! Puts and deletes.
//!
//! Most go to the buffer, and touch no leaf. One that the buffer does not take *flushes* it: all its
//! entries go to the leaf together with that write. If they do not fit, the leaf is
//! [rebuilt](crate::rebuild). If the middle page has no room for the outcome, nothing is changed: it is
//! [relieved](crate::regroup), and the write starts over. The tree is whole between any two of these.

use tercet_access::OverflowHandle;
use tercet_bufmgr::{Access, Attempt, Result, Step, WriteGuard, retry};

use crate::SpTree;
use crate::entry::{Entry, Kind, sort_newest, walk};
use crate::key::Key;
use crate::leaf::{self, Blueprint, Copied, Found, Latched, Load, bucket_at};
use crate::middle::{Middle, Mnode, Sketch, Snapshot, is_bufferable};
use crate::rebuild::{Goal, is_underfull};
use crate::regroup::Relief;

/// What a write leaves to do once its pages are released.
#[derive(Default)]
pub(crate) struct Aftermath {
    /// The large value that the key had.
    pub(crate) replaced: Option<OverflowHandle>,
    pub(crate) upkeep: Option<Upkeep>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Upkeep {
    /// The leaf has shrunk, and may merge with a neighbour.
    Underfull,
    /// The leaf is gone, so its middle page may merge with a neighbour.
    Emptied,
    /// The leaf's filter has found no room to grow.
    Cramped,
}

/// An entry on its way into a leaf, and the record that it replaces there.
struct Arrival<'e> {
    key: Key<'e>,
    entry: Entry<'e>,
    old: Option<Found>,
}

impl Arrival<'_> {
    /// The record whose value it overwrites, if that is all that it does.
    fn overwrites(&self) -> Option<&Found> {
        self.old.as_ref().filter(|old| old.spot.is_shaped_like(&self.entry))
    }
}

impl SpTree {
    pub(crate) fn write(&self, step: &Step<'_>, entry: &Entry<'_>) -> Result<()> {
        let (key, mut relief) = (self.key(entry.key), Relief::Balance);
        let aftermath = loop {
            match retry(|| self.try_write(step, &key, entry))? {
                Some(aftermath) => break aftermath,
                None => self.relieve(step, entry.key, relief)?,
            }
            // Balancing need not make room for just this write. Splitting does, in the end.
            relief = Relief::Split;
        };
        if let Some(handle) = aftermath.replaced {
            self.overflow.free(step, entry.key, &handle)?;
        }
        match aftermath.upkeep {
            None => Ok(()),
            Some(Upkeep::Cramped) => self.relieve(step, entry.key, Relief::Balance),
            Some(upkeep) => self.shrink_around(step, &key, upkeep == Upkeep::Emptied),
        }
    }

    /// Gives none if the middle page must first get room.
    #[inline(always)]
    fn try_write(
        &self,
        step: &Step<'_>,
        key: &Key<'_>,
        entry: &Entry<'_>,
    ) -> Attempt<Option<Aftermath>> {
        let done = Some(Aftermath::default());
        let middle = self.middle_for(key)?;
        let (index, place) = middle.route(key.bytes)?;
        place.prefetch_state(&middle.page, index);
        let is_passed = place.may_have(&middle.page, key);
        if !is_passed && entry.is_tombstone() {
            return middle.page.validate().map(|()| done);
        }
        let mnode = middle.trust(Mnode::read(&middle.page, index, place))?;
        let buffered = if is_passed { middle.trust(mnode.find(&middle.page, key))? } else { None };
        if let Some(old) = buffered.filter(|old| old.is_shaped_like(entry)) {
            return middle.page.overwrite(step, old.value().start, entry.value).map(|()| done);
        }
        let is_bufferable = is_bufferable(entry.kind, entry.size());
        if is_bufferable && mnode.takes(entry.size(), is_passed) {
            let mut page = middle.page.upgrade(step)?;
            buffered.inspect(|old| old.mark_dead(&mut page));
            mnode.push(&mut page, key, entry, is_passed);
            return Ok(done);
        }
        let is_alone = !is_bufferable || mnode.buffer().is_empty();
        self.write_through(
            step,
            middle,
            mnode,
            key,
            entry,
            is_passed && is_alone && buffered.is_none(),
        )
    }

    /// Takes a write to the leaf. One that `may_overwrite` does so if it can, and leaves the buffer be.
    #[inline(never)]
    fn write_through<'a>(
        &self,
        step: &'a Step<'a>,
        middle: Middle<'a>,
        mnode: Mnode,
        key: &Key<'_>,
        entry: &Entry<'_>,
        may_overwrite: bool,
    ) -> Attempt<Option<Aftermath>> {
        let (buckets, mnodes) = (mnode.place.buckets(), mnode.index..mnode.index + 1);
        let Some(page) = middle.leaf(&mnode, Access::Lines)? else {
            let middle = middle.page.upgrade(step)?;
            let rebuilt = self.rebuild(step, middle, mnodes, Vec::new(), Goal::Write(entry))?;
            return Ok(rebuilt.map(|rebuilt| rebuilt.aftermath));
        };
        if may_overwrite {
            match leaf::find(&page, buckets, key).map_err(|flaw| page.reject(flaw))? {
                Some(Found { spot, .. }) if spot.is_shaped_like(entry) => {
                    let replaced = spot.handle(&page);
                    page.overwrite(step, spot.value().start, entry.value)?;
                    return Ok(Some(Aftermath { replaced, upkeep: None }));
                }
                None if entry.is_tombstone() => {
                    return page.validate().map(|()| Some(Aftermath::default()));
                }
                _ => {}
            }
        }
        // The leaf comes first, as latching it may have to wait for a frame.
        let mut leaf = Latched::new(step, page, buckets)?;
        let mut middle = middle.page.upgrade(step)?;
        Ok(match self.flush(&mut middle, mnode, &mut leaf, key, entry)? {
            None => self
                .rebuild(step, middle, mnodes, vec![leaf], Goal::Write(entry))?
                .map(|rebuilt| rebuilt.aftermath),
            flushed => flushed,
        })
    }

    /// Moves the buffer and `entry` to the leaf. Gives none, and changes nothing, if the leaf has no
    /// room for them or would be left empty.
    fn flush(
        &self,
        middle: &mut WriteGuard<'_>,
        mut mnode: Mnode,
        leaf: &mut Latched<'_>,
        key: &Key<'_>,
        entry: &Entry<'_>,
    ) -> Result<Option<Aftermath>> {
        let mut buffer = Vec::new();
        middle.append_to(mnode.buffer().start, mnode.buffer().len(), &mut buffer);
        let mut batch = Vec::with_capacity(mnode.state.buffered().records + 1);
        walk(&buffer, 0, |spot, entry| {
            if !spot.is_dead && entry.key != key.bytes {
                batch.push(Arrival { key: self.key(entry.key), entry, old: None });
            }
        })
        .map_err(|flaw| middle.damage(flaw))?;
        batch.push(Arrival { key: *key, entry: *entry, old: None });

        let before = mnode.state.load();
        let (load, appended) = look_up_all(leaf, &mut batch, before)?;
        if load.records == 0 || !leaf.header.has_room(appended, load.records) {
            return Ok(None);
        }
        let replaced = batch.last().and_then(|own| own.old?.spot.handle(&leaf.page));
        // Entries that died in the buffer count too: their keys are in the filter.
        let overwrites = apply(leaf, &batch)?;
        leaf.note_changes((mnode.state.buffered().records + 1).saturating_sub(overwrites));
        if !entry.is_tombstone() {
            mnode.add_to_filter(middle, key);
        }
        mnode.note_flush(middle, load, mnode.state.has_large() || entry.kind == Kind::Large);

        let is_cramped = leaf.header.is_due_for_sorting() && !self.sort(middle, mnode, leaf)?;
        let upkeep = match load.bytes < before.bytes && is_underfull(load) {
            true => Some(Upkeep::Underfull),
            false => is_cramped.then_some(Upkeep::Cramped),
        };
        Ok(Some(Aftermath { replaced, upkeep }))
    }

    /// Sorts a leaf whose buffer is empty, and builds its filter anew. Tells whether there was room for
    /// that. If not, the old order and filter are still right, and the next flush tries again.
    #[inline(never)]
    fn sort(
        &self,
        middle: &mut WriteGuard<'_>,
        mnode: Mnode,
        leaf: &mut Latched<'_>,
    ) -> Result<bool> {
        let (copied, mut records) = (Copied::of(&leaf.page, leaf.header), Vec::new());
        copied.live(&mut records).map_err(|flaw| leaf.page.damage(flaw))?;
        sort_newest(&mut records);
        let blueprint = Blueprint::for_sorting(&self.hasher, &records, &leaf.header)
            .map_err(|flaw| leaf.page.damage(flaw))?;
        if !mnode.refit(middle, &blueprint) {
            let snapshot = Snapshot::of(middle).map_err(|flaw| middle.damage(flaw))?;
            let mut draft = snapshot.draft();
            let own = &mut draft.mnodes[mnode.index];
            *own = Sketch { leaf: own.leaf, ..Sketch::new(own.lower, &blueprint) };
            if !draft.fits() {
                return Ok(false);
            }
            draft.install(middle);
        }
        blueprint.sort(leaf);
        Ok(true)
    }
}

/// Finds the records that a batch replaces. Gives what it makes of the leaf's `load`, and the bytes
/// that it appends.
fn look_up_all(
    leaf: &Latched<'_>,
    batch: &mut [Arrival<'_>],
    mut load: Load,
) -> Result<(Load, usize)> {
    let (page, buckets) = (&leaf.page, leaf.header.buckets());
    page.prefetch(leaf.header.tail().end);
    batch.iter().for_each(|arrival| page.prefetch(bucket_at(arrival.key.bucket(buckets))));
    for arrival in batch.iter() {
        leaf::likely_place(page, buckets, &arrival.key).inspect(|&at| page.prefetch(at));
    }
    let mut appended = 0;
    for arrival in batch {
        arrival.old = leaf::find(page, buckets, &arrival.key).map_err(|flaw| page.damage(flaw))?;
        if arrival.overwrites().is_none() {
            load = arrival.old.map_or(load, |old| load - Load::one(old.spot.size()));
            if !arrival.entry.is_tombstone() {
                load = load + Load::one(arrival.entry.size());
                appended += arrival.entry.size();
            }
        }
    }
    page.verify().map(|()| (load, appended))
}

/// Changes the leaf, and tells how many entries only overwrote a value.
fn apply(leaf: &mut Latched<'_>, batch: &[Arrival<'_>]) -> Result<usize> {
    let mut overwrites = 0;
    // All removals come first, so that the buckets never hold more than they do in the end.
    for arrival in batch {
        if let Some(old) = arrival.overwrites() {
            leaf.page.write(old.spot.value().start, arrival.entry.value);
            overwrites += 1;
        } else if let Some(old) = &arrival.old {
            leaf.remove(old);
        }
    }
    for arrival in batch.iter().filter(|it| it.overwrites().is_none() && !it.entry.is_tombstone()) {
        leaf.append(&arrival.key, &arrival.entry).map_err(|flaw| leaf.page.damage(flaw))?;
    }
    Ok(overwrites)
}
