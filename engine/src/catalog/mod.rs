//! The catalog: which tables there are. It is itself a B+-tree, from table id to description.
//!
//! A version that has ended stays in it, marked, until its pages have been freed. That happens in the
//! background, once no view from before its end is left. A version that is still being filled bears the
//! same mark, so a crash frees it too.

pub(crate) mod keys;
mod mirror;
mod rows;
mod table;
mod vacuum_debt;

use std::ops::Bound;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use arc_swap::{ArcSwap, Guard};
use tercet_access::AccessMethod;
use tercet_bufmgr::{BufferManager, Error, PageId, Result, Step};
use tercet_device::sync::{AtomicU64, Mutex};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) use self::rows::{Cursor, for_each_row};
pub(crate) use self::table::{Identity, Lineage, TableVersion, Tables, Write};
use crate::Index;
pub(crate) use crate::model::record::TableId;
use crate::model::time::Time;

/// A value in the catalog; the table's name follows. The key is its id, big-endian.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Description {
    index: u8,
    dropped: u8,
    root: U32,
}

const _: () = assert!(size_of::<Description>() == 6);

/// A claim on a table's next version, which nobody sees while it is filled. Unless it has been
/// [listed](Catalog::list_draft), its pages are freed once this is dropped.
pub(crate) struct Draft(Weak<TableVersion>);

// As for the database, which a panic leaves whole or else stopped.
impl UnwindSafe for Draft {}
impl RefUnwindSafe for Draft {}

impl Draft {
    pub(crate) fn version(&self) -> crate::Result<Arc<TableVersion>> {
        self.0.upgrade().ok_or(crate::Error::Closed)
    }

    fn claims(version: &Arc<TableVersion>) -> bool {
        Arc::weak_count(version) > 0
    }
}

