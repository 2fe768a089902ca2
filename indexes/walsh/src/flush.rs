//! Writing objects to new logs, and flushing an open log that way.
//!
//! The open log's own chains are what the paper calls the directory log: they stand in for the
//! directory's changes until the flush, which then changes each block once. The log is published
//! before any chain leads to it, and emptied last, so readers find every object throughout.

use tercet_bufmgr::{Access, PAGE_SIZE, PageId, Result, Step, retry};
use zerocopy::IntoBytes;

use crate::WalshTable;
use crate::area::{
    Area, CHAINS_IN_BLOCK, Generation, Header, LOG_START, LogHeader, OPEN_CHAINS, OPEN_CHAINS_AT,
    OPEN_START, REFERENCES, log_reference, place_of,
};
use crate::chain::{Address, Chain};
use crate::object::{HEADER_LEN, ObjectHeader};
use crate::sort_buffer::{Item, SortBuffer, read_ahead};

/// The most chains of a block that are worth loading line by line.
const FEW_CHAINS: usize = 32;

/// Cuts `items` into the runs that fill one log each.
pub(crate) fn by_log(mut items: &[Item]) -> impl Iterator<Item = &[Item]> {
    std::iter::from_fn(move || {
        let mut end = LOG_START;
        let fits = |item: &&Item| {
            end += item.len();
            end <= PAGE_SIZE
        };
        let len = items.iter().take_while(fits).count();
        items.split_off(..len).filter(|run| !run.is_empty())
    })
}

/// Writes `items` to new logs, which follow those that `header` counts, and makes each object the head
/// of its chain among `chains`.
pub(crate) fn write_logs(
    step: &Step<'_>,
    header: &Header,
    buffer: &SortBuffer,
    items: &[Item],
    chains: &mut [Chain],
) -> Result<Vec<PageId>> {
    let mut image = [0; PAGE_SIZE];
    let write_log = |(log, items): (usize, &[Item])| {
        let mut end = LOG_START;
        for item in items {
            let (old, chain) = (buffer.header(item), &mut chains[header.chain_of(item.hash)]);
            let object = &mut image[end..][..item.len()];
            object.copy_from_slice(buffer.bytes(item));
            let linked = ObjectHeader::new(chain.head(), old.key_len(), old.body());
            object[..HEADER_LEN].copy_from_slice(linked.as_bytes());
            *chain = chain.with(Address::new(log, end), item.hash);
            end += item.len();
        }
        image[..LOG_START].copy_from_slice((end as LogHeader).as_bytes());
        write_page(step, &image[..end])
    };
    (header.logs.into()..).zip(by_log(items)).map(write_log).collect()
}

/// Writes a whole directory to new blocks.
pub(crate) fn write_blocks(step: &Step<'_>, chains: &[Chain]) -> Result<Vec<PageId>> {
    chains.chunks(CHAINS_IN_BLOCK).map(|block| write_page(step, block.as_bytes())).collect()
}

fn write_page(step: &Step<'_>, bytes: &[u8]) -> Result<PageId> {
    let mut page = step.allocate()?;
    page.write(0, bytes);
    Ok(page.id())
}

impl WalshTable {
    /// Makes the open log a fresh one. The area has room for that, and no other thread can change it.
    #[inline(never)]
    pub(crate) fn flush(&self, step: &Step<'_>, head: PageId) -> Result<()> {
        let (area, buffer) = (&self.area(head)?, &mut SortBuffer::default());
        self.copy_open(area, area.header.open_log(), buffer)?;
        buffer.sort();

        let chains = &mut vec![Chain::default(); area.header.chains()];
        let blocks = &area.blocks[Generation::Fresh as usize];
        read_ahead(&self.manager, blocks, Access::Lines)?;
        for (id, items) in by_block(area, &buffer.items) {
            let access = if items.len() > FEW_CHAINS { Access::Whole } else { Access::Lines };
            retry(|| {
                let page = self.manager.read_by_id(id, access)?;
                let numbers = || items.iter().map(|item| area.header.chain_of(item.hash));
                numbers().for_each(|chain| chains[chain] = page.get(place_of(chain).1));
                page.validate()
            })?;
        }

        let logs = write_logs(step, &area.header, buffer, &buffer.items, chains)?;
        let new_blocks = if blocks.is_empty() { write_blocks(step, chains)? } else { Vec::new() };
        let mut header = area.header;
        let mut page = step.write(head)?;
        let new_blocks = (Generation::Fresh.block_reference(0)..).zip(new_blocks);
        for (index, id) in new_blocks.chain((log_reference(header.logs.into())..).zip(logs)) {
            page.set_child(REFERENCES, index, Some(id));
        }
        header.logs += 1;
        page.set(0, &header);
        drop(page);

        for (id, items) in by_block(area, &buffer.items) {
            let mut page = step.write(id)?;
            for chain in items.iter().map(|item| header.chain_of(item.hash)) {
                page.set(place_of(chain).1, &chains[chain]);
            }
        }

        header.end = OPEN_START as u16;
        let mut page = step.write(head)?;
        page.set(0, &header);
        page.set(OPEN_CHAINS_AT, &[Chain::default(); OPEN_CHAINS]);
        Ok(())
    }
}

/// Shares out sorted `items` among the area's fresh blocks, if it has those.
fn by_block<'a>(area: &'a Area, items: &'a [Item]) -> impl Iterator<Item = (PageId, &'a [Item])> {
    let block_of = |item: &Item| place_of(area.header.chain_of(item.hash)).0;
    items.chunk_by(move |a, b| block_of(a) == block_of(b)).filter_map(move |items| {
        Some((*area.blocks[Generation::Fresh as usize].get(block_of(&items[0]))?, items))
    })
}
