//! Splitting, balancing and merging middle pages.
//!
//! All three are one operation: the Mnodes of one or two neighbouring pages are dealt out to one, two or
//! three, and the parent's separators follow. Buffers and filters move along, and no leaf is touched.
//!
//! The middle layer is of use only while it stays in DRAM, so it is kept dense. A full page first shares
//! with a neighbour, and two full ones become three. Halving would leave all of them half empty at once,
//! since leaves under scattered inserts fill and split in step.

use std::ops::Range;

use tercet_bufmgr::{Access, Attempt, Result, Step, WriteGuard, retry};
use tercet_nodes::{Node, Room, entry_size};

use crate::middle::{Draft, MAX_MNODES, Middle, Snapshot};
use crate::{Sound, SpTree, ensure};

/// The most that balancing leaves in a page, in percent. With less room it would soon be needed again.
const BALANCED: usize = 94;

/// A page that is no fuller has room for any split of a leaf.
const ROOMY: usize = 50;

/// The most that a merge leaves in a page.
const MERGED: usize = 70;

/// How a full middle page gets room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Relief {
    /// Together with a neighbour.
    Balance,
    /// By itself.
    Split,
}

enum Regrouped {
    Done,
    /// The pages are to stay as they are.
    Declined,
    /// The parent has no room for separators of so many bytes.
    ParentFull(usize),
}

impl SpTree {
    /// Takes Mnodes off the key's middle page, unless another thread has done so.
    #[inline(never)]
    pub(crate) fn relieve(&self, step: &Step<'_>, key: &[u8], relief: Relief) -> Result<()> {
        while let Regrouped::ParentFull(size) = retry(|| self.try_relieve(step, key, relief))? {
            self.top.make_room(step, key, size)?;
        }
        Ok(())
    }

    fn try_relieve(&self, step: &Step<'_>, key: &[u8], relief: Relief) -> Attempt<Regrouped> {
        let (parent, index) = self.top.lowest_node(|node| node.route(key))?;
        let own = Middle::below(&parent, index, Access::Whole)?;
        let (count, mut upper) = (own.header.count(), Vec::new());
        own.append_bound(count, &mut upper)?;
        // Where the tree grows at its end, as under a bulk load, a full page is left behind.
        let is_at_end = upper.is_empty() && own.route(key)?.0 == count - 1;

        let mut emptier: Option<(usize, usize)> = None;
        if relief == Relief::Balance && !is_at_end {
            for other in neighbours(&parent, index) {
                let count = Middle::below(&parent, other, Access::Whole)?.header.count();
                emptier = emptier.filter(|&(fewest, _)| fewest <= count).or(Some((count, other)));
            }
        }
        let other = emptier.map_or(index, |(_, other)| other);
        let children = index.min(other)..index.max(other) + 1;
        regroup(step, parent, children.clone(), |all, pages| {
            let own = &pages[index - children.start];
            if own.fill() <= ROOMY || own.mnodes.len() < 2 {
                None
            } else if is_at_end {
                Some(vec![
                    all.part(0..all.mnodes.len() - 1),
                    all.part(all.mnodes.len() - 1..all.mnodes.len()),
                ])
            } else if pages.len() == 1 {
                deal(all, 2)
            } else {
                let at_most =
                    |fill| move |parts: &Vec<Draft<'_>>| parts.iter().all(|it| it.fill() <= fill);
                deal(all, 2).filter(at_most(BALANCED)).or_else(|| deal(all, 3).filter(at_most(100)))
            }
        })
    }