pub(crate) struct Catalog {
    pages: Arc<BufferManager>,
    /// The catalog's own tree, as a table that no user can name.
    pub(crate) own: TableVersion,
    /// Replaced whole on each change, so that finding a table writes no shared cache line.
    tables: ArcSwap<Tables>,
    next_id: AtomicU64,
    /// The versions that no new call can reach: drafts, and those that are being freed.
    unlisted: Mutex<Vec<Arc<TableVersion>>>,
    /// How many versions were too damaged to be freed, and have left pages that nothing refers to.
    pub(crate) losses: AtomicU64,
    /// Locked from looking a table or an id up until the change to it has been made.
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
            let table = TableVersion::new(id, name, index, index.open(pages, root)?);
            if fixed.dropped != 0 {
                table.end_at(Time::ZERO);
            }
            tables.add(&Arc::new(table));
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
            own: TableVersion::new(TableId::CATALOG, "", Index::BTree, tree),
            tables: ArcSwap::from_pointee(tables),
            next_id: AtomicU64::new(next_id.0),
            unlisted: Mutex::default(),
            losses: AtomicU64::new(0),
            changing: Mutex::default(),
        }
    }

    /// The tables, with the ended versions that a view may still read. None of their pages is freed
    /// while this is held.
    #[inline]
    pub(crate) fn tables(&self) -> Guard<Arc<Tables>> {
        self.tables.load()
    }

    /// The tables that exist, by name.
    pub(crate) fn list(&self) -> Vec<Arc<TableVersion>> {
        let mut tables: Vec<_> = self.with_current(|tables| tables.existing().cloned().collect());
        tables.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        tables
    }

    pub(crate) fn find(&self, name: &str) -> Option<Arc<TableVersion>> {
        self.with_current(|tables| tables.existing().find(|table| table.name == name).cloned())
    }

    /// Looks at the tables again if they change meanwhile: a replaced version would seem dropped.
    fn with_current<T>(&self, look: impl Fn(&Tables) -> T) -> T {
        loop {
            let tables = self.tables();
            let seen = look(&tables);
            if Arc::ptr_eq(&tables, &self.tables()) {
                return seen;
            }
        }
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
        let table = Arc::new(self.new_version(step, id, name, index, seed)?);
        self.store(step, &table)?;
        self.change_tables(|tables| tables.add(&table));
        Ok(())
    }

    pub(crate) fn mark_dropped(
        &self,
        step: &Step<'_>,
        table: &TableVersion,
        time: Time,
    ) -> Result<()> {
        self.store_as(step, table, false).map(|()| table.end_at(time))
    }

    /// Begins an empty next version of `table`. The caller holds [`changing`](Self::changing).
    pub(crate) fn add_draft(
        &self,
        step: &Step<'_>,
        table: &TableVersion,
        seed: u64,
    ) -> Result<Draft> {
        let mut version = self.new_version(step, self.next_id(), &table.name, table.index, seed)?;
        version.lineage = table.lineage;
        self.mark_dropped(step, &version, Time::ZERO)?;
        let version = Arc::new(version);
        let draft = Draft(Arc::downgrade(&version));
        self.unlisted.lock().push(version);
        Ok(draft)
    }

    /// Puts a draft among the tables, and has `hand_over` make it the current version.
    pub(crate) fn list_draft<T>(
        &self,
        version: &Arc<TableVersion>,
        hand_over: impl FnOnce() -> T,
    ) -> T {
        // Until it exists, the version would look like one to free.
        let mut unlisted = self.unlisted.lock();
        unlisted.retain(|unlisted| unlisted.id != version.id);
        self.change_tables(|tables| tables.add(version));
        hand_over()
    }

    /// Frees some pages of a version that had ended by the time `oldest_view`, and tells whether
    /// there is more to do just now.
    pub(crate) fn reclaim(&self, oldest_view: Time) -> Result<bool> {
        if !self.has_garbage_at(oldest_view) {
            return Ok(false);
        }
        let step = self.pages.step()?;
        let mut unlisted = self.unlisted.lock();
        let is_unseen = |version: &&Arc<TableVersion>| !version.exists_at(oldest_view);
        let unseen: Vec<_> = self.tables().versions().filter(is_unseen).cloned().collect();
        for version in unseen {
            self.change_tables(|tables| tables.remove(&version));
            unlisted.push(version);
        }
        // A draft holds a reference, and so does a call that found the version before it was removed.
        let is_unused = |version: &mut Arc<_>| Arc::get_mut(version).is_some();
        let Some(unused) = unlisted.iter_mut().position(is_unused) else { return Ok(false) };
        let free_some = |table: &TableVersion| {
            let more = table.method.deallocate(&step).or_else(|error| match error {
                Error::Damaged { .. } => {
                    tracing::warn!(%error, "a damaged table's pages stay until the next compaction");
                    self.losses.fetch_add(1, Relaxed);
                    Ok(false)
                }
                _ => Err(error),
            })?;
            if !more {
                self.own.method.delete(&step, &table.id.0.to_be_bytes())?;
            }
            Ok(more)
        };
        if !self.pages.stop_on_error(free_some(&unlisted[unused]))? {
            unlisted.swap_remove(unused);
        }
        Ok(true)
    }

    /// Whether a version that had ended by `time`, or a draft that was given up, still has pages.
    pub(crate) fn has_garbage_at(&self, time: Time) -> bool {
        let unlisted = self.unlisted.lock();
        unlisted.iter().any(|version| !Draft::claims(version))
            || self.tables().versions().any(|version| !version.exists_at(time))
    }

    /// Whether some pages are of a draft, or of a version that is being freed. No step may be under way.
    pub(crate) fn has_unlisted(&self) -> bool {
        !self.unlisted.lock().is_empty()
    }

    /// Writes a version's description as it is now.
    pub(crate) fn store(&self, step: &Step<'_>, table: &TableVersion) -> Result<()> {
        self.store_as(step, table, table.exists())
    }

    fn store_as(&self, step: &Step<'_>, table: &TableVersion, exists: bool) -> Result<()> {
        let (index, root) = (table.index.code(), table.method.root().get().into());
        let fixed = Description { index, dropped: (!exists).into(), root };
        self.own.method.put(
            step,
            &table.id.0.to_be_bytes(),
            &[fixed.as_bytes(), table.name.as_bytes()].concat(),
        )
    }

    fn new_version(
        &self,
        step: &Step<'_>,
        id: TableId,
        name: &str,
        index: Index,
        seed: u64,
    ) -> Result<TableVersion> {
        self.next_id.store(id.0.saturating_add(1), Relaxed);
        Ok(TableVersion::new(id, name, index, index.create(&self.pages, step, seed)?))
    }

    fn change_tables(&self, change: impl Fn(&mut Tables)) {
        self.tables.rcu(|tables| {
            let mut tables = Tables::clone(tables);
            change(&mut tables);
            tables
        });
    }
}
