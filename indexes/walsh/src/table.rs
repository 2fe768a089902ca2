//! The table, and the calls that it answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use tercet_access::{
    AccessMethod, Answers, Demand, MAX_BATCH, Overflow, Part, Patched, Rows, Scan, Shape,
    VacuumCursor,
};
use tercet_bufmgr::{BufferManager, PageId, Result, Step};
use tercet_records::Hasher;
use zerocopy::IntoBytes;

use crate::area::MAX_BLOCKS;
use crate::batch;
use crate::object::{Body, MAX_INLINE_LEN, Object};
use crate::root::Root;
use crate::span::AreaNumber;
use crate::write::Stripe;

const STRIPES: usize = 128;

/// A WALSH table. It is used through [`AccessMethod`].
///
/// At most one may be open on a root at a time. Puts and deletes are blind, so a value that they
/// replace keeps its space until its area is rehashed, unless it is on overflow pages.
pub struct WalshTable {
    pub(crate) manager: Arc<BufferManager>,
    pub(crate) root: Root,
    pub(crate) hasher: Hasher,
    pub(crate) overflow: Overflow,
    /// The pages for a rehash that the full disk has put off. Puts must find room for it too, or they
    /// would fill its area to the limit, where it cannot wait.
    pub(crate) owed_pages: AtomicU64,
    stripes: Box<[CachePadded<Stripe>; STRIPES]>,
}

impl WalshTable {
    /// Creates an empty table, which takes two pages. `seed` seeds its hash for good, and should be
    /// random.
    ///
    /// # Errors
    /// If the pages cannot be allocated.
    pub fn create(manager: Arc<BufferManager>, step: &Step<'_>, seed: u64) -> Result<Self> {
        Self::open(manager, Root::create(step, seed)?)
    }

    /// Opens the table whose [root](AccessMethod::root) is `root`, reading only that page.
    ///
    /// # Errors
    /// If the page cannot be read, or is not the root of a WALSH table.
    pub fn open(manager: Arc<BufferManager>, root: PageId) -> Result<Self> {
        let (root, seed) = Root::open(&manager, root)?;
        Ok(Self {
            hasher: Hasher::new(seed),
            overflow: Overflow::new(Arc::clone(&manager), root.id()),
            stripes: Box::new(std::array::from_fn(|_| CachePadded::default())),
            owed_pages: AtomicU64::new(0),
            root,
            manager,
        })
    }

    #[inline]
    pub(crate) fn stripe(&self, area: AreaNumber) -> &Stripe {
        &self.stripes[area.0 as usize % STRIPES]
    }

    #[inline]
    fn object<'a>(&self, key: &'a [u8], body: Body, bytes: &'a [u8]) -> Object<'a> {
        Object { hash: self.hasher.hash(key), key, body, bytes }
    }
}

impl AccessMethod for WalshTable {
    fn root(&self) -> PageId {
        self.root.id()
    }

    fn is_ordered(&self) -> bool {
        false
    }

    fn rank(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
    }

    fn get(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<Option<usize>> {
        out.clear();
        self.read(key, part, out)
    }

    fn get_many(&self, keys: &[&[u8]], answers: &mut Answers<'_>) -> Result<()> {
        batch::run(self, keys, Some(answers))
    }

    fn put(&self, step: &Step<'_>, key: &[u8], value: &[u8]) -> Result<()> {
        if value.len() <= MAX_INLINE_LEN {
            return self.write(step, &self.object(key, Body::Inline(value.len() as u16), value));
        }
        let handle = self.overflow.write(step, value)?;
        self.write(step, &self.object(key, Body::Large, handle.as_bytes()))
    }

    fn patch(&self, step: &Step<'_>, key: &[u8], offset: usize, bytes: &[u8]) -> Result<Patched> {
        self.patch_value(step, key, offset, bytes)
    }

    fn delete(&self, step: &Step<'_>, key: &[u8]) -> Result<()> {
        self.write(step, &self.object(key, Body::Tombstone, &[]))
    }

    fn scan(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
        crate::scan::scan(self, scan, rows)
    }

    fn prefetch(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        keys.chunks(MAX_BATCH).try_for_each(|keys| match for_writing {
            true => batch::prefetch_heads(self, keys),
            false => batch::run(self, keys, None),
        })
    }

    /// A write alters a head page and may flush it, which adds a log and alters the fresh blocks.
    /// Further logs take a page of objects each, or as little as half of one. An area that they fill
    /// must be rehashed, which alters at most as many pages again.
    fn most_pages(&self, demand: &Demand, existing: u64) -> u64 {
        let heads = demand.keys.min(self.root.most_areas()).min(existing);
        let logs = heads + 2 * demand.volume() + demand.value_pages(existing).min(demand.keys);
        let altered = existing.min(heads * (1 + MAX_BLOCKS as u64) + 2 * demand.volume());
        let owed = if demand.has_puts { self.owed_pages.load(Relaxed) } else { 0 };
        altered + logs + logs / 4 + owed + 2
    }

    fn vacuum(&self, step: &Step<'_>, cursor: &mut VacuumCursor) -> Result<bool> {
        let next = self.vacuum_area(step, cursor.position)?;
        Ok(next.inspect(|&hash| cursor.position = hash).is_some())
    }

    fn deallocate(&self, step: &Step<'_>) -> Result<bool> {
        crate::deallocate::deallocate(self, step)
    }

    fn inspect(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
        crate::inspect::inspect(self, visit)
    }
}
