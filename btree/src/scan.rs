//! Scans in both directions.
//!
//! A batch takes rows from one leaf at a time, and validates them together. The fence on the far side
//! of a leaf is the key with which it descends to the next, so a split or a merge between two leaves
//! neither hides nor repeats a key.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::{Range, RangeBounds};

use tercet_access::Direction::{Backward, Forward};
use tercet_access::{AccessMethod, Part, Rows, Scan};
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, Result, retry};

use crate::BTree;
use crate::layout::{LINE, Slot};
use crate::node::Node;

/// The most rows for which a leaf on PMem is loaded line by line.
const FEW_ROWS: usize = 4;

/// The rows whose cache misses are started together.
const ROWS_IN_FLIGHT: usize = 64;

/// So many bytes are copied without a call to `memcpy`.
const SHORT: usize = 16;

/// Why a batch takes no more rows from a leaf.
enum Stop {
    /// The scan is over.
    End,
    /// It has taken as many as it was allowed.
    Enough,
    /// The leaf is used up, and this is its fence.
    Fence(Vec<u8>),
    /// The next row has this key, and a value on overflow pages.
    Overflow(Vec<u8>),
}

impl BTree {
    pub(crate) fn scan_batch(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
        rows.truncate(0);
        let mut resume: Option<Bound<Vec<u8>>> = None;
        while rows.is_empty() || !rows.is_full(scan) {
            let rest = match (
                resume.as_ref().map(|key| key.as_ref().map(Vec::as_slice)),
                scan.direction,
            ) {
                (None, _) => *scan,
                (Some(lower), Forward) => Scan { lower, ..*scan },
                (Some(upper), Backward) => Scan { upper, ..*scan },
            };
            resume = Some(match self.scan_leaf(&rest, rows)? {
                Stop::End => return Ok(false),
                Stop::Enough => break,
                Stop::Fence(key) if scan.direction == Forward => Included(key),
                Stop::Fence(key) => Excluded(key),
                Stop::Overflow(key) => self.push_large(&key, rows).map(|()| Excluded(key))?,
            });
        }
        // The caller resumes from the last key, and would never finish if that did not advance.
        let last = rows.get(rows.len().saturating_sub(1));
        if !last.is_some_and(|(key, _)| contains(scan, key)) {
            return Err(self.manager.damage(self.root(), "the keys of this tree are out of order"));
        }
        Ok(true)
    }

