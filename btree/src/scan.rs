//! What a [scan](tercet_nodes::scan) does in one leaf, in either direction.

use std::ops::Bound::{Excluded, Included};
use std::ops::Range;

use tercet_access::Direction::Forward;
use tercet_access::{Part, Rows, Scan};
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, Result, retry};
use tercet_device::LINE_SIZE;
use tercet_nodes::scan::{Stop, contains, first_child, rank_of_lower, rank_of_upper};
use tercet_nodes::{Node, Slot};

use crate::BTree;

/// The most rows for which a leaf on PMem is loaded line by line.
const FEW_ROWS: usize = 4;

/// The rows whose cache misses are started together.
const ROWS_IN_FLIGHT: usize = 64;

/// So many bytes are copied without a call to `memcpy`.
const SHORT: usize = 16;

impl BTree {
    pub(crate) fn scan_batch(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
        self.trunk.scan(
            scan,
            rows,
            |rest, rows| self.scan_leaf(rest, rows),
            &self.overflow,
            |key, out| self.look_up(key, Part::ALL, out),
        )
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
        let (finger, mut node) = (self.fingers.own(), self.trunk.root_node()?);
        node.leaf_count = finger.leaf_count();
        while !node.header.is_leaf() {
            let index = first_child(&node, scan);
            if let (Forward, Included(key) | Excluded(key)) = (scan.direction, scan.lower) {
                node.prefetch_likely_slots(index, key);
            }
            if scan.bulk {
                self.trunk.read_ahead(&node, index, scan)?;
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
        if rows.len() == enough || !rows.is_empty() && rows.is_full(scan.limit) {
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
        if record.tag.len() > LINE_SIZE
            && let Some(&next) = indexes.peek()
        {
            // The next record is probably as long, and arrives while this one is copied.
            let start = usize::from(leaf.slot(next).record_at);
            (start..start + record.bytes().len())
                .step_by(LINE_SIZE)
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
    Stop::at_fence(scan, fence).map_err(|flaw| leaf.page.reject(flaw))
}
