//! Making room in a full node, by compacting or splitting it.
//!
//! A split needs room in the parent. If there is none, nothing is changed, and the parent gets room
//! first. The root splits into two new nodes and becomes their parent, so that it keeps its id.
//!
//! Both halves always fit: each loses a record that is at least as long as the fence that it gains.

use std::ops::Deref;

use tercet_access::MAX_KEY_LEN;
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, Result, Step, retry};

use crate::Trunk;
use crate::image::Image;
use crate::latched::Latched;
use crate::layout::{Flaw, Room, entry_size, shared_len};
use crate::node::Node;
use crate::top_up::top_up;
use crate::trunk::Path;

/// The bytes that a longer prefix must save in a leaf to be worth a split of its own.
const WORTHWHILE_SAVING: usize = PAGE_SIZE / 16;

/// An entry of `size` bytes that waits for room on `level`.
#[derive(Clone, Copy)]
pub(crate) struct Want {
    pub(crate) level: u8,
    pub(crate) size: usize,
}

impl Trunk {
    /// Compacts or splits one node on the way to `key`, whose node on the floor had no room for `size` bytes.
    #[inline(never)]
    pub fn make_room(&self, step: &Step<'_>, key: &[u8], size: usize) -> Result<()> {
        self.make_room_for(step, key, Want { level: self.floor, size })
    }

    pub(crate) fn make_room_for(&self, step: &Step<'_>, key: &[u8], want: Want) -> Result<()> {
        let mut next = Some(want);
        while let Some(want) = next {
            next = retry(|| self.try_make_room(step, key, want))?;
        }
        Ok(())
    }

    /// Gives what the parent wants, if that keeps the node from splitting.
    fn try_make_room(&self, step: &Step<'_>, key: &[u8], want: Want) -> Attempt<Option<Want>> {
        let Path { node, parent } = self.path_to(key, want.level)?;
        let room = node.header.room_for(want.size);
        if room == Room::Free || node.header.level != want.level {
            return Ok(None);
        }
        let position = node.rank(key, !node.header.is_leaf());
        let trend = node.header.trend;
        let is_loading = trend.is_ascending_at(position, node.header.count())
            && (trend.is_at_tree_end() || node.header.upper_fence().is_empty());
        // Reaching a page waits for its writer, so that comes before any latch.
        let left = match &parent {
            Some((parent, index @ 1..)) if is_loading && room == Room::AfterSplitting => {
                Some(parent.child(index - 1, Access::Lines)?)
            }
            _ => None,
        };
        let mut node = node.upgrade(step)?;
        let image = node.image()?;
        let damage = |flaw| node.page.damage(flaw);
        if !image.covers(key) {
            return Err(damage("the fences do not match the parent's separators").into());
        }

        if room == Room::AfterCompacting {
            let all = 0..image.header.count();
            let mut compact = image.part(image.lower(), all, image.upper()).map_err(damage)?;
            compact.header.trend = image.header.trend;
            compact.install(&mut node.page);
            return Ok(None);
        }
        if let Some(((parent, index), left)) = parent.as_ref().zip(left)
            && top_up(step, parent, index - 1, left, &mut node, &image, position)?
        {
            return Ok(None);
        }
        let halves =
            halve(&image, key, position, is_loading).map_err(|flaw| node.page.damage(flaw))?;
        match parent {
            Some((parent, index)) => split_child(step, parent, index, node, &halves),
            None => Ok(split_root(step, node, &halves).map(|()| None)?),
        }
    }
}

fn split_child<'a>(
    step: &'a Step<'a>,
    parent: Node<'a>,
    index: usize,
    mut node: Latched<'a>,
    [left, right]: &[Image; 2],
) -> Attempt<Option<Want>> {
    let separator = parent.probe(right.lower()).suffix;
    let want = Want { level: parent.header.level, size: entry_size(separator.len(), 0) };
    if parent.header.room_for(want.size) != Room::Free {
        return Ok(Some(want));
    }
    // Allocating may wait for the SSD, so the parent is latched only afterwards.
    let mut sibling = step.allocate()?;
    right.install(&mut sibling);
    let mut parent = match parent.upgrade(step) {
        Ok(parent) => parent,
        Err(interrupt) => {
            sibling.free()?;
            return Err(interrupt);
        }
    };
    parent.insert_child(index, separator, sibling.id());
    left.install(&mut node.page);
    Ok(None)
}

fn split_root(step: &Step<'_>, mut root: Latched<'_>, halves: &[Image; 2]) -> Result<()> {
    let damage = |flaw| root.page.damage(flaw);
    let level = root.header.level.checked_add(1).ok_or_else(|| damage("the tree is too tall"))?;
    let mut top = Image::new(level, &[], &[]);
    top.push_separator(halves[1].lower()).map_err(damage)?;
    for (index, half) in halves.iter().enumerate() {
        let mut page = step.allocate()?;
        half.install(&mut page);
        top.set_child(index, page.id());
    }
    top.install(&mut root.page);
    Ok(())
}