    /// Merges the key's middle page, if it has few Mnodes, with a neighbour. Tells whether it did.
    pub(crate) fn try_merge_middles(&self, step: &Step<'_>, key: &[u8]) -> Attempt<bool> {
        let (parent, index) = self.top.lowest_node(|node| node.route(key))?;
        let own = Middle::below(&parent, index, Access::Whole)?;
        own.page.validate()?;
        if own.header.count() > MAX_MNODES / 4 {
            return Ok(false);
        }
        for other in neighbours(&parent, index) {
            let children = index.min(other)..index.max(other) + 1;
            let outcome = regroup(step, parent.clone(), children, |all, _| {
                let mut merged = all.clone();
                merged.drop_empty();
                (merged.fill() <= MERGED).then(|| vec![merged])
            })?;
            if matches!(outcome, Regrouped::Done) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn neighbours(parent: &Node<'_>, index: usize) -> impl Iterator<Item = usize> + use<> {
    let right = (index < parent.header.count()).then_some(index + 1);
    index.checked_sub(1).into_iter().chain(right)
}

/// The Mnodes in so many parts of about equal weight, if there are enough for that.
fn deal<'d>(all: &Draft<'d>, parts: usize) -> Option<Vec<Draft<'d>>> {
    let count = all.mnodes.len();
    let weights = all.mnodes.iter().scan(0, |sum, mnode| {
        *sum += mnode.weight();
        Some(*sum)
    });
    let up_to: Vec<usize> = [0].into_iter().chain(weights).collect();
    let mut start = 0;
    let next_part = |part: usize| {
        let cuts = start + 1..=count.checked_sub(parts - part)?;
        let end = cuts.min_by_key(|&cut| up_to[cut].abs_diff(up_to[count] * part / parts))?;
        Some(all.part(std::mem::replace(&mut start, end)..end))
    };
    (1..=parts).map(next_part).collect()
}

/// Replaces one or two `children` of `parent` by the pages that `plan` makes of all their Mnodes, given
/// those also page by page.
fn regroup<'a>(
    step: &'a Step<'a>,
    parent: Node<'a>,
    children: Range<usize>,
    plan: impl for<'d> Fn(&Draft<'d>, &[Draft<'d>]) -> Option<Vec<Draft<'d>>>,
) -> Attempt<Regrouped> {
    let middles = children.clone().map(|index| Middle::below(&parent, index, Access::Whole));
    let middles = middles.collect::<Attempt<Vec<_>>>()?;
    let ids: Vec<_> = middles.iter().map(|middle| middle.page.id()).collect();
    if ids.contains(&parent.page.id()) || ids[1..].contains(&ids[0]) {
        return Err(parent.page.reject("two references name the same page"));
    }
    let separator = (children.len() > 1).then(|| parent.record(children.start)).transpose()?;
    let pages = middles.into_iter().map(|middle| middle.page.upgrade(step));
    let mut pages = pages.collect::<Attempt<Vec<_>>>()?;
    let snapshots = pages.iter().map(|page| Snapshot::of(page).map_err(|flaw| page.damage(flaw)));
    let snapshots = snapshots.collect::<Result<Vec<_>>>()?;
    let drafts: Vec<_> = snapshots.iter().map(Snapshot::draft).collect();
    parent.page.validate()?;
    let all = join(&drafts).map_err(|flaw| pages[0].damage(flaw))?;
    let Some(parts) = plan(&all, &drafts) else { return Ok(Regrouped::Declined) };

    let suffixes: Vec<_> =
        parts[1..].iter().map(|part| parent.probe(part.lower()).suffix).collect();
    let size = suffixes.iter().map(|suffix| entry_size(suffix.len(), 0)).sum();
    if size > 0 && parent.header.room_for(size) != Room::Free {
        return Ok(Regrouped::ParentFull(size));
    }
    // Allocating may wait for the SSD, so the parent is latched only afterwards.
    let fresh = (parts.len() > pages.len()).then(|| step.allocate()).transpose()?;
    let mut parent = match parent.upgrade(step) {
        Ok(parent) => parent,
        Err(interrupt) => {
            fresh.map(WriteGuard::free).transpose()?;
            return Err(interrupt);
        }
    };
    pages.extend(fresh);
    let surplus = pages.split_off(parts.len());
    separator.inspect(|&separator| parent.remove_child(separator));
    for (index, (suffix, page)) in (children.start..).zip(suffixes.iter().zip(&pages[1..])) {
        parent.insert_child(index, suffix, page.id());
    }
    parts.iter().zip(&mut pages).for_each(|(part, page)| part.install(page));
    surplus.into_iter().try_for_each(WriteGuard::free)?;
    Ok(Regrouped::Done)
}

fn join<'d>(pages: &[Draft<'d>]) -> Sound<Draft<'d>> {
    let mut all = pages[0].clone();
    for next in &pages[1..] {
        let is_adjacent = !all.upper.is_empty() && all.upper == next.lower();
        ensure(is_adjacent, "the upper fence is not the right sibling's lower fence")?;
        all.mnodes.extend(&next.mnodes);
        all.upper = next.upper;
    }
    Ok(all)
}
