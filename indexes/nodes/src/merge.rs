//! Merging underfull nodes, and taking levels off the tree.
//!
//! A node under a quarter full merges with a sibling, if the two leave an eighth of one node free:
//! without that margin, one key that comes and goes could split and merge them every time. A root with one child takes that child's place.

use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, Result, Step, retry};

use crate::Trunk;
use crate::image::Image;
use crate::layout::{Flaw, Header, MAX_CHILDREN, entry_size};
use crate::node::Node;
use crate::trunk::Path;

/// An underfull leaf looks at its siblings again each time it has lost so many more bytes. They may
/// be on SSD, which is too far to go for every delete.
const RETRY_BYTES: usize = PAGE_SIZE / 16;

/// Whether a change to a leaf is a reason to try merging it.
#[inline]
pub fn is_worth_merging(before: &Header, after: &Header) -> bool {
    after.used().div_ceil(RETRY_BYTES) < before.used().div_ceil(RETRY_BYTES) && is_underfull(after)
}

#[inline]
fn is_underfull(header: &Header) -> bool {
    header.used() <= PAGE_SIZE / 4 && (header.is_leaf() || header.count() < MAX_CHILDREN / 4)
}

/// Whether two siblings would make one node with room to spare.
pub(crate) fn fit_together(left: &Header, right: &Header) -> bool {
    let prefix_len = left.prefix_len().min(right.prefix_len());
    let entries = |node: &Header| node.used() + node.count() * (node.prefix_len() - prefix_len);
    let mut size =
        entries(left) + entries(right) + left.lower_fence().len() + right.upper_fence().len();
    if !left.is_leaf() {
        if left.count() + right.count() + 2 > MAX_CHILDREN / 8 * 7 {
            return false;
        }
        size += entry_size(right.lower_fence().len() - prefix_len, 0);
    }
    size <= left.end() / 8 * 7
}

enum Progress {
    FreedPage,
    /// Nothing is to be done on this level.
    GoUp,
    AtRoot,
}

impl Trunk {
    /// Merges nodes on the way to `key` until none of them can be merged, and tells whether any was.
    /// `before_free` is called while a node that is about to be freed is latched, and its parent too.
    #[inline(never)]
    pub fn merge_around(
        &self,
        step: &Step<'_>,
        key: &[u8],
        before_free: &dyn Fn(),
    ) -> Result<bool> {
        let (mut level, mut has_merged) = (self.floor, false);
        loop {
            match retry(|| self.try_merge(step, key, level, before_free))? {
                // Merging inner nodes gives the nodes below them new siblings.
                Progress::FreedPage => (level, has_merged) = (self.floor, true),
                Progress::GoUp => level += 1,
                Progress::AtRoot => return Ok(has_merged),
            }
        }
    }

    fn try_merge(
        &self,
        step: &Step<'_>,
        key: &[u8],
        level: u8,
        before_free: &dyn Fn(),
    ) -> Attempt<Progress> {
        let Path { node, parent } = self.path_to(key, level)?;
        node.page.validate()?;
        let Some((parent, index)) = parent else {
            if node.header.level <= self.floor || node.header.count() > 0 {
                return Ok(Progress::AtRoot);
            }
            return lower_root(before_free, step, node).map(|()| Progress::FreedPage);
        };
        if !is_underfull(&node.header) {
            return Ok(Progress::GoUp);
        }
        if index > 0 {
            let left = parent.child(index - 1, Access::Lines)?;
            if fit_together(&left.header, &node.header) {
                return merge(before_free, step, parent, index - 1, left, node)
                    .map(|()| Progress::FreedPage);
            }
            left.page.validate()?;
        }
        if index < parent.header.count() {
            let right = parent.child(index + 1, Access::Lines)?;
            if fit_together(&node.header, &right.header) {
                return merge(before_free, step, parent, index, node, right)
                    .map(|()| Progress::FreedPage);
            }
            right.page.validate()?;
        }
        Ok(Progress::GoUp)
    }
}

/// Merges the children on both sides of separator `index` into the left one.
pub(crate) fn merge<'a>(
    before_free: &dyn Fn(),
    step: &'a Step<'a>,
    parent: Node<'a>,
    index: usize,
    left: Node<'a>,
    right: Node<'a>,
) -> Attempt<()> {
    if left.page.id() == right.page.id() {
        return Err(parent.page.reject("two children are the same page"));
    }
    let separator = parent.record(index)?;
    let (mut left, right) = (left.upgrade(step)?, right.upgrade(step)?);
    let merged = joined(&left.image()?, &right.image()?).map_err(|flaw| right.page.damage(flaw))?;
    let mut parent = parent.upgrade(step)?;
    before_free();
    parent.remove_child(separator);
    merged.install(&mut left.page);
    Ok(right.page.free()?)
}

fn joined(left: &Image, right: &Image) -> std::result::Result<Image, Flaw> {
    left.join(right, right.header.count(), right.upper())
}

fn lower_root<'a>(before_free: &dyn Fn(), step: &'a Step<'a>, root: Node<'a>) -> Attempt<()> {
    let child = root.child(0, Access::Whole)?.upgrade(step)?;
    let image = child.image()?;
    let mut root = root.upgrade(step)?;
    before_free();
    image.install(&mut root.page);
    Ok(child.page.free()?)
}
