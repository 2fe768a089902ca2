//! Compacting, splitting and merging leaves.
//!
//! All three are one operation: the records of one or two Mnodes, from their leaves and their buffers,
//! become as many new leaves as they need. That is none if there are no records, and at most two.

use std::ops::Range;

use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, Result, Step, WriteGuard, retry};
use tercet_nodes::shortest_above;

use crate::entry::{self, Entry, Ranked, sort_newest, walk};
use crate::key::Key;
use crate::leaf::{Blueprint, Copied, Latched, Load};
use crate::middle::{Draft, MAX_BUFFER_LEN, Middle, Mnode, Sketch, Snapshot};
use crate::write::{Aftermath, Upkeep};
use crate::{Sound, SpTree, ensure};

/// Records of more weight are split, since one leaf with them would soon be rebuilt again.
const COMPACTED: usize = Load::CAPACITY / 8 * 7;

/// The most weight that a merge leaves. The margin keeps a few keys from splitting and merging leaves.
const MERGED: usize = Load::CAPACITY / 4 * 3;

/// So many of the newest records must lie together to be taken for an ascending stream.
const STREAM: usize = 16;

// Cutting at the middle leaves each half with at most half of everything, and half of one record.
const _: () = assert!(
    (Load::CAPACITY + 2 * MAX_BUFFER_LEN + 2 * entry::MAX_SIZE) / 2 + 128 <= Load::CAPACITY
);

/// Why leaves are rebuilt.
#[derive(Clone, Copy)]
pub(crate) enum Goal<'e> {
    /// To take one more write.
    Write(&'e Entry<'e>),
    /// To make one of two that fit together.
    Merge,
    /// To fill the first of two as far as it goes.
    Pack,
}

/// What a rebuild came to.
pub(crate) struct Rebuilt {
    pub(crate) leaves: usize,
    pub(crate) aftermath: Aftermath,
}

pub(crate) fn is_underfull(load: Load) -> bool {
    load.weight() <= Load::CAPACITY / 4
}

