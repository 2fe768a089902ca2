//! Objects that have been copied out of their pages, to be sorted and sifted in memory.

use std::ops::{Range, RangeInclusive};

use tercet_access::MAX_KEY_LEN;
use tercet_bufmgr::{Access, Attempt, BufferManager, PAGE_SIZE, PageId, ReadGuard, Result, retry};
use tercet_records::{Hasher, Pool};
use zerocopy::FromBytes;

use crate::WalshTable;
use crate::area::{Area, LOG_START, LogHeader};
use crate::chain::Address;
use crate::object::{Body, HEADER_LEN, MAX_INLINE_LEN, Object, ObjectHeader};

/// The buffers that take whole areas. Each usually grows to about 3.5 MiB.
pub(crate) static AREA_BUFFERS: Pool<SortBuffer> = Pool::new(4);

/// The logs that are read from SSD together.
pub(crate) const READ_AHEAD: usize = 16;

const MAX_BIN_BITS: u32 = 15;

/// An object in a buffer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Item {
    pub(crate) hash: u64,
    /// Where it starts among the buffer's bytes, and so how early it was added.
    start: u32,
    len: u16,
    is_tombstone: bool,
    pub(crate) is_large: bool,
}

impl Item {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len.into()
    }
}

/// The order in which the objects of one key were added.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Added {
    OldestFirst,
    NewestFirst,
}

#[derive(Default)]
pub(crate) struct SortBuffer {
    bytes: Vec<u8>,
    /// Each is a whole object within the limits, with one of the hashes that it was added for.
    pub(crate) items: Vec<Item>,
    /// Room to sort in.
    spare: Vec<Item>,
}

impl SortBuffer {
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.items.clear();
    }

    /// Adds all objects of `other`.
    pub(crate) fn append(&mut self, other: &Self) {
        let shift = self.bytes.len() as u32;
        self.bytes.extend(&other.bytes);
        self.items.extend(other.items.iter().map(|&it| Item { start: it.start + shift, ..it }));
    }

    /// Adds the objects that fill `range` of `page`; none if that fails.
    #[inline]
    pub(crate) fn add(
        &mut self,
        page: &ReadGuard<'_>,
        range: Range<usize>,
        hashes: &RangeInclusive<u64>,
        hasher: Hasher,
    ) -> Attempt<()> {
        let (start, items) = (self.bytes.len(), self.items.len());
        page.append_to(range.start, range.len(), &mut self.bytes);
        let outcome = page.validate().and_then(|()| {
            self.list_from(start, hashes, hasher).map_err(|problem| page.damage(problem).into())
        });
        if outcome.is_err() {
            self.bytes.truncate(start);
            self.items.truncate(items);
        }
        outcome
    }

    #[inline]
    fn list_from(
        &mut self,
        mut start: usize,
        hashes: &RangeInclusive<u64>,
        hasher: Hasher,
    ) -> std::result::Result<(), &'static str> {
        if self.bytes.len() > Address::LOGS * PAGE_SIZE {
            return Err("chains hold more than an area can");
        }
        while let Some(rest) = self.bytes.get(start..).filter(|rest| !rest.is_empty()) {
            let header = ObjectHeader::read_from_prefix(rest).ok().map(|(header, _)| header);
            let header = header.filter(|header| header.object_len() <= rest.len());
            let header = header.ok_or("an object ends past its log")?;
            if header.key_len() > MAX_KEY_LEN || header.body().len() > MAX_INLINE_LEN {
                return Err("an object is longer than any");
            }
            let hash = hasher.hash(&rest[HEADER_LEN..][..header.key_len()]);
            if !hashes.contains(&hash) {
                return Err("an object is not where its hash belongs");
            }
            self.items.push(Item {
                hash,
                start: start as u32,
                len: header.object_len() as u16,
                is_tombstone: header.body() == Body::Tombstone,
                is_large: header.body() == Body::Large,
            });
            start += header.object_len();
        }
        Ok(())
    }

    /// The object as it lay in its page.
    #[inline]
    pub(crate) fn bytes(&self, item: &Item) -> &[u8] {
        &self.bytes[item.start as usize..][..item.len()]
    }

    #[inline]
    pub(crate) fn header(&self, item: &Item) -> ObjectHeader {
        header_of(self.bytes(item))
    }

    #[inline]
    pub(crate) fn object(&self, item: &Item) -> Object<'_> {
        let header = self.header(item);
        let (key, bytes) = self.bytes(item)[HEADER_LEN..].split_at(header.key_len());
        Object { hash: item.hash, key, body: header.body(), bytes }
    }

    /// Sorts by hash. The objects of one key stay in their order.
    pub(crate) fn sort(&mut self) {
        self.sort_by_hash();
        for alike in self.items.chunk_by_mut(|a, b| a.hash == b.hash).filter(|run| run.len() > 1) {
            alike.sort_unstable_by(|a, b| {
                (key_of(&self.bytes, a), a.start).cmp(&(key_of(&self.bytes, b), b.start))
            });
        }
    }

    /// Hashes are spread evenly, so dealing them into about as many bins leaves little to compare.
    fn sort_by_hash(&mut self) {
        let Some(first) = self.items.first().map(|item| item.hash) else { return };
        let differing = self.items.iter().fold(1, |bits, item| bits | item.hash ^ first);
        let bin_bits = self.items.len().ilog2().clamp(1, MAX_BIN_BITS);
        let bin_of = |item: &Item| {
            (item.hash << differing.leading_zeros() >> (u64::BITS - bin_bits)) as usize
        };

        let mut ends = vec![0_u32; 1 << bin_bits];
        self.items.iter().for_each(|item| ends[bin_of(item)] += 1);
        ends.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        self.spare.resize(self.items.len(), Item::default());
        for item in &self.items {
            let end = &mut ends[bin_of(item)];
            self.spare[*end as usize] = *item;
            *end += 1;
        }
        std::mem::swap(&mut self.items, &mut self.spare);
        for bin in self.items.chunk_by_mut(|a, b| bin_of(a) == bin_of(b)) {
            bin.sort_unstable_by_key(|item| item.hash);
        }
    }

    /// Sorts by hash and key, and keeps each key's newest object, unless that is a tombstone.
    pub(crate) fn keep_live(&mut self, added: Added) {
        self.sort();
        self.items.dedup_by(|later, kept| {
            let is_same =
                later.hash == kept.hash && key_of(&self.bytes, later) == key_of(&self.bytes, kept);
            if is_same && added == Added::OldestFirst {
                *kept = *later;
            }
            is_same
        });
        self.items.retain(|item| !item.is_tombstone);
    }
}

