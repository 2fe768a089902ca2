//! Many lookups at once.
//!
//! The lookups descend side by side, in *lanes*. Each stage asks for what the next one reads, in all
//! lanes, so that their cache misses and SSD reads overlap. A lane whose node changes under it is
//! dropped, and its key is left to a lookup of its own.
//!
//! A prefetch that misses the TLB holds up the CPU until the address is known. Such misses overlap
//! only if few instructions lie between them, so asking has loops of its own, apart from searching.

use std::ops::Range;

use tercet_bufmgr::{Access, Attempt, Error, Interrupt, PageId, Result};

use crate::Trunk;
use crate::layout::{CHILDREN, Record};
use crate::node::Node;

/// One lookup, in some node.
pub struct Lane<'a, 'k> {
    /// The key's place in its batch.
    pub number: usize,
    /// The key.
    pub key: &'k [u8],
    /// The node that it has reached.
    pub node: Node<'a>,
    /// The slots that are left for the key. After a search in an inner node, it starts at the child.
    pub slots: Range<usize>,
    /// The key's record, once a search in a leaf has found it.
    pub record: Option<Record>,
}

impl Trunk {
    /// Takes a lane for each key to its node on the floor.
    pub fn descend_together<'k>(&self, keys: &[&'k [u8]]) -> Result<Vec<Lane<'_, 'k>>> {
        let Some(root) = unless_changed(
            self.root_node().and_then(|root| self.check_height(&root).map(|()| root)),
        )?
        else {
            return Ok(Vec::new());
        };
        let lane =
            |(number, &key)| Lane { number, key, node: root.clone(), slots: 0..0, record: None };
        let mut lanes: Vec<_> = keys.iter().enumerate().map(lane).collect();
        for level in (self.floor + 1..=root.header.level).rev() {
            // Inner nodes are few, and mostly in the CPU's caches.
            lanes.iter_mut().for_each(|lane| lane.slots.start = lane.node.route(lane.key));
            lanes.iter().for_each(|lane| lane.node.prefetch_child(lane.slots.start));
            self.go_down(&mut lanes, level)?;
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

/// Does `stage` in each lane, and drops those whose page has changed.
///
/// # Errors
/// One that `stage` failed with.
#[inline(always)]
pub fn advance<L>(lanes: &mut Vec<L>, mut stage: impl FnMut(&mut L) -> Attempt<()>) -> Result<()> {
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

/// The outcome of an attempt that is not worth repeating.
///
/// # Errors
/// The one that it failed with.
#[inline(always)]
pub fn unless_changed<T>(attempt: Attempt<T>) -> Result<Option<T>> {
    match attempt {
        Ok(value) => Ok(Some(value)),
        Err(Interrupt::Restart) => Ok(None),
        Err(Interrupt::Failed(error)) => Err(*error),
    }
}