impl SpTree {
    /// Rebuilds the `leaves` that `mnodes` have. Gives none, and changes nothing, if the middle page
    /// has no room for the outcome, or two leaves cannot be packed into two.
    #[inline(never)]
    pub(crate) fn rebuild<'a>(
        &self,
        step: &'a Step<'a>,
        mut middle: WriteGuard<'a>,
        mnodes: Range<usize>,
        leaves: Vec<Latched<'a>>,
        goal: Goal<'_>,
    ) -> Result<Option<Rebuilt>> {
        let write = if let Goal::Write(entry) = goal { Some(entry) } else { None };
        let snapshot = Snapshot::of(&middle).map_err(|flaw| middle.damage(flaw))?;
        let mut draft = snapshot.draft();
        let copies: Vec<_> =
            leaves.iter().map(|leaf| Copied::of(&leaf.page, leaf.header)).collect();
        let mut records = Vec::new();
        for (copied, leaf) in copies.iter().zip(&leaves) {
            copied.live(&mut records).map_err(|flaw| leaf.page.damage(flaw))?;
        }
        let replaced = write.and_then(|write| {
            records.iter().find_map(|old| old.entry.handle().filter(|_| old.entry.key == write.key))
        });
        let cut = gather(&draft, mnodes.clone(), write, &mut records)
            .and_then(|()| choose_cut(&records, goal))
            .map_err(|flaw| middle.damage(flaw))?;
        let Some(cut) = cut else { return Ok(None) };

        let (left, right) = records.split_at(cut);
        let mut parts =
            vec![(draft.bound(mnodes.start), Blueprint::for_new_leaf(&self.hasher, left))];
        if let Some((last, first)) = left.last().zip(right.first()) {
            let bound = shortest_above(last.entry.key, first.entry.key);
            parts.push((bound, Blueprint::for_new_leaf(&self.hasher, right)));
        }
        let sketches = parts.iter().map(|(lower, blueprint)| Sketch::new(lower, blueprint));
        draft.mnodes.splice(mnodes.clone(), sketches);
        if records.is_empty() {
            draft.drop_empty();
        }
        if !draft.fits() {
            return Ok(None);
        }

        let mut pages: Vec<_> = leaves.into_iter().map(|leaf| leaf.page).collect();
        let needed = if records.is_empty() { 0 } else { parts.len() };
        while pages.len() < needed {
            pages.push(step.allocate()?);
        }
        let surplus = pages.split_off(needed);
        for (index, (page, (_, blueprint))) in pages.iter_mut().zip(&parts).enumerate() {
            blueprint.install(page);
            draft.mnodes[mnodes.start + index].leaf = Some(page.id());
        }
        draft.install(&mut middle);
        surplus.into_iter().try_for_each(WriteGuard::free)?;

        let upkeep = match needed {
            0 => Some(Upkeep::Emptied),
            // Descending keys can each look like the start of a stream, and would each get a leaf.
            1.. if is_underfull(parts[needed - 1].1.load) => Some(Upkeep::Underfull),
            _ => None,
        };
        Ok(Some(Rebuilt { leaves: needed, aftermath: Aftermath { replaced, upkeep } }))
    }

    /// Merges pages on the way to `key`, from its leaf up, until none of them can be merged.
    #[inline(never)]
    pub(crate) fn shrink_around(
        &self,
        step: &Step<'_>,
        key: &Key<'_>,
        mut has_shrunk: bool,
    ) -> Result<()> {
        loop {
            while retry(|| self.try_merge_leaves(step, key))? {
                has_shrunk = true;
            }
            // A merge on one layer gives the pages below it new neighbours.
            let has_merged = has_shrunk
                && (retry(|| self.try_merge_middles(step, key.bytes))?
                    || self.top.merge_around(step, key.bytes, &|| ())?);
            if !has_merged {
                return Ok(());
            }
        }
    }

    /// Merges the key's leaf, if it is underfull, with a neighbour under the same middle page. Their
    /// Mnodes tell whether they fit together, so a leaf is only read to be merged.
    fn try_merge_leaves(&self, step: &Step<'_>, key: &Key<'_>) -> Attempt<bool> {
        let middle = self.middle_for(key)?;
        let Some(pair) = mergeable_pair(&middle, middle.route(key.bytes)?.0)? else {
            return middle.page.validate().map(|()| false);
        };
        Ok(self.rebuild_pair(step, middle, &pair, Goal::Merge)?.is_some())
    }

    /// Rebuilds the leaves of two neighbouring Mnodes together.
    pub(crate) fn rebuild_pair<'a>(
        &self,
        step: &'a Step<'a>,
        middle: Middle<'a>,
        pair: &[Mnode; 2],
        goal: Goal<'_>,
    ) -> Attempt<Option<Rebuilt>> {
        let pages = [middle.leaf(&pair[0], Access::Whole)?, middle.leaf(&pair[1], Access::Whole)?];
        if matches!(&pages, [Some(left), Some(right)] if left.id() == right.id()) {
            return Err(middle.page.reject("two Mnodes have the same leaf"));
        }
        let leaves = pages
            .into_iter()
            .zip(pair)
            .filter_map(|(page, mnode)| Some(Latched::new(step, page?, mnode.place.buckets())));
        let leaves = leaves.collect::<Attempt<Vec<_>>>()?;
        let mnodes = pair[0].index..pair[1].index + 1;
        Ok(self.rebuild(step, middle.page.upgrade(step)?, mnodes, leaves, goal)?)
    }
}