    /// Appends the rows of `scan` that its first leaf has.
    fn scan_leaf(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<Stop> {
        let before = rows.len();
        let mut quota = scan.limit.saturating_sub(before).max(1);
        retry(|| {
            let leaf = self.first_leaf(scan, quota, before > 0)?;
            let stop = copy_rows(&leaf, scan, quota, rows);
            stop.and_then(|stop| leaf.page.validate().map(|()| stop)).inspect_err(|_| {
                // A leaf that is written all the time may never hold still for a long copy.
                quota = quota.min(rows.len() - before).div_ceil(2).max(1);
                rows.truncate(before);
            })
        })
    }

    /// A scan that `has_crossed` from one leaf to the next is likely to do so again.
    fn first_leaf(&self, scan: &Scan<'_>, quota: usize, has_crossed: bool) -> Attempt<Node<'_>> {
        let access = match quota {
            _ if scan.bulk => Access::Scan,
            ..=FEW_ROWS => Access::Lines,
            _ => Access::Whole,
        };
        let (finger, mut node) = (self.fingers.own(), self.root_node()?);
        node.leaf_count = finger.leaf_count();
        while !node.header.is_leaf() {
            let index = match (scan.direction, scan.lower, scan.upper) {
                (Forward, Included(key) | Excluded(key), _) => {
                    let index = node.route(key);
                    node.prefetch_likely_slots(index, key);
                    index
                }
                (Forward, Unbounded, _) => 0,
                (Backward, _, upper) => rank_of_upper(&node, upper, Node::rank),
            };
            if scan.bulk && scan.direction == Forward {
                let last = rank_of_upper(&node, scan.upper, Node::rank_of_any);
                node.read_ahead(&self.manager, index, index + 1..=last)?;
            } else if scan.bulk {
                let first = rank_of_lower(&node, scan.lower, Node::rank_of_any);
                node.read_ahead(&self.manager, index, (first..index).rev())?;
            }
            if node.header.level == 1 && has_crossed {
                node.prefetch_leaf(if scan.direction == Forward {
                    index + 1
                } else {
                    index.wrapping_sub(1)
                });
            }
            node.descend(index, access)?;
        }
        finger.put_on(&node);
        Ok(node)
    }

    /// Appends the row of a key whose value was large, unless it has been deleted since.
    fn push_large(&self, key: &[u8], rows: &mut Rows) -> Result<()> {
        let mut found = Ok(None);
        rows.push_with(key.len(), |out| {
            out.extend_from_slice(key);
            found = self.get_large(key, Part::ALL, out);
        });
        if !matches!(found, Ok(Some(_))) {
            rows.truncate(rows.len() - 1);
        }
        found.map(drop)
    }
}

fn contains(scan: &Scan<'_>, key: &[u8]) -> bool {
    RangeBounds::<[u8]>::contains(&(scan.lower, scan.upper), key)
}

/// The number of a node's keys that lie below a lower bound.
#[inline(always)]
fn rank_of_lower<'a>(
    node: &Node<'a>,
    lower: Bound<&[u8]>,
    rank: impl Fn(&Node<'a>, &[u8], bool) -> usize,
) -> usize {
    match lower {
        Included(key) | Excluded(key) => rank(node, key, matches!(lower, Excluded(_))),
        Unbounded => 0,
    }
}

/// The number of a node's keys that do not lie above an upper bound.
#[inline(always)]
fn rank_of_upper<'a>(
    node: &Node<'a>,
    upper: Bound<&[u8]>,
    rank: impl Fn(&Node<'a>, &[u8], bool) -> usize,
) -> usize {
    match upper {
        Included(key) | Excluded(key) => rank(node, key, matches!(upper, Included(_))),
        Unbounded => node.header.count(),
    }
}

/// Appends at most `quota` rows from the leaf that the scan starts in. The caller validates.
fn copy_rows(leaf: &Node<'_>, scan: &Scan<'_>, quota: usize, rows: &mut Rows) -> Attempt<Stop> {
    let prefix = leaf.header.lower_fence().start;
    leaf.page.prefetch(prefix);
    let (mut wanted, ends_here) = if scan.direction == Forward {
        let end = rank_of_upper(leaf, scan.upper, Node::rank_of_any);
        (rank_of_lower(leaf, scan.lower, Node::rank)..end, end < leaf.header.count())
    } else {
        let start = rank_of_lower(leaf, scan.lower, Node::rank_of_any);
        (start..rank_of_upper(leaf, scan.upper, Node::rank), start > 0)
    };

    let enough = rows.len().saturating_add(quota);
    while !wanted.is_empty() {
        if rows.len() == enough || !rows.is_empty() && rows.is_full(scan) {
            return Ok(Stop::Enough);
        }
        let len = wanted.len().min(enough - rows.len()).min(ROWS_IN_FLIGHT);
        let large = if scan.direction == Forward {
            wanted.start += len;
            copy_run(leaf, prefetched(leaf, wanted.start - len..wanted.start), rows)?
        } else {
            wanted.end -= len;
            copy_run(leaf, prefetched(leaf, wanted.end..wanted.end + len).rev(), rows)?
        };
        if let Some(slot) = large {
            let mut key = Vec::new();
            leaf.page.append_to(prefix, leaf.header.prefix_len(), &mut key);
            leaf.page.append_to(slot.suffix().start, slot.suffix().len(), &mut key);
            return match contains(scan, &key) {
                true => Ok(Stop::Overflow(key)),
                false => Err(leaf.page.reject("keys are out of order")),
            };
        }
    }
    if ends_here { Ok(Stop::End) } else { stop_at_fence(leaf, scan) }
}

/// Asks the CPU for the slots `indexes`, and then for the start of their records.
#[inline]
fn prefetched(leaf: &Node<'_>, indexes: Range<usize>) -> Range<usize> {
    leaf.prefetch(Slot::at(indexes.start)..Slot::at(indexes.end));
    for index in indexes.clone() {
        let record_at = usize::from(leaf.slot(index).record_at);
        leaf.page.prefetch(record_at);
        leaf.page.prefetch(record_at + SHORT - 1);
    }
    indexes
}

/// Appends the rows `indexes`, up to the first with a large value, whose slot it gives.
#[inline(always)]
fn copy_run(
    leaf: &Node<'_>,
    indexes: impl Iterator<Item = usize>,
    rows: &mut Rows,
) -> Attempt<Option<Slot>> {
    let (page, prefix) = (&leaf.page, leaf.header.lower_fence().start);
    let prefix = prefix..prefix + leaf.header.prefix_len();
    let mut short_prefix = [0; SHORT];
    page.read(prefix.start, &mut short_prefix[..prefix.len().min(SHORT)]);
    let mut indexes = indexes.peekable();
    while let Some(index) = indexes.next() {
        let record = leaf.record(index)?;
        if record.tag.len() > LINE
            && let Some(&next) = indexes.peek()
        {
            // The next record is probably as long, and arrives while this one is copied.
            let start = usize::from(leaf.slot(next).record_at);
            (start..start + record.bytes().len())
                .step_by(LINE)
                .for_each(|line| page.prefetch(line));
        }
        if record.tag.is_overflow() {
            return Ok(Some(record.slot));
        }
        let suffix = record.slot.suffix();
        let rest = suffix.start..record.value().end;
        rows.push_with(prefix.len() + suffix.len(), |out| {
            let (middle, end) = (out.len() + prefix.len(), out.len() + prefix.len() + rest.len());
            if prefix.len().max(rest.len()) <= SHORT && rest.start + SHORT <= PAGE_SIZE {
                out.extend_from_slice(&short_prefix);
                out.truncate(middle);
                out.extend_from_slice(&page.get::<u128>(rest.start).to_ne_bytes());
                out.truncate(end);
            } else {
                page.append_to(prefix.start, prefix.len(), out);
                page.append_to(rest.start, rest.len(), out);
            }
        });
    }
    Ok(None)
}

/// What follows a leaf that has no more rows for the scan.
fn stop_at_fence(leaf: &Node<'_>, scan: &Scan<'_>) -> Attempt<Stop> {
    let header = &leaf.header;
    let at = if scan.direction == Forward { header.upper_fence() } else { header.lower_fence() };
    let mut fence = Vec::new();
    leaf.page.append_to(at.start, at.len(), &mut fence);

    // A fence lies just before the key that it equals.
    let is_above_lower = match scan.lower {
        Included(key) | Excluded(key) => key < &fence[..],
        Unbounded => true,
    };
    let is_below_upper = contains(&Scan { lower: Unbounded, ..*scan }, &fence);
    let (advances, leaves_more) = match scan.direction {
        Forward => (is_above_lower, is_below_upper),
        Backward => (is_below_upper, is_above_lower),
    };
    if fence.is_empty() || !leaves_more {
        Ok(Stop::End)
    } else if advances {
        Ok(Stop::Fence(fence))
    } else {
        Err(leaf.page.reject("the fences do not match the parent's separators"))
    }
}
