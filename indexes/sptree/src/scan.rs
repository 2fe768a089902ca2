//! What a [scan](tercet_nodes::scan) does in one Mnode and its leaf, in either direction.
//!
//! A scan writes nothing. It copies out the *loose* records, which are the leaf's tail and the buffer,
//! sorts those within its bounds, and merges them with the leaf's order as it goes. One that wants
//! few rows draws a fence of its own just beyond them, and so has few to sort.

use std::cmp::Ordering;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;

use tercet_access::Direction::{Backward, Forward};
use tercet_access::{Part, Rows, Scan, ordered_rank};
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, Page, Result, retry};
use tercet_nodes::READ_AHEAD;
use tercet_nodes::scan::{Stop, contains, first_child};

use crate::entry::{Kind, Ranked, Spot, sort_newest, walk};
use crate::leaf::Header;
use crate::middle::{LEAVES, Middle};
use crate::{Sound, SpTree, ensure};

/// How many records ahead of the one that it copies a scan asks the CPU for.
const ROWS_IN_FLIGHT: usize = 16;

/// How many records more than it wants a scan takes of a leaf's order, as some may be dead or hidden.
const SPARE_ROWS: usize = 8;

/// So many bytes are copied without a call to `memcpy`.
const SHORT: usize = 32;

/// The bytes that are copied out for one leaf. They are kept for the next.
#[derive(Default)]
struct Scratch {
    buffer: Vec<u8>,
    tail: Vec<u8>,
    fence: Vec<u8>,
}

impl SpTree {
    pub(crate) fn scan_batch(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
        let mut scratch = Scratch::default();
        let scan_leaf = |scan: &Scan<'_>, rows: &mut Rows| {
            let before = rows.len();
            let mut quota = scan.limit.saturating_sub(before).max(1);
            retry(|| {
                self.try_scan_leaf(scan, before.saturating_add(quota), rows, &mut scratch)
                    .inspect_err(|_| {
                        // A leaf that is written all the time may never hold still for a long copy.
                        if rows.len() > before {
                            quota = (rows.len() - before).div_ceil(2);
                        }
                        rows.truncate(before);
                    })
            })
        };
        self.top.scan(scan, rows, scan_leaf, &self.overflow, |key, out| {
            self.look_up(key, Part::ALL, out)
        })
    }

    /// Appends the rows of the Mnode that the scan starts in, until there are `enough`.
    fn try_scan_leaf(
        &self,
        scan: &Scan<'_>,
        enough: usize,
        rows: &mut Rows,
        Scratch { buffer, tail, fence }: &mut Scratch,
    ) -> Attempt<Stop> {
        let (parent, child) = self.top.lowest_node(|node| first_child(node, scan))?;
        let middle = Middle::below(&parent, child, Access::Whole)?;
        let index = match scan.direction {
            Forward => first_mnode(&middle, scan.lower)?,
            Backward => last_mnode(&middle, scan.upper)?,
        };
        if scan.bulk {
            self.read_ahead(&middle, index, scan)?;
        }
        let mnode = middle.mnode(index)?;
        [&mut *buffer, tail, fence].into_iter().for_each(Vec::clear);
        middle.page.append_to(mnode.buffer().start, mnode.buffer().len(), buffer);
        middle.append_bound(index + usize::from(scan.direction == Forward), fence)?;
        let leaf = middle.leaf(&mnode, if scan.bulk { Access::Scan } else { Access::Whole })?;
        // The middle page is done with: it changes with every write to any of its leaves.
        let damage = |flaw| middle.page.damage(flaw);

        let (mut sorted, mut loose, mut near) =
            (Sorted { leaf: None, ranks: 0..0 }, Vec::new(), *scan);
        if let Some(page) = &leaf {
            let reject = |flaw| page.reject(flaw);
            let header = Header::read(page, mnode.place.buckets()).map_err(reject)?;
            page.prefetch_range(header.order());
            page.append_to(header.tail().start, header.tail().len(), tail);
            let reach = (enough - rows.len()).saturating_add(SPARE_ROWS);
            let is_cut_short;
            (sorted, is_cut_short) =
                Sorted::within(page, header, scan, reach, fence).map_err(reject)?;
            match scan.direction {
                Forward if is_cut_short => near.upper = Excluded(fence),
                Backward if is_cut_short => near.lower = Included(fence),
                _ => {}
            }
            collect(tail, &near, &mut loose).map_err(reject)?;
        }
        collect(buffer, &near, &mut loose).map_err(damage)?;
        sort_newest(&mut loose);

        let merged = match scan.direction {
            Forward => merge::<true>(sorted, loose.iter(), scan, enough, rows),
            Backward => merge::<false>(sorted, loose.iter().rev(), scan, enough, rows),
        };
        let stop = match &leaf {
            Some(page) => page.validate().and(merged.map_err(|flaw| page.reject(flaw)))?,
            None => merged.map_err(damage)?,
        };
        match stop {
            Some(stop) => Ok(stop),
            None => Ok(Stop::at_fence(scan, std::mem::take(fence)).map_err(damage)?),
        }
    }

    /// If the leaf of Mnode `index` is only on SSD, reads it with the next few that the scan needs.
    fn read_ahead(&self, middle: &Middle<'_>, index: usize, scan: &Scan<'_>) -> Attempt<()> {
        let (manager, id) = (self.top.manager(), |index| middle.page.child(LEAVES, index));
        if id(index).is_none_or(|id| manager.is_cached(id)) {
            return Ok(());
        }
        let ids: Vec<_> = match scan.direction {
            Forward => {
                (index..=last_mnode(middle, scan.upper)?).take(READ_AHEAD).filter_map(id).collect()
            }
            Backward => (first_mnode(middle, scan.lower)?..=index)
                .rev()
                .take(READ_AHEAD)
                .filter_map(id)
                .collect(),
        };
        middle.page.validate()?;
        Ok(manager.load_many(&ids, Access::Scan)?)
    }
}

