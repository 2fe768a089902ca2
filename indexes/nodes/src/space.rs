//! The pages that writes to a tree can change, and packing its leaves when the disk is full.

use std::collections::HashSet;

use tercet_access::Demand;
use tercet_bufmgr::{Access, Attempt, Change, PAGE_SIZE, PageId, Result, Step, retry};

use crate::layout::{CHILDREN, Room, entry_size};
use crate::merge::{fit_together, merge};
use crate::node::Node;
use crate::top_up::top_up;
use crate::{Trunk, split::Want, trunk::Path};

/// The most pages that one write changes beside its own and their parents: neighbours, and a split
/// or merge on each higher level.
pub const RIPPLE: u64 = 8;

/// The least room in a leaf that a vacuum fills.
const WORTHWHILE_ROOM: usize = PAGE_SIZE / 8;

/// See [`AccessMethod::most_pages`](tercet_access::AccessMethod::most_pages).
///
/// Each write alters a page and its parent, and splits at most those two. Any page may be full, and
/// split at its first write. It splits again only after it has taken a third of a page.
#[inline]
pub fn most_pages(demand: &Demand, existing: u64) -> u64 {
    let altered = existing.min(2 * demand.keys);
    altered + (altered + 3 * demand.volume()).min(demand.keys + demand.keys.div_ceil(2)) + RIPPLE
}

/// What packing one leaf came to.
enum Packed {
    /// It has taken in its whole neighbour, and may take more.
    Merged,
    /// Its parent has no room for a separator of this size.
    ParentFull(usize),
    Done,
}

impl Trunk {
    /// Adds to `pages` the nodes above level 0 on the way to `key`, and the page below them.
    pub fn note_path(&self, key: &[u8], pages: &mut HashSet<PageId>) -> Attempt<()> {
        let mut node = self.root_node()?;
        pages.insert(node.page.id());
        while !node.header.is_leaf() {
            let index = node.route(key);
            pages.extend(node.page.child(CHILDREN, index));
            if node.header.level == 1 {
                break;
            }
            node.descend(index, Access::Lines)?;
        }
        node.page.validate()
    }

    /// Fills the leaf of `key` from its right neighbour, and moves `key` on to the next leaf unless the
    /// two became one. Tells whether there is such a leaf. `before_free` is as for a merge.
    pub fn pack_leaf(
        &self,
        step: &Step<'_>,
        key: &mut Vec<u8>,
        before_free: &dyn Fn(),
    ) -> Result<bool> {
        if let Ok(_claim) = self.manager.reserve(Change::Reclaim, RIPPLE) {
            match retry(|| self.try_pack(step, key, before_free))? {
                Packed::Merged => return self.merge_around(step, key, before_free).map(|_| true),
                Packed::ParentFull(size) => {
                    return self.make_room_for(step, key, Want { level: 1, size }).map(|()| true);
                }
                Packed::Done => {}
            }
        }
        let next = retry(|| {
            let (leaf, mut next) = (self.path_to(key, 0)?.node, Vec::new());
            let upper = leaf.header.upper_fence();
            leaf.page.append_to(upper.start, upper.len(), &mut next);
            if !next.is_empty() && next <= *key {
                return Err(leaf.page.reject("the fences do not match the parent's separators"));
            }
            leaf.page.validate().map(|()| next)
        })?;
        *key = next;
        Ok(!key.is_empty())
    }

    fn try_pack(&self, step: &Step<'_>, key: &[u8], before_free: &dyn Fn()) -> Attempt<Packed> {
        let Path { node: left, parent } = self.path_to(key, 0)?;
        let has_neighbour = |(parent, index): &(Node<'_>, usize)| *index < parent.header.count();
        let is_roomy = left.header.room_for(WORTHWHILE_ROOM) != Room::AfterSplitting;
        let Some((parent, index)) = parent.filter(has_neighbour).filter(|_| is_roomy) else {
            return left.page.validate().map(|()| Packed::Done);
        };
        let right = parent.child(index + 1, Access::Whole)?;
        if fit_together(&left.header, &right.header) {
            return merge(before_free, step, parent, index, left, right).map(|()| Packed::Merged);
        }
        // The new separator is most likely about as long as the old one.
        let size = entry_size(2 * right.header.lower_fence().len(), 0);
        if size > parent.header.free() {
            return right.page.validate().map(|()| Packed::ParentFull(size));
        }
        let mut right = right.upgrade(step)?;
        let image = right.image()?;
        top_up(step, &parent, index, left, &mut right, &image, image.header.count())?;
        Ok(Packed::Done)
    }
}
