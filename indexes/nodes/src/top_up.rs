//! Filling the node behind a bulk load.
//!
//! A split leaves a full node behind an ascending stream, but gives it a nearer fence, and so often a
//! longer prefix and room to spare. At the right edge of the tree, the next full node hands its first
//! records over to fill that room, before it splits in turn. A vacuum fills leaves in the same way.

use tercet_bufmgr::{Attempt, PAGE_SIZE, Step};

use crate::image::Image;
use crate::latched::Latched;
use crate::layout::{Header, MAX_CHILDREN, Room, Slot, entry_size, shared_len};
use crate::node::Node;
use crate::split::Separator;

/// The least room that is worth filling.
const WORTHWHILE_ROOM: usize = PAGE_SIZE / 50;

/// Moves some of the records before `position` from `node`, which has the image `full`, to its left
/// `sibling`. Separator `between` of `parent` parts the two. Tells whether it has.
pub(crate) fn top_up<'a>(
    step: &'a Step<'a>,
    parent: &Node<'a>,
    between: usize,
    sibling: Node<'a>,
    node: &mut Latched<'a>,
    full: &Image,
    position: usize,
) -> Attempt<bool> {
    if sibling.page.id() == node.page.id() {
        return Err(parent.page.reject("two children are the same page"));
    }
    if sibling.header.room_for(WORTHWHILE_ROOM) == Room::AfterSplitting {
        return sibling.page.validate().map(|()| false);
    }
    let (lower, mut fence) = (sibling.header.lower_fence(), Vec::new());
    sibling.page.append_to(lower.start, lower.len(), &mut fence);
    sibling.page.validate()?;
    let Some(cut) = last_cut(&sibling.header, &fence, full, position) else { return Ok(false) };

    let separator = Separator::before(full, cut);
    let (old, suffix) = (parent.record(between)?, parent.probe(&separator).suffix);
    if entry_size(suffix.len(), 0) > parent.header.free() {
        return parent.page.validate().map(|()| false);
    }
    let mut sibling = sibling.upgrade(step)?;
    let damage = |flaw| node.page.damage(flaw);
    let first_right = cut + usize::from(!full.header.is_leaf());
    let left = sibling.image()?.join(full, cut, &separator).map_err(damage)?;
    let mut right =
        full.part(&separator, first_right..full.header.count(), full.upper()).map_err(damage)?;
    right.header.trend = full.header.trend;
    right.header.trend.shift(first_right);

    parent.clone().upgrade(step)?.replace_separator(old, suffix);
    left.install(&mut sibling.page);
    right.install(&mut node.page);
    Ok(true)
}

/// The most records of `full`, short of `position`, that fit into the node of `left` and `lower`.
fn last_cut(left: &Header, lower: &[u8], full: &Image, position: usize) -> Option<usize> {
    // Sizes are first summed with whole keys, since each cut has its own prefix.
    let (mut count, mut bytes) = (left.count(), left.used() + left.count() * left.prefix_len());
    if !left.is_leaf() {
        (count, bytes) = (count + 1, bytes + entry_size(full.lower().len(), 0));
    }
    let fits = |&cut: &usize| {
        let key_len = full.prefix().len() + full.suffix(cut - 1).len();
        (count, bytes) = (count + 1, bytes + entry_size(key_len, full.value(cut - 1).bytes.len()));
        let upper = Separator::before(full, cut);
        let entries = bytes.saturating_sub(count * shared_len(lower, &upper));
        Slot::at(0) + entries + lower.len() + upper.len() <= left.end()
            && (left.is_leaf() || count < MAX_CHILDREN)
    };
    (1..position.min(full.header.count())).take_while(fits).last()
}