fn first_mnode(middle: &Middle<'_>, lower: Bound<&[u8]>) -> Attempt<usize> {
    match lower {
        Included(key) | Excluded(key) => middle.rank(key, true),
        Unbounded => Ok(0),
    }
}

fn last_mnode(middle: &Middle<'_>, upper: Bound<&[u8]>) -> Attempt<usize> {
    match upper {
        Included(key) | Excluded(key) => middle.rank(key, matches!(upper, Included(_))),
        Unbounded => Ok(middle.header.count() - 1),
    }
}

/// Appends those of the records in `bytes` that are live and within the scan's bounds.
fn collect<'s>(bytes: &'s [u8], scan: &Scan<'_>, loose: &mut Vec<Ranked<'s>>) -> Sound<()> {
    let head_of = |bound: Bound<&[u8]>, unbounded| match bound {
        Included(key) | Excluded(key) => ordered_rank(key),
        Unbounded => unbounded,
    };
    let heads = head_of(scan.lower, 0)..=head_of(scan.upper, u64::MAX);
    walk(bytes, 0, |spot, entry| {
        if heads.contains(&ordered_rank(entry.key)) && !spot.is_dead && contains(scan, entry.key) {
            loose.push(Ranked::new(entry, 0));
        }
    })
}

/// The stretch of a leaf's order that is left for a scan.
struct Sorted<'p, 'a> {
    leaf: Option<(&'p Page<'a>, Header)>,
    ranks: Range<usize>,
}

impl<'p, 'a> Sorted<'p, 'a> {
    /// The records within the scan's bounds. If they are more than `reach`, this takes only the nearest,
    /// replaces `fence` by the key that parts those from the rest, and tells that it has.
    fn within(
        page: &'p Page<'a>,
        header: Header,
        scan: &Scan<'_>,
        reach: usize,
        fence: &mut Vec<u8>,
    ) -> Sound<(Self, bool)> {
        let start = |ranks: Range<usize>| match scan.lower {
            Included(key) => first_past(page, &header, ranks, key, Ordering::is_ge),
            Excluded(key) => first_past(page, &header, ranks, key, Ordering::is_gt),
            Unbounded => Ok(ranks.start),
        };
        let end = |ranks: Range<usize>| match scan.upper {
            Included(key) => first_past(page, &header, ranks, key, Ordering::is_gt),
            Excluded(key) => first_past(page, &header, ranks, key, Ordering::is_ge),
            Unbounded => Ok(ranks.end),
        };
        let all = 0..header.sorted();
        let (ranks, cut) = if scan.direction == Forward {
            let start = start(all.clone())?;
            let end = end(start..all.end.min(start.saturating_add(reach).saturating_add(1)))?;
            if end - start > reach { (start..end - 1, Some(end - 1)) } else { (start..end, None) }
        } else {
            let end = end(all)?;
            let start = start(end.saturating_sub(reach.saturating_add(1))..end)?;
            if end - start > reach { (start + 1..end, Some(start + 1)) } else { (start..end, None) }
        };
        if let Some(rank) = cut {
            let key = Spot::read(page, header.place_of(page, rank))?.key();
            fence.clear();
            page.append_to(key.start, key.len(), fence);
        }
        Ok((Self { leaf: Some((page, header)), ranks }, cut.is_some()))
    }

