//! Scans, in the order of hashes and then of keys.
//!
//! A scan takes one *slice* at a time: the hashes of one chain of an open log, with the fresh and the
//! settled chains that they fall in. It copies those chains' objects, newest first, and sorts them.

use std::ops::{Bound, RangeInclusive};

use tercet_access::{Part, Rows, Scan};
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, ReadGuard, Result, retry};

use crate::WalshTable;
use crate::area::{Area, Generation, MAX_LOGS, OPEN_CHAINS, REFERENCES, log_reference, place_of};
use crate::chain::{Address, Chain};
use crate::lookup::Sighted;
use crate::object::Body;
use crate::sort_buffer::{Added, SortBuffer, read_ahead};
use crate::view::View;

/// The DRAM from which the part that scanned pages may keep is enough for an area.
const ROOMY: u64 = 8 * (MAX_LOGS * PAGE_SIZE) as u64;

/// Every slice of an area returns to its fresh logs. So in a small pool, even a long scan keeps them.
fn access_for(table: &WalshTable, scan: &Scan<'_>) -> Access {
    match scan.bulk {
        true if table.manager.usage().dram_capacity >= ROOMY => Access::Scan,
        true => Access::Whole,
        false => Access::Lines,
    }
}

pub(crate) fn scan(table: &WalshTable, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
    rows.truncate(0);
    let lower = scan.lower.map(|key| (table.hasher.hash(key), key));
    let mut next = match lower {
        Bound::Included((hash, _)) | Bound::Excluded((hash, _)) => Some(hash),
        Bound::Unbounded => Some(0),
    };
    let (access, buffer, cursors) = (access_for(table, scan), SortBuffer::default(), Vec::new());
    let mut slice = Slice { table, access, hashes: 0..=0, buffer, cursors };
    while let Some(hash) = next {
        retry(|| slice.gather(hash))?;
        slice.buffer.keep_live(Added::NewestFirst);
        for object in slice.buffer.items.iter().map(|item| slice.buffer.object(item)) {
            let is_wanted = match lower {
                Bound::Included(lower) => (object.hash, object.key) >= lower,
                Bound::Excluded(lower) => (object.hash, object.key) > lower,
                Bound::Unbounded => true,
            };
            if !is_wanted {
                continue;
            } else if rows.is_full(scan.limit) {
                return Ok(true);
            }
            let mut found = Ok(Some(0));
            rows.push_with(object.key.len(), |out| {
                out.extend_from_slice(object.key);
                match object.body {
                    Body::Large => found = table.read(object.key, Part::ALL, out),
                    _ => out.extend_from_slice(object.bytes),
                }
            });
            if !matches!(found, Ok(Some(_))) {
                rows.truncate(rows.len() - 1);
            }
            found?;
        }
        next = slice.hashes.end().checked_add(1);
    }
    Ok(false)
}

struct Slice<'a> {
    table: &'a WalshTable,
    access: Access,
    hashes: RangeInclusive<u64>,
    buffer: SortBuffer,
    /// Where each of the chains that are being copied goes on.
    cursors: Vec<Address>,
}

impl Slice<'_> {
    /// Becomes the slice that has `hash`.
    fn gather(&mut self, hash: u64) -> Attempt<()> {
        let mut view = self.table.view(hash)?;
        let area = view.header.span();
        let within = (u64::MAX >> area.depth) / OPEN_CHAINS as u64;
        self.hashes = hash & !within..=hash | within;
        if hash == area.first() && self.access == Access::Scan {
            let pages: Vec<_> = Area::of(&view.head)?.pages().collect();
            read_ahead(&self.table.manager, &pages, self.access)?;
        }

        self.buffer.clear();
        let mut next = view.head.get::<Chain>(view.header.open_chain_at(hash)).head();
        while let Some(address) = next {
            next = self.copy(&view.head, address)?;
        }
        view.head.validate()?;

        for generation in Generation::NEWEST_FIRST {
            if view.header.has(generation) {
                view.persist(|view| self.read_heads(view, generation))?;
                self.copy_chains(&mut view)?;
            }
        }
        Ok(())
    }

    fn read_heads(&mut self, view: &mut View<'_>, generation: Generation) -> Attempt<()> {
        self.cursors.clear();
        let [first, last] =
            [self.hashes.start(), self.hashes.end()].map(|&it| view.header.chain_of(it));
        // A slice can reach into a second block.
        let mut chains = (first..=last).map(place_of).peekable();
        while let Some(&(block, _)) = chains.peek() {
            let page = view.follow(generation.block_reference(block), self.access)?;
            while let Some((_, offset)) = chains.next_if(|(next, _)| *next == block) {
                self.cursors.extend(page.get::<Chain>(offset).head());
            }
            page.validate()?;
        }
        Ok(())
    }

    /// Follows all chains side by side, so that their cache misses and their SSD reads overlap.
    fn copy_chains(&mut self, view: &mut View<'_>) -> Attempt<()> {
        while !self.cursors.is_empty() {
            self.cursors.iter().for_each(|&address| view.prefetch_object(address));
            let (mut cursors, mut uncached) = (std::mem::take(&mut self.cursors), Vec::new());
            for address in &cursors {
                uncached
                    .extend(view.follow_cached(log_reference(address.log()), self.access)?.err());
            }
            self.table.manager.load_many(&uncached, self.access)?;

            let mut kept = 0;
            for turn in 0..cursors.len() {
                let mut next = Some(cursors[turn]);
                let log = cursors[turn].log();
                view.persist(|view| {
                    let page = view.head.follow(REFERENCES, log_reference(log), self.access)?;
                    while let Some(address) = next.filter(|address| address.log() == log) {
                        next = self.copy(&page, address)?;
                    }
                    Ok(())
                })?;
                if let Some(address) = next {
                    cursors[kept] = address;
                    kept += 1;
                }
            }
            cursors.truncate(kept);
            self.cursors = cursors;
        }
        Ok(())
    }

    /// Adds the object at `address` of `page` to the buffer, and gives its link.
    #[inline]
    fn copy(&mut self, page: &ReadGuard<'_>, address: Address) -> Attempt<Option<Address>> {
        let object = Sighted::at(page, address)?;
        let bytes = address.offset()..object.body_at().end;
        self.buffer.add(page, bytes, &self.hashes, self.table.hasher)?;
        Ok(object.header.link())
    }
}
