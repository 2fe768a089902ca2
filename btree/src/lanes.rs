//! Many lookups at once.
//!
//! The lookups descend side by side, in *lanes*. Each stage asks for what the next one reads, in all
//! lanes, so that their cache misses and SSD reads overlap. A lane whose node changes under it is
//! dropped, and its key is left to a lookup of its own.
//!
//! A prefetch that misses the TLB holds up the CPU until the address is known. Such misses overlap
//! only if few instructions lie between them, so asking has loops of its own, apart from searching.

use std::ops::Range;

use tercet_access::{Answers, MAX_BATCH};
use tercet_bufmgr::{Access, Attempt, Error, Interrupt, PageId, Result};

use crate::BTree;
use crate::layout::{CHILDREN, Record, Slot};
use crate::node::Node;

/// One lookup, in some node.
struct Lane<'a, 'k> {
    /// The key's place in its batch.
    number: usize,
    key: &'k [u8],
    node: Node<'a>,
    /// The slots that are left for the key. After a search in an inner node, it starts at the child.
    slots: Range<usize>,
    record: Option<Record>,
}

impl BTree {
    pub(crate) fn prefetch_paths(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        // A lone key has nothing to overlap with.
        for keys in keys.chunks(MAX_BATCH).filter(|keys| keys.len() > 1) {
            for Lane { node, slots, .. } in self.approach(keys)?.iter().filter(|_| for_writing) {
                node.page.prefetch(node.header.heap().start - 1);
                node.prefetch(Slot::at(slots.start)..Slot::at(node.header.count() + 1));
            }
        }
        Ok(())
    }

    pub(crate) fn answer(&self, keys: &[&[u8]], answers: &mut Answers<'_>) -> Result<()> {
        let mut lanes = self.approach(keys)?;
        advance(&mut lanes, |Lane { key, node, slots, record, .. }| {
            let found = node.search_among(node.probe(key), slots.clone());
            *record = found.ok().map(|index| node.record(index)).transpose()?;
            record.inspect(|record| node.prefetch(record.value()));
            Ok(())
        })?;
        for Lane { number, node: Node { page, .. }, record, .. } in &lanes {
            unless_changed(match record {
                None => page.validate().map(|()| answers.set_absent(*number)),
                Some(record) if record.tag.is_overflow() => Ok(()),
                Some(record) => answers.set_value(*number, |out| {
                    page.append_to(record.value().start, record.value().len(), out);
                    page.validate()
                }),
            })?;
        }
        Ok(())
    }

    /// Takes a lane for each key to its leaf, and asks the CPU for the first record that it can be.
    fn approach<'k>(&self, keys: &[&'k [u8]]) -> Result<Vec<Lane<'_, 'k>>> {
        let Some(root) = unless_changed(self.root_node())? else { return Ok(Vec::new()) };
        let lane =
            |(number, &key)| Lane { number, key, node: root.clone(), slots: 0..0, record: None };
        let mut lanes: Vec<_> = keys.iter().enumerate().map(lane).collect();
        for level in (1..=root.header.level).rev() {
            // Inner nodes are few, and mostly in the CPU's caches.
            lanes.iter_mut().for_each(|lane| lane.slots.start = lane.node.route(lane.key));
            lanes.iter().for_each(|lane| lane.node.prefetch_child(lane.slots.start));
            self.go_down(&mut lanes, level)?;
        }
        narrow(&mut lanes);
        for Lane { node, slots, .. } in lanes.iter().filter(|lane| !lane.slots.is_empty()) {
            let suffix = node.slot(slots.start).suffix();
            node.page.prefetch(suffix.start);
            node.page.prefetch(suffix.end + size_of::<u64>());
        }
        Ok(lanes)
    }

    /// Takes every lane from `level` to its child, or drops it.
    fn go_down(&self, lanes: &mut Vec<Lane<'_, '_>>, level: u8) -> Result<()> {
        let mut on_ssd = follow_cached(lanes, level)?;
        if !on_ssd.is_empty() {
            on_ssd.sort_unstable();
            on_ssd.dedup();
            self.manager.load_many(&on_ssd, Access::Whole)?;
            follow_cached(lanes, level)?;
            lanes.retain(|lane| lane.node.header.level < level);
        }
        Ok(())
    }
}

/// Leaves each lane the slots from the first that has its key's head.
fn narrow(lanes: &mut [Lane<'_, '_>]) {
    for Lane { key, node, slots, .. } in lanes.iter_mut() {
        *slots = node.narrow(node.probe(key));
    }
    for Lane { key, node, slots, .. } in lanes.iter_mut() {
        slots.start = node.skip_smaller_heads(node.probe(key), slots.clone());
    }
}

/// Takes the lanes on `level` to their children, and gives the children that are only on SSD.
fn follow_cached(lanes: &mut Vec<Lane<'_, '_>>, level: u8) -> Result<Vec<PageId>> {
    let mut on_ssd = Vec::new();
    advance(lanes, |Lane { node, slots, .. }| {
        if node.header.level == level && !node.descend_swizzled(slots.start, Access::Lines)? {
            match node.page.follow_cached(
                CHILDREN,
                slots.start,
                node.child_access(Access::Lines),
            )? {
                Ok(page) => node.enter(page)?,
                Err(id) => on_ssd.push(id),
            }
        }
        Ok(())
    })?;
    Ok(on_ssd)
}

/// Does `stage` in each lane, and drops those whose node has changed.
#[inline(always)]
fn advance<'a, 'k>(
    lanes: &mut Vec<Lane<'a, 'k>>,
    mut stage: impl FnMut(&mut Lane<'a, 'k>) -> Attempt<()>,
) -> Result<()> {
    let mut failure: Option<Error> = None;
    lanes.retain_mut(|lane| match stage(lane) {
        Ok(()) => true,
        Err(Interrupt::Restart) => false,
        Err(Interrupt::Failed(error)) => {
            failure = Some(*error);
            false
        }
    });
    failure.map_or(Ok(()), Err)
}

#[inline(always)]
fn unless_changed<T>(attempt: Attempt<T>) -> Result<Option<T>> {
    match attempt {
        Ok(value) => Ok(Some(value)),
        Err(Interrupt::Restart) => Ok(None),
        Err(Interrupt::Failed(error)) => Err(*error),
    }
}