    /// Asks the CPU for the record that is so many steps ahead.
    #[inline(always)]
    fn prefetch<const FORWARD: bool>(&self, steps: usize) {
        if let Some((page, header)) = self.leaf.as_ref().filter(|_| steps < self.ranks.len()) {
            let rank = if FORWARD { self.ranks.start + steps } else { self.ranks.end - 1 - steps };
            page.prefetch(header.place_of(page, rank));
        }
    }

    /// Takes the next live record.
    #[inline(always)]
    fn next<const FORWARD: bool>(&mut self) -> Sound<Option<(&'p Page<'a>, Spot)>> {
        let Some((page, header)) = self.leaf else { return Ok(None) };
        while let Some(rank) = if FORWARD { self.ranks.next() } else { self.ranks.next_back() } {
            self.prefetch::<FORWARD>(ROWS_IN_FLIGHT - 1);
            let spot = Spot::read(page, header.place_of(page, rank))?;
            if !spot.is_dead {
                return Ok(Some((page, spot)));
            }
        }
        Ok(None)
    }
}

/// The first of `ranks` whose key `is_past` the given one, by how it sorts against that; else their end.
fn first_past(
    page: &Page<'_>,
    header: &Header,
    Range { mut start, mut end }: Range<usize>,
    key: &[u8],
    is_past: impl Fn(Ordering) -> bool,
) -> Sound<usize> {
    while start < end {
        let rank = start.midpoint(end);
        for next in [start.midpoint(rank), (rank + 1).midpoint(end).min(end - 1)] {
            page.prefetch(header.place_of(page, next));
        }
        if is_past(Spot::read(page, header.place_of(page, rank))?.compare(page, key)) {
            end = rank;
        } else {
            start = rank + 1;
        }
    }
    Ok(start)
}

/// Appends rows from both sources in the scan's order, and gives none if that uses them up. Of two
/// records with one key, the loose one is the newer.
fn merge<'r, const FORWARD: bool>(
    mut sorted: Sorted<'_, '_>,
    mut loose: impl Iterator<Item = &'r Ranked<'r>>,
    scan: &Scan<'_>,
    enough: usize,
    rows: &mut Rows,
) -> Sound<Option<Stop>> {
    (0..ROWS_IN_FLIGHT.min(enough - rows.len()))
        .for_each(|steps| sorted.prefetch::<FORWARD>(steps));
    let (mut next_sorted, mut next_loose) = (sorted.next::<FORWARD>()?, loose.next());
    loop {
        let order = match (next_sorted, next_loose) {
            (None, None) => return Ok(None),
            _ if rows.len() == enough || !rows.is_empty() && rows.is_full(scan.limit) => {
                return Ok(Some(Stop::Enough));
            }
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some((page, spot)), Some(other)) => {
                let order = spot.compare(page, other.entry.key);
                if FORWARD { order } else { order.reverse() }
            }
        };
        if let Some((page, spot)) = next_sorted.filter(|_| order.is_lt()) {
            if spot.kind != Kind::Inline {
                let mut key = Vec::new();
                page.append_to(spot.key().start, spot.key().len(), &mut key);
                ensure(contains(scan, &key), "keys are out of order")?;
                return Ok(Some(Stop::Overflow(key)));
            }
            let bytes = spot.key().start..spot.end;
            rows.push_with(spot.key().len(), |out| {
                if bytes.len() <= SHORT && bytes.start + SHORT <= PAGE_SIZE {
                    let end = out.len() + bytes.len();
                    out.extend_from_slice(&page.get::<[u8; SHORT]>(bytes.start));
                    out.truncate(end);
                } else {
                    page.append_to(bytes.start, bytes.len(), out);
                }
            });
        } else if let Some(&Ranked { entry, .. }) = next_loose {
            match entry.kind {
                Kind::Large => return Ok(Some(Stop::Overflow(entry.key.to_vec()))),
                Kind::Tombstone => {}
                Kind::Inline => rows.push_with(entry.key.len(), |out| {
                    out.extend_from_slice(entry.key);
                    out.extend_from_slice(entry.value);
                }),
            }
            next_loose = loose.next();
        }
        if order.is_le() {
            next_sorted = sorted.next::<FORWARD>()?;
        }
    }
}
