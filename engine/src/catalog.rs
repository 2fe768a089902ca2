//! The catalog: which tables there are. It is itself a B+-tree, from table id to description.
//!
//! A dropped table stays in it, marked, until its pages have been freed. That happens in the
//! background, once no snapshot from before the drop is left.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use arc_swap::{ArcSwap, Guard};
use rustc_hash::FxHashMap;
use smol_str::SmolStr;
use tercet_access::{AccessMethod, Direction, Rows, Scan};
use tercet_bufmgr::{BufferManager, Error, PageId, Result, Step};
use tercet_device::sync::{AtomicU64, Mutex};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Index;

/// A table's name in the log. No id is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TableId(pub(crate) u64);

impl TableId {
    pub(crate) const CATALOG: Self = Self(0);
}

/// What finds a table again. Cloning it writes to no shared memory, unless the name is long.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub(crate) id: TableId,
    pub(crate) name: SmolStr,
}

impl Identity {
    /// The table in `tables`, if it had not been dropped at `time`.
    #[inline(always)]
    pub(crate) fn find_at<'a>(
        &self,
        tables: &'a Tables,
        time: u64,
    ) -> crate::Result<&'a OpenTable> {
        match tables.get(&self.id) {
            Some(table) if table.exists_at(time) => Ok(table),
            _ => Err(self.missing()),
        }
    }

    #[cold]
    fn missing(&self) -> crate::Error {
        crate::Error::NoSuchTable(self.name.to_string())
    }
}

/// A table, as the engine works with it.
pub(crate) struct OpenTable {
    pub(crate) id: TableId,
    pub(crate) name: SmolStr,
    pub(crate) index: Index,
    pub(crate) method: Box<dyn AccessMethod>,
    /// The time of the commit that dropped it; `NEVER` while it exists.
    dropped_at: AtomicU64,
}

const NEVER: u64 = u64::MAX;

impl OpenTable {
    /// A time after every commit.
    pub(crate) const NOW: u64 = NEVER - 1;

    fn new(id: TableId, name: &str, index: Index, method: Box<dyn AccessMethod>) -> Self {
        Self { id, name: name.into(), index, method, dropped_at: AtomicU64::new(NEVER) }
    }

    /// Whether the table had not been dropped at `time`.
    #[inline]
    pub(crate) fn exists_at(&self, time: u64) -> bool {
        time < self.dropped_at.load(Acquire)
    }

    #[inline]
    pub(crate) fn exists(&self) -> bool {
        self.exists_at(Self::NOW)
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity { id: self.id, name: self.name.clone() }
    }

    fn describe(&self) -> Vec<u8> {
        let root = self.method.root().get().into();
        let fixed =
            Description { index: self.index.code(), dropped: (!self.exists()).into(), root };
        [fixed.as_bytes(), self.name.as_bytes()].concat()
    }
}

/// A value in the catalog; the table's name follows. The key is its id, big-endian.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Description {
    index: u8,
    dropped: u8,
    root: U32,
}

pub(crate) type Tables = FxHashMap<TableId, Arc<OpenTable>>;

pub(crate) struct Catalog {
    pages: Arc<BufferManager>,
    /// The catalog's own tree, as a table that no user can name.
    pub(crate) own: OpenTable,
    /// Replaced whole on each change, so that finding a table writes no shared cache line.
    tables: ArcSwap<Tables>,
    next_id: AtomicU64,
    /// Dropped tables that no new call can reach, and whose pages are being freed.
    doomed: Mutex<Vec<Arc<OpenTable>>>,
    /// Locked from looking a name up until the table has been created or dropped.
    pub(crate) changing: Mutex<()>,
}

impl Catalog {
    pub(crate) fn create(pages: &Arc<BufferManager>) -> Result<Self> {
        let tree = Index::BTree.create(pages, &pages.step()?, 0)?;
        Ok(Self::new(pages, tree, Tables::default(), TableId(1)))
    }

    pub(crate) fn open(pages: &Arc<BufferManager>, root: PageId, next_id: TableId) -> Result<Self> {
        let tree = Index::BTree.open(pages, root)?;
        let nonsense = || pages.damage(root, "the catalog has an entry that makes no sense");
        let mut tables = Tables::default();
        for_each_row(&*tree, Bound::Unbounded, Bound::Unbounded, |key, value| {
            let id = TableId(u64::from_be_bytes(key.try_into().map_err(|_| nonsense())?));
            let (fixed, name) = Description::read_from_prefix(value).map_err(|_| nonsense())?;
            let (Some(index), Some(root), Ok(name)) = (
                Index::from_code(fixed.index),
                PageId::new(fixed.root.get()),
                str::from_utf8(name),
            ) else {
                return Err(nonsense());
            };
            let table = OpenTable::new(id, name, index, index.open(pages, root)?);
            table.dropped_at.store(if fixed.dropped == 0 { NEVER } else { 0 }, Relaxed);
            tables.insert(id, Arc::new(table));
            Ok(true)
        })?;
        Ok(Self::new(pages, tree, tables, next_id))
    }

