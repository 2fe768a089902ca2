//! Scans in both directions.
//!
//! A batch takes rows from one leaf at a time, and validates them together. The fence on the far side
//! of a leaf is the key with which it descends to the next, so a split or a merge between two leaves
//! neither hides nor repeats a key.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use tercet_access::Direction::{Backward, Forward};
use tercet_access::{Overflow, Part, Rows, Scan};
use tercet_bufmgr::{Attempt, Result};

use crate::Trunk;
use crate::large::{self, Outcome};
use crate::layout::Flaw;
use crate::node::Node;

/// Why a batch takes no more rows from a leaf.
pub enum Stop {
    /// The scan is over.
    End,
    /// It has taken as many as it was allowed.
    Enough,
    /// The leaf is used up, and this is its fence.
    Fence(Vec<u8>),
    /// The next row has this key, and a value on overflow pages.
    Overflow(Vec<u8>),
}

impl Stop {
    /// What follows a leaf that has no more rows for the scan, and has `fence` on its far side.
    ///
    /// # Errors
    /// If going on from the fence would not advance the scan.
    #[inline]
    pub fn at_fence(scan: &Scan<'_>, fence: Vec<u8>) -> std::result::Result<Self, Flaw> {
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
            Ok(Self::End)
        } else if advances {
            Ok(Self::Fence(fence))
        } else {
            Err("the fences do not match the parent's separators")
        }
    }
}

impl Trunk {
    /// Does an index's [`scan`](tercet_access::AccessMethod::scan). `scan_leaf` appends the rows of a
    /// scan that its first leaf has, and `look_up` is the [lookup](crate::large) of a key's whole value.
    #[inline]
    pub fn scan(
        &self,
        scan: &Scan<'_>,
        rows: &mut Rows,
        mut scan_leaf: impl FnMut(&Scan<'_>, &mut Rows) -> Result<Stop>,
        overflow: &Overflow,
        look_up: impl Fn(&[u8], &mut Vec<u8>) -> Result<Outcome<Option<usize>>>,
    ) -> Result<bool> {
        rows.truncate(0);
        let mut resume: Option<Bound<Vec<u8>>> = None;
        while rows.is_empty() || !rows.is_full(scan.limit) {
            let rest = match (
                resume.as_ref().map(|key| key.as_ref().map(Vec::as_slice)),
                scan.direction,
            ) {
                (None, _) => *scan,
                (Some(lower), Forward) => Scan { lower, ..*scan },
                (Some(upper), Backward) => Scan { upper, ..*scan },
            };
            resume = Some(match scan_leaf(&rest, rows)? {
                Stop::End => return Ok(false),
                Stop::Enough => break,
                Stop::Fence(key) if scan.direction == Forward => Included(key),
                Stop::Fence(key) => Excluded(key),
                Stop::Overflow(key) => {
                    push_large(&key, rows, overflow, &look_up).map(|()| Excluded(key))?
                }
            });
        }
        // The caller resumes from the last key, and would never finish if that did not advance.
        let last = rows.get(rows.len().saturating_sub(1));
        if !last.is_some_and(|(key, _)| contains(scan, key)) {
            return Err(self.manager.damage(self.root(), "the keys of this tree are out of order"));
        }
        Ok(true)
    }

    /// If child `index` is on level 0 and only on SSD, reads it with the next few that `scan` needs.
    pub fn read_ahead(&self, node: &Node<'_>, index: usize, scan: &Scan<'_>) -> Attempt<()> {
        if scan.direction == Forward {
            let last = rank_of_upper(node, scan.upper, Node::rank_of_any);
            node.read_ahead(&self.manager, index, index + 1..=last)
        } else {
            let first = rank_of_lower(node, scan.lower, Node::rank_of_any);
            node.read_ahead(&self.manager, index, (first..index).rev())
        }
    }
}

/// Appends the row of a key whose value was large, unless it has been deleted since.
fn push_large(
    key: &[u8],
    rows: &mut Rows,
    overflow: &Overflow,
    look_up: impl Fn(&[u8], &mut Vec<u8>) -> Result<Outcome<Option<usize>>>,
) -> Result<()> {
    let mut found = Ok(None);
    rows.push_with(key.len(), |out| {
        out.extend_from_slice(key);
        found = large::append(overflow, key, Part::ALL, out, |out| look_up(key, out));
    });
    if !matches!(found, Ok(Some(_))) {
        rows.truncate(rows.len() - 1);
    }
    found.map(drop)
}

/// Whether `key` lies within the scan's bounds.
#[inline]
pub fn contains(scan: &Scan<'_>, key: &[u8]) -> bool {
    RangeBounds::<[u8]>::contains(&(scan.lower, scan.upper), key)
}

/// The child in which a scan starts, of a node that its descent has reached.
#[inline(always)]
pub fn first_child(node: &Node<'_>, scan: &Scan<'_>) -> usize {
    match (scan.direction, scan.lower) {
        (Forward, Included(key) | Excluded(key)) => node.route(key),
        (Forward, Unbounded) => 0,
        (Backward, _) => rank_of_upper(node, scan.upper, Node::rank),
    }
}

/// The number of a node's keys that lie below a lower bound.
#[inline(always)]
pub fn rank_of_lower<'a>(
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
pub fn rank_of_upper<'a>(
    node: &Node<'a>,
    upper: Bound<&[u8]>,
    rank: impl Fn(&Node<'a>, &[u8], bool) -> usize,
) -> usize {
    match upper {
        Included(key) | Excluded(key) => rank(node, key, matches!(upper, Included(_))),
        Unbounded => node.header.count(),
    }
}
