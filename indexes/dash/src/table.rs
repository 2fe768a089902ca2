//! The table, the calls that it answers, and the lookup of one key.

use std::mem::offset_of;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use tercet_access::{
    AccessMethod, Answers, Demand, MAX_BATCH, Part, Patched, Rows, Scan, Shape, VacuumCursor,
};
use tercet_bufmgr::{Access, Attempt, BufferManager, PageId, ReadGuard, Result, Step, retry};
use tercet_records::{Hasher, Key, PayloadLog, Version};

use crate::batch::{self, Goal};
use crate::chain::{self, Chain};
use crate::collect::Collector;
use crate::directory::{Directory, Entry, Hashing};
use crate::place::{Place, Span};
use crate::resize::SplitTally;
use crate::root::{Root, RootPage};
use crate::segment::Home;

/// A Dash table. It is used through [`AccessMethod`].
///
/// At most one may be open on a root at a time.
pub struct DashTable {
    pub(crate) manager: Arc<BufferManager>,
    pub(crate) root: Root,
    pub(crate) hasher: Hasher,
    pub(crate) directory: Directory,
    pub(crate) log: PayloadLog,
    pub(crate) split_tally: CachePadded<SplitTally>,
}

impl DashTable {
    /// Creates an empty table, which takes three pages. `seed` seeds its hash for good, and should be
    /// random.
    ///
    /// # Errors
    /// If a page cannot be allocated.
    pub fn create(
        manager: Arc<BufferManager>,
        step: &Step<'_>,
        hashing: Hashing,
        seed: u64,
    ) -> Result<Self> {
        let root = Root::create(step, hashing, seed)?;
        Directory::create(step, hashing, root, Chain::build(step, Span::ALL, [])?)?;
        Self::open(manager, root.0)
    }

    /// Opens the table whose [root](AccessMethod::root) is `root`, reading only that page.
    ///
    /// # Errors
    /// If the page cannot be read, or is not the root of a Dash table.
    pub fn open(manager: Arc<BufferManager>, root: PageId) -> Result<Self> {
        let root = Root(root);
        let (hashing, page) = root.read(&manager)?;
        Ok(Self {
            root,
            hasher: Hasher::new(page.seed),
            directory: Directory::open(hashing, root, &page)
                .ok_or_else(|| manager.damage(root.0, "a Dash table has lost its directory"))?,
            log: PayloadLog::open(Arc::clone(&manager), root.0, offset_of!(RootPage, log))?
                .without_hidden_records(),
            split_tally: CachePadded::default(),
            manager,
        })
    }

    /// Finds the key's entry, and asks the CPU for both of its buckets. The fingerprints and the
    /// record then cost one cache miss, not two in a row.
    #[inline(always)]
    fn prefetch_buckets(&self, key: &Key<'_>) -> Attempt<Entry<'_>> {
        let entry = self.directory.entry(&self.manager, Place::of(key.position))?;
        entry.prefetch(Home::of(key.position).lines());
        Ok(entry)
    }

    /// Starts to read the key's segment.
    #[inline(always)]
    pub(crate) fn segment_for(&self, key: &Key<'_>) -> Attempt<ReadGuard<'_>> {
        self.directory.follow(&self.prefetch_buckets(key)?, Access::Lines)
    }

    pub(crate) fn version(&self, key: &Key<'_>) -> Attempt<Option<Version<'_>>> {
        let watch = self.log.watch();
        chain::search(&self.segment_for(key)?, key, |record| watch.confirm(key, record))
    }

    /// Replaces `out` with a part of the key's value, and gives the value's length.
    #[inline(always)]
    pub(crate) fn read_value(
        &self,
        key: &Key<'_>,
        part: Part,
        out: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        retry(|| {
            out.clear();
            let watch = self.log.watch();
            chain::search(
                &self.segment_for(key)?,
                key,
                #[inline(always)]
                |record| match watch.confirm(key, record)? {
                    Some(version) => version.append_value(key.bytes, part, out),
                    None => Ok(None),
                },
            )
        })
    }
}

impl AccessMethod for DashTable {
    fn root(&self) -> PageId {
        self.root.0
    }

    fn is_ordered(&self) -> bool {
        false
    }

    fn rank(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
    }

    fn get(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<Option<usize>> {
        self.read_value(&self.hasher.key(key), part, out)
    }

    fn get_many(&self, keys: &[&[u8]], answers: &mut Answers<'_>) -> Result<()> {
        batch::run(self, keys, Goal::Answer(answers))
    }

    fn put(&self, step: &Step<'_>, key: &[u8], value: &[u8]) -> Result<()> {
        self.put_value(step, &self.hasher.key(key), value)
    }

    fn patch(&self, step: &Step<'_>, key: &[u8], offset: usize, bytes: &[u8]) -> Result<Patched> {
        self.patch_value(step, &self.hasher.key(key), offset, bytes)
    }

    fn delete(&self, step: &Step<'_>, key: &[u8]) -> Result<()> {
        self.delete_key(step, &self.hasher.key(key))
    }

    fn scan(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
        crate::scan::scan(self, scan, rows)
    }

    fn prefetch(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        match keys {
            // A lone write has other work to do meanwhile, so this must not wait for the segment.
            [key] if for_writing => {
                retry(|| self.prefetch_buckets(&self.hasher.key(key)).map(drop))
            }
            _ => keys.chunks(MAX_BATCH).try_for_each(|keys| {
                batch::run(self, keys, if for_writing { Goal::Write } else { Goal::Value })
            }),
        }
    }

    /// A write alters its segment, or the chunk that it overwrites. Hashes are seeded at random, and
    /// about one insert in 600 adds a segment or an overflow page; one in 32 is allowed for.
    fn most_pages(&self, demand: &Demand, existing: u64) -> u64 {
        let altered = (demand.keys + demand.keys / 4).min(existing);
        altered + demand.keys / 32 + 8 + self.log.most_pages(demand)
    }

    fn vacuum(&self, step: &Step<'_>, cursor: &mut VacuumCursor) -> Result<bool> {
        if let Some(chunk) = &mut cursor.chunk {
            return self.log.vacuum(step, &Collector(self), chunk);
        }
        match self.vacuum_segment(step, Place(cursor.position as u32))? {
            Some(Place(next)) => cursor.position = next.into(),
            None => cursor.chunk = Some(0),
        }
        Ok(true)
    }

    fn deallocate(&self, step: &Step<'_>) -> Result<bool> {
        crate::deallocate::deallocate(self, step)
    }

    fn inspect(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
        crate::inspect::inspect(self, visit)
    }
}