/// The two nodes that a full one becomes, when `key` is to be inserted at `position`.
fn halve(
    full: &Image,
    key: &[u8],
    position: usize,
    is_loading: bool,
) -> std::result::Result<[Image; 2], Flaw> {
    let (header, count) = (&full.header, full.header.count());
    if count < 2 {
        return Err("the node is full with fewer than two records");
    }
    let (cut, separator) = if header.trend.is_ascending_at(position, count) {
        ascending_cut(full, key, position)
    } else {
        let cut = middle_cut(full);
        (cut, Separator::before(full, cut))
    };
    // An inner node's separator moves up, and is in neither half.
    let first_right = cut + usize::from(!header.is_leaf());
    let mut left = full.part(full.lower(), 0..cut, &separator)?;
    let mut right = full.part(&separator, first_right..count, full.upper())?;
    let mut trend = header.trend;
    if is_loading {
        trend.note_tree_end();
        // A load that stays in the left half for now will come to the right one.
        right.header.trend.note_tree_end();
    }
    if left.covers(key) {
        left.header.trend = trend;
    } else {
        right.header.trend = trend;
        right.header.trend.shift(first_right);
    }
    Ok([left, right])
}

/// The cut where an ascending stream inserts. At the node's end, that leaves a full node behind. In
/// its middle, it parts the stream from the keys beyond, and so brings it to a node's end.
fn ascending_cut(full: &Image, key: &[u8], position: usize) -> (usize, Separator) {
    let (header, count) = (&full.header, full.header.count());
    if header.is_leaf() && position == count {
        if let Some(separator) = fence_ahead(full, key) {
            return (count, separator);
        }
        let suffix = shortest_above(full.suffix(count - 1), &key[header.prefix_len()..]);
        let separator = Separator::new(full.prefix(), suffix);
        // Here alone the left half loses no record, and may have no room for a longer fence.
        if separator.len() <= full.upper().len() + header.free() + header.dead() {
            return (count, separator);
        }
    }
    let cut = position.clamp(1, count - 1);
    (cut, Separator::before(full, cut))
}

/// A fence well ahead of an ascending stream, if that would give its leaf a much longer prefix.
///
/// The leaf at the head of a stream has a distant upper fence or none, and so a short prefix. Cut at
/// `key`, it would gain a long one only when no more keys come, and the room saved would stay empty.
fn fence_ahead(full: &Image, key: &[u8]) -> Option<Separator> {
    // One byte less than the keys share leaves the stream many leaves to fill before the fence.
    let shared = &key[..shared_len(full.lower(), key)];
    let prefix_len = shared.iter().rposition(|&byte| byte != u8::MAX)?;
    let saved = prefix_len.checked_sub(full.header.prefix_len())? * full.header.count();
    (saved > WORTHWHILE_SAVING + prefix_len).then(|| Separator::new(&key[..prefix_len], &[u8::MAX]))
}

/// The cut with the shortest separator, among those near the middle of the node's bytes.
fn middle_cut(full: &Image) -> usize {
    let count = full.header.count();
    let mut bytes = 0;
    let is_in_left_half = |&index: &usize| {
        let size = entry_size(full.suffix(index).len(), full.value(index).bytes.len());
        bytes += size;
        bytes - size / 2 <= full.header.used() / 2
    };
    let middle = (0..count).take_while(is_in_left_half).count().clamp(1, count - 1);
    let reach = count / 16;
    (middle.saturating_sub(reach).max(1)..(middle + reach + 1).min(count))
        .min_by_key(|&cut| (separator_suffix(full, cut).len(), cut.abs_diff(middle)))
        .unwrap_or(middle)
}

/// The suffix of the separator between records `cut - 1` and `cut`.
fn separator_suffix(full: &Image, cut: usize) -> &[u8] {
    let first_right = full.suffix(cut);
    if full.header.is_leaf() {
        shortest_above(full.suffix(cut - 1), first_right)
    } else {
        first_right
    }
}

/// The shortest start of `high` that sorts after `low`.
pub fn shortest_above<'k>(low: &[u8], high: &'k [u8]) -> &'k [u8] {
    high.get(..=shared_len(low, high)).unwrap_or(high)
}

/// A whole key, on the stack.
pub(crate) struct Separator {
    bytes: [u8; MAX_KEY_LEN],
    len: usize,
}

impl Separator {
    fn new(prefix: &[u8], suffix: &[u8]) -> Self {
        let mut separator = Self { bytes: [0; MAX_KEY_LEN], len: prefix.len() + suffix.len() };
        separator.bytes[..prefix.len()].copy_from_slice(prefix);
        separator.bytes[prefix.len()..separator.len].copy_from_slice(suffix);
        separator
    }

    /// The separator between records `cut - 1` and `cut`.
    pub(crate) fn before(full: &Image, cut: usize) -> Self {
        Self::new(full.prefix(), separator_suffix(full, cut))
    }
}

impl Deref for Separator {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
