//! Bringing near what many lookups will need.
//!
//! The lookups descend side by side, in *lanes*. Each stage asks for what the next one reads, in all
//! lanes, so that their cache misses and SSD reads overlap. This is only a favour to the calls that
//! follow: a lane whose node changes under it is dropped.
//!
//! A prefetch that misses the TLB holds up the CPU until the address is known. Such misses overlap
//! only if few instructions lie between them, so asking has loops of its own, apart from searching.

use tercet_bufmgr::{Access, Attempt, Error, Interrupt, PageId, Result};

use crate::BTree;
use crate::layout::{CHILDREN, Slot};
use crate::node::Node;

/// The lookups that descend together.
const LANES: usize = 64;

/// One lookup, in some node.
struct Lane<'a, 'k> {
    key: &'k [u8],
    node: Node<'a>,
    /// The key's child, or in a leaf its slot.
    index: usize,
}

impl BTree {
    pub(crate) fn prefetch_paths(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        let mut lanes = Vec::with_capacity(keys.len().min(LANES));
        for keys in keys.chunks(LANES) {
            lanes.clear();
            for &key in keys {
                lanes.extend(unless_changed(self.root_node())?.map(|node| Lane {
                    key,
                    node,
                    index: 0,
                }));
            }
            while lanes.iter().any(|lane| !lane.node.header.is_leaf()) {
                self.go_down(&mut lanes)?;
            }
            prefetch_records(&mut lanes, for_writing);
        }
        Ok(())
    }

    /// Takes every lane that is in an inner node to its child, or drops it.
    fn go_down(&self, lanes: &mut Vec<Lane<'_, '_>>) -> Result<()> {
        let mut level = 0;
        for lane in lanes.iter_mut().filter(|lane| !lane.node.header.is_leaf()) {
            lane.index = lane.node.route(lane.key);
            level = level.max(lane.node.header.level);
        }
        for lane in lanes.iter().filter(|lane| lane.node.header.level == level) {
            lane.node.prefetch_child(lane.index);
        }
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

/// Takes the lanes on `level` to their children, and gives the children that are only on SSD.
fn follow_cached(lanes: &mut Vec<Lane<'_, '_>>, level: u8) -> Result<Vec<PageId>> {
    let mut on_ssd = Vec::new();
    let mut failure: Option<Error> = None;
    lanes.retain_mut(|Lane { node, index, .. }| {
        if node.header.level != level {
            return true;
        }
        let followed = node.page.follow_cached(CHILDREN, *index, node.child_access(Access::Lines));
        let moved = followed.and_then(|child| {
            match child {
                Ok(page) => node.enter(page)?,
                Err(id) => on_ssd.push(id),
            }
            Ok(())
        });
        unless_changed(moved)
            .map_err(|error| failure = Some(error))
            .is_ok_and(|moved| moved.is_some())
    });
    failure.map_or(Ok(on_ssd), Err)
}

/// Asks for the slots of every lane's leaf, and then for its record.
fn prefetch_records(lanes: &mut [Lane<'_, '_>], for_writing: bool) {
    for Lane { key, node, .. } in lanes.iter() {
        node.narrow(node.probe(key));
    }
    for Lane { key, node, index } in lanes.iter_mut() {
        let probe = node.probe(key);
        *index = node.skip_smaller_heads(probe, node.narrow(probe));
    }
    for Lane { node, index, .. } in lanes.iter() {
        let count = node.header.count();
        if *index < count {
            let suffix = node.slot(*index).suffix();
            node.page.prefetch(suffix.start);
            node.page.prefetch(suffix.end + size_of::<u64>());
        }
        if for_writing {
            node.page.prefetch(node.header.heap().start - 1);
            node.prefetch(Slot::at(*index)..Slot::at(count + 1));
        }
    }
}

fn unless_changed<T>(attempt: Attempt<T>) -> Result<Option<T>> {
    match attempt {
        Ok(value) => Ok(Some(value)),
        Err(Interrupt::Restart) => Ok(None),
        Err(Interrupt::Failed(error)) => Err(*error),
    }
}
