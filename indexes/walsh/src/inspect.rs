//! Checking a table: each area's chains are made anew from its logs, and compared with those stored.

use tercet_access::Shape;
use tercet_bufmgr::{Access, PageId, Result, retry};
use zerocopy::IntoBytes;

use crate::WalshTable;
use crate::area::{
    Area, CHAINS_IN_BLOCK, Generation, LOG_START, OPEN_CHAINS, OPEN_CHAINS_AT, OPEN_LOG, OPEN_START,
};
use crate::chain::{Address, Chain};
use crate::object::Body;
use crate::root::Link;
use crate::sort_buffer::{AREA_BUFFERS, Added, READ_AHEAD, SortBuffer, read_ahead};

struct Inspection<'a> {
    table: &'a WalshTable,
    visit: &'a mut dyn FnMut(PageId),
    pages: u64,
    /// In the open logs, the fresh ones and the settled ones.
    objects: [u64; 3],
    live: u64,
    areas: u64,
    blocks: u64,
    most_logs: u64,
    /// The hashes of all areas so far.
    covered: u128,
}

pub(crate) fn inspect(table: &WalshTable, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
    let mut inspection = Inspection {
        table,
        visit,
        pages: 0,
        objects: [0; 3],
        live: 0,
        areas: 0,
        blocks: 0,
        most_logs: 0,
        covered: 0,
    };
    inspection.show(table.root.id());
    inspection.table_page(None)?;
    let Inspection { pages, objects, live, areas, blocks, most_logs, covered, .. } = inspection;
    if covered != 1 << u64::BITS {
        return Err(table.manager.damage(table.root.id(), "the areas overlap, or leave a gap"));
    }
    let figures = vec![
        ("live_records", live),
        ("areas", areas),
        ("directory_blocks", blocks),
        ("logs_in_largest_area", most_logs),
    ];
    Ok(Shape { pages, records_per_level: objects.to_vec(), figures })
}

impl Inspection<'_> {
    fn show(&mut self, id: PageId) {
        self.pages += 1;
        (self.visit)(id);
    }

    fn table_page(&mut self, page: Option<Link>) -> Result<()> {
        for link in self.table.root.links(&self.table.manager, page)? {
            if link.is_head() {
                let area = self.table.area(link.id)?;
                AREA_BUFFERS.lend(|buffer| self.area(&area, buffer))?;
            } else {
                self.show(link.id);
                self.table_page(Some(link))?;
            }
        }
        Ok(())
    }

    fn area(&mut self, area: &Area, buffer: &mut SortBuffer) -> Result<()> {
        let (table, header, span) = (self.table, &area.header, area.header.span());
        let damage = |problem| Err(table.manager.damage(area.head, problem));
        self.covered += 1 << (u64::BITS - u32::from(span.depth));
        for hash in [span.first(), span.last()] {
            let is_entered = retry(|| table.root.entry_for(&table.manager, hash)?.is_of(area))?;
            if !is_entered || self.covered > 1 << u64::BITS {
                return damage("the area table does not have this area for its hashes");
            }
        }
        area.pages().for_each(|id| self.show(id));

        buffer.clear();
        for (generation, level) in [(Generation::Settled, 2), (Generation::Fresh, 1)] {
            let chains = &mut vec![Chain::default(); header.chains()];
            for log in header.logs_of(generation) {
                if log % READ_AHEAD == 0 {
                    let ahead = &area.logs[log..area.logs.len().min(log + READ_AHEAD)];
                    read_ahead(&table.manager, ahead, Access::Scan)?;
                }
                let first = buffer.items.len();
                table.copy_logs(area, log..log + 1, buffer)?;
                self.objects[level] += (buffer.items.len() - first) as u64;
                self.link(area, buffer, first, Address::new(log, LOG_START), chains)?;
            }
            let blocks = &area.blocks[generation as usize];
            for (&id, chains) in blocks.iter().zip(chains.chunks(CHAINS_IN_BLOCK)) {
                self.compare(id, 0, chains)?;
            }
            self.blocks += blocks.len() as u64;
        }
        let (first, chains) = (buffer.items.len(), &mut [Chain::default(); OPEN_CHAINS]);
        table.copy_open(area, header.open_log(), buffer)?;
        self.objects[0] += (buffer.items.len() - first) as u64;
        self.link(area, buffer, first, Address::new(OPEN_LOG, OPEN_START), chains)?;
        self.compare(area.head, OPEN_CHAINS_AT, chains)?;

        let is_tombstone = |item: &&_| buffer.header(item).body() == Body::Tombstone;
        let tombstones = buffer.items.iter().filter(is_tombstone).count();
        let values = buffer.items.len() - tombstones;
        buffer.keep_live(Added::OldestFirst);
        let mut large = 0;
        for item in buffer.items.iter().filter(|item| item.is_large) {
            large += 1;
            if let Some(handle) = buffer.object(item).handle() {
                table.overflow.pages(&handle, &mut |id| self.show(id))?;
            }
        }
        if [values, tombstones, large]
            != [header.values, header.tombstones, header.large].map(|count| count as usize)
        {
            return damage("an area's counts are not those of its objects");
        }
        self.live += buffer.items.len() as u64;
        self.areas += 1;
        self.most_logs = self.most_logs.max(header.logs.into());
        Ok(())
    }

    /// Adds the buffer's objects from `first` on, which lie from `start` on, to `chains`.
    fn link(
        &self,
        area: &Area,
        buffer: &SortBuffer,
        first: usize,
        start: Address,
        chains: &mut [Chain],
    ) -> Result<()> {
        let (span, mut offset) = (area.header.span(), start.offset());
        for item in &buffer.items[first..] {
            let chain = &mut chains[span.part(item.hash, chains.len())];
            if buffer.header(item).link() != chain.head() {
                let page = area.logs.get(start.log()).unwrap_or(&area.head);
                return Err(self.table.manager.damage(*page, "an object has the wrong link"));
            }
            *chain = chain.with(Address::new(start.log(), offset), item.hash);
            offset += item.len();
        }
        Ok(())
    }

    fn compare(&self, id: PageId, offset: usize, chains: &[Chain]) -> Result<()> {
        retry(|| {
            let page = self.table.manager.read_by_id(id, Access::Scan)?;
            match page.compare(offset, size_of_val(chains), chains.as_bytes()).is_eq() {
                true => page.validate(),
                false => Err(page.reject("its chains are not those of the area's objects")),
            }
        })
    }
}