#[inline]
fn header_of(object: &[u8]) -> ObjectHeader {
    zerocopy::transmute!(*object.first_chunk::<HEADER_LEN>().unwrap_or(&[0; HEADER_LEN]))
}

fn key_of<'a>(bytes: &'a [u8], item: &Item) -> &'a [u8] {
    let object = &bytes[item.start as usize..];
    &object[HEADER_LEN..][..header_of(object).key_len()]
}

/// Reads those of `ids` that are only on SSD, together.
pub(crate) fn read_ahead(manager: &BufferManager, ids: &[PageId], access: Access) -> Result<()> {
    let uncached: Vec<_> = ids.iter().copied().filter(|&id| !manager.is_cached(id)).collect();
    manager.load_many(&uncached, access)
}

impl WalshTable {
    /// Copies out the header and the pages of an area that cannot be replaced meanwhile.
    pub(crate) fn area(&self, head: PageId) -> Result<Area> {
        retry(|| Area::of(&self.manager.read_by_id(head, Access::Whole)?))
    }

    /// Adds the objects of some flushed logs of `area` to `buffer`, oldest first.
    pub(crate) fn copy_logs(
        &self,
        area: &Area,
        logs: Range<usize>,
        buffer: &mut SortBuffer,
    ) -> Result<()> {
        for ids in area.logs.get(logs).unwrap_or_default().chunks(READ_AHEAD) {
            read_ahead(&self.manager, ids, Access::Scan)?;
            for &id in ids {
                retry(|| {
                    let page = self.manager.read_by_id(id, Access::Scan)?;
                    let objects = LOG_START..page.get::<LogHeader>(0).into();
                    if objects.is_empty() {
                        return Err(page.reject("a flushed log is empty"));
                    }
                    buffer.add(&page, objects, &area.header.span().hashes(), self.hasher)
                })?;
            }
        }
        Ok(())
    }

    /// Adds the objects in `range` of the open log of `area`, which cannot be flushed meanwhile.
    pub(crate) fn copy_open(
        &self,
        area: &Area,
        range: Range<usize>,
        buffer: &mut SortBuffer,
    ) -> Result<()> {
        retry(|| {
            let page = self.manager.read_by_id(area.head, Access::Whole)?;
            buffer.add(&page, range.clone(), &area.header.span().hashes(), self.hasher)
        })
    }
}