fn mergeable_pair(middle: &Middle<'_>, index: usize) -> Attempt<Option<[Mnode; 2]>> {
    let load = |mnode: &Mnode| mnode.state.load() + mnode.state.buffered();
    let own = middle.mnode(index)?;
    if is_underfull(own.state.load()) {
        let others =
            [index.checked_sub(1), Some(index + 1).filter(|&it| it < middle.header.count())];
        for other in others.into_iter().flatten() {
            let other = middle.mnode(other)?;
            if (load(&own) + load(&other)).weight() <= MERGED {
                return Ok(Some(if other.index < index { [other, own] } else { [own, other] }));
            }
        }
    }
    Ok(None)
}

/// Brings the `records` of the leaves of `mnodes` up to date with their buffers and with `write`, and
/// sorts them.
fn gather<'r>(
    draft: &Draft<'r>,
    mnodes: Range<usize>,
    write: Option<&Entry<'r>>,
    records: &mut Vec<Ranked<'r>>,
) -> Sound<()> {
    for mnode in &draft.mnodes[mnodes.clone()] {
        walk(mnode.buffer, 0, |spot, entry| {
            if !spot.is_dead {
                records.push(Ranked::new(entry, PAGE_SIZE + spot.at));
            }
        })?;
    }
    records.extend(write.map(|&entry| Ranked::new(entry, usize::MAX)));
    sort_newest(records);
    records.retain(|record| !record.entry.is_tombstone());

    let (lower, upper) = (draft.bound(mnodes.start), draft.bound(mnodes.end));
    let is_in_range = records.first().is_none_or(|first| lower <= first.entry.key)
        && records.last().is_none_or(|last| upper.is_empty() || last.entry.key < upper);
    ensure(is_in_range, "a key is outside the range of its Mnode")
}

/// How many of the records go to the first leaf; none if they are not to be rebuilt.
fn choose_cut(records: &[Ranked<'_>], goal: Goal<'_>) -> Sound<Option<usize>> {
    let all = Load::of(records);
    let (most_in_one, wanted_end) = match goal {
        Goal::Write(_) => (COMPACTED, None),
        Goal::Merge => {
            ensure(all.weight() <= MERGED, "a leaf has more records than its Mnode says")?;
            (MERGED, None)
        }
        Goal::Pack => (Load::CAPACITY, Some(records.len())),
    };
    if all.weight() <= most_in_one {
        return Ok(Some(records.len()));
    }
    let stream = wanted_end.or_else(|| stream_end(records));
    let lefts = records.iter().scan(Load::default(), |left, record| {
        *left = *left + Load::one(record.entry.size());
        Some(*left)
    });
    let weights = |left: &Load| (left.weight(), (all - *left).weight());
    let cut = lefts
        .take(records.len() - 1)
        .filter(|left| weights(left).0.max(weights(left).1) <= Load::CAPACITY)
        .min_by_key(|left| match stream {
            Some(end) => left.records.abs_diff(end),
            None => weights(left).0.abs_diff(weights(left).1),
        })
        .map(|left| left.records);
    ensure(cut.is_some() || matches!(goal, Goal::Pack), "a leaf has more records than fit in it")?;
    Ok(cut)
}

/// Where an ascending stream inserts, if the newest records are one. Cutting there leaves a full leaf
/// behind the stream, or parts it from the keys beyond. Threads may overtake each other a little.
fn stream_end(records: &[Ranked<'_>]) -> Option<usize> {
    let len = (records.len() / 2).clamp(2, STREAM);
    let mut by_age: Vec<_> = (0..records.len()).collect();
    let first = by_age.len().checked_sub(len)?;
    by_age.select_nth_unstable_by_key(first, |&rank| records[rank].age);
    let newest = &by_age[first..];
    let (low, high) = (*newest.iter().min()?, *newest.iter().max()?);
    let last = *newest.iter().max_by_key(|&&rank| records[rank].age)?;
    // A latecomer goes with the keys beyond it, so that their leaf is the one that is offered a merge.
    let end = if last == high { high + 1 } else { last };
    (high - low < len + len / 4 && high - last <= len / 8).then_some(end)
}