    fn new(
        pages: &Arc<BufferManager>,
        tree: Box<dyn AccessMethod>,
        tables: Tables,
        next_id: TableId,
    ) -> Self {
        Self {
            pages: Arc::clone(pages),
            own: OpenTable::new(TableId::CATALOG, "", Index::BTree, tree),
            tables: ArcSwap::from_pointee(tables),
            next_id: AtomicU64::new(next_id.0),
            doomed: Mutex::default(),
            changing: Mutex::default(),
        }
    }

    /// The tables, with the dropped ones that a snapshot may still read. None of their pages is
    /// freed while this is held.
    #[inline]
    pub(crate) fn tables(&self) -> Guard<Arc<Tables>> {
        self.tables.load()
    }

    /// The tables that exist, by name.
    pub(crate) fn list(&self) -> Vec<Arc<OpenTable>> {
        let mut tables: Vec<_> =
            self.tables().values().filter(|table| table.exists()).cloned().collect();
        tables.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        tables
    }

    pub(crate) fn find(&self, name: &str) -> Option<Arc<OpenTable>> {
        self.tables().values().find(|table| &*table.name == name && table.exists()).cloned()
    }

    pub(crate) fn next_id(&self) -> TableId {
        TableId(self.next_id.load(Relaxed))
    }

    pub(crate) fn add(
        &self,
        step: &Step<'_>,
        id: TableId,
        name: &str,
        index: Index,
        seed: u64,
    ) -> Result<()> {
        let table =
            Arc::new(OpenTable::new(id, name, index, index.create(&self.pages, step, seed)?));
        self.store(step, &table)?;
        self.next_id.store(id.0.saturating_add(1), Relaxed);
        self.change_tables(|tables| drop(tables.insert(id, Arc::clone(&table))));
        Ok(())
    }

    pub(crate) fn mark_dropped(&self, step: &Step<'_>, table: &OpenTable, time: u64) -> Result<()> {
        table.dropped_at.store(time, Release);
        self.store(step, table)
    }

    /// Frees some pages of a table that was dropped by the time `oldest_view`, and tells whether
    /// there is more to do just now.
    pub(crate) fn reclaim(&self, oldest_view: u64) -> Result<bool> {
        let is_unseen = |table: &&Arc<OpenTable>| !table.exists_at(oldest_view);
        let unseen: Vec<_> = self.tables().values().filter(is_unseen).cloned().collect();
        if unseen.is_empty() && self.doomed.lock().is_empty() {
            return Ok(false);
        }
        let step = self.pages.step()?;
        let mut doomed = self.doomed.lock();
        for table in unseen {
            // Another thread may have been quicker.
            if self.tables().contains_key(&table.id) {
                self.change_tables(|tables| drop(tables.remove(&table.id)));
                doomed.push(table);
            }
        }
        // A call that found the table before it was removed holds a reference until it returns.
        let Some(unused) = doomed.iter_mut().position(|table| Arc::get_mut(table).is_some()) else {
            return Ok(false);
        };
        let free_some = |table: &OpenTable| {
            let more = table.method.dismantle(&step).or_else(|error| match error {
                Error::Damaged { .. } => {
                    tracing::warn!(%error, "the rest of a dropped table's pages cannot be freed");
                    Ok(false)
                }
                _ => Err(error),
            })?;
            if !more {
                self.own.method.delete(&step, &table.id.0.to_be_bytes())?;
            }
            Ok(more)
        };
        if !free_some(&doomed[unused]).inspect_err(|error| self.pages.stop(error))? {
            doomed.swap_remove(unused);
        }
        Ok(true)
    }

    /// Whether some pages are of a table that is being freed. No step may be under way.
    pub(crate) fn is_reclaiming(&self) -> bool {
        !self.doomed.lock().is_empty()
    }

    fn store(&self, step: &Step<'_>, table: &OpenTable) -> Result<()> {
        self.own.method.put(step, &table.id.0.to_be_bytes(), &table.describe())
    }

    fn change_tables(&self, change: impl Fn(&mut Tables)) {
        self.tables.rcu(|tables| {
            let mut tables = Tables::clone(tables);
            change(&mut tables);
            tables
        });
    }
}

/// Shows `visit` the rows between two bounds, until it says false. It may change the table.
pub(crate) fn for_each_row(
    method: &dyn AccessMethod,
    lower: Bound<&[u8]>,
    upper: Bound<&[u8]>,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
) -> Result<()> {
    let (mut rows, mut lower) = (Rows::default(), lower.map(<[u8]>::to_vec));
    loop {
        let scan = Scan {
            lower: lower.as_ref().map(Vec::as_slice),
            upper,
            direction: Direction::Forward,
            limit: 1024,
            bulk: true,
        };
        let more = method.scan(&scan, &mut rows)?;
        for (key, value) in (0..rows.len()).filter_map(|index| rows.get(index)) {
            if !visit(key, value)? {
                return Ok(());
            }
        }
        match rows.len().checked_sub(1).and_then(|last| rows.get(last)).filter(|_| more) {
            Some((last, _)) => lower = Bound::Excluded(last.to_vec()),
            None => return Ok(()),
        }
    }
}
