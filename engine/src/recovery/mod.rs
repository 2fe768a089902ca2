//! From the files to the last commit: start on the current checkpoint, and replay the log.
//!
//! Replay changes pages like any writer, and writes no log. So a crash in the middle of it leaves
//! the old checkpoint, or one that replay took on its way, and the same log.

use std::path::Path;
use std::sync::Arc;

use tercet_bufmgr::{BufferManager, Error, Need, PageId, Result, Store};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Builder;
use crate::catalog::{Catalog, TableId};
use crate::commit::{PREFETCHED_KEYS, Write, install, prefetch};
use crate::log::{Media, Position, Replay, Spills};
use crate::record::Action;

/// Replay reports its progress after this many commits.
const REPORT_EVERY: u64 = 1 << 14;

/// The bytes of records past which a batch takes no more.
const BATCH_BYTES: usize = 1 << 20;

/// What the engine keeps with each checkpoint.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct State {
    log: Position,
    next_table: u64,
    catalog_root: u64,
}

const _: () = assert!(size_of::<State>() <= tercet_bufmgr::MAX_STATE_LEN);

impl State {
    pub(crate) fn new(catalog: &Catalog, log: Position) -> Self {
        Self {
            log,
            next_table: catalog.next_id().0,
            catalog_root: catalog.own.method.root().get().into(),
        }
    }
}

/// A database with every commit on its pages, though not yet in a checkpoint.
pub(crate) struct Recovered {
    pub(crate) pages: Arc<BufferManager>,
    pub(crate) catalog: Catalog,
    pub(crate) media: Media,
    pub(crate) spills: Spills,
    /// That of the last commit.
    pub(crate) sequence: u64,
}

pub(crate) fn recover(store: Store, dir: &Path, options: &Builder) -> Result<Recovered> {
    let (fs, database) = (&options.fs, store.database());
    let nonsense = || Error::damaged(dir, "the root record's state makes no sense");
    let state = match store.state() {
        [] => Media::create_files(&**fs, dir, database).map(|()| None)?,
        bytes => Some(
            State::read_from_bytes(bytes)
                .ok()
                .filter(|state| state.log.is_plausible())
                .ok_or_else(nonsense)?,
        ),
    };
    let media = match store.pmem_log() {
        Some(area) => Media::on_pmem(&area),
        None => Media::on_ssd(&**fs, dir, database, options.log_bytes())?,
    };
    // Damage in the log is found before anything is written.
    let mut replay =
        Replay::new(&media, state.as_ref().map_or_else(Position::default, |state| state.log))?;

    let pages = BufferManager::start(store, &options.config)?;
    let catalog = match state {
        None => Catalog::create(&pages)?,
        Some(state) => {
            let root = u32::try_from(state.catalog_root)
                .ok()
                .and_then(PageId::new)
                .ok_or_else(nonsense)?;
            Catalog::open(&pages, root, TableId(state.next_table))?
        }
    };
    let spills = Spills::new(Arc::clone(fs), dir.to_owned(), database);

    let (mut batch, mut reported) = (Batch::default(), 0);
    while batch.refill(&mut replay, &spills)? {
        batch.prefetch(&catalog)?;
        batch.records().try_for_each(|record| apply(&pages, &catalog, record, &replay))?;
        if pages.checkpoint_need() >= Need::Urgent {
            pages.checkpoint(|| State::new(&catalog, replay.position()).as_bytes().to_vec())?;
        }
        let (done, total) = replay.progress();
        if reported == 0 || done >= reported + REPORT_EVERY || done == total {
            reported = done;
            tracing::info!(done, total, "replaying the log");
            options.on_recovery.as_ref().inspect(|listener| listener.0(done, total));
        }
    }
    let sequence = replay.position().sequence;
    Ok(Recovered { pages, catalog, media, spills, sequence })
}

/// The records that are replayed next.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    /// Replaces the records with the next ones; false at the log's end.
    fn refill(&mut self, replay: &mut Replay<'_>, spills: &Spills) -> Result<bool> {
        let mut record = Vec::new();
        self.bytes.clear();
        self.ends.clear();
        while self.ends.len() < PREFETCHED_KEYS
            && self.bytes.len() < BATCH_BYTES
            && replay.next(&mut record)?
        {
            spills.resolve(&mut record)?;
            self.bytes.extend_from_slice(&record);
            self.ends.push(self.bytes.len());
        }
        Ok(!self.ends.is_empty())
    }

    fn records(&self) -> impl Iterator<Item = &[u8]> {
        [0].iter().chain(&self.ends).zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end])
    }

    /// Overlaps the waits for the pages of the first few hundred keys.
    fn prefetch(&self, catalog: &Catalog) -> Result<()> {
        let actions = self
            .records()
            .flat_map(|mut record| std::iter::from_fn(move || Action::decode(&mut record)));
        let tables = catalog.tables();
        let write = |(id, action)| {
            Some(Write { table: tables.get(&id).filter(|table| table.exists())?, action })
        };
        let mut writes: Vec<_> = actions.take(8 * PREFETCHED_KEYS).filter_map(write).collect();
        writes.sort_unstable_by_key(|write| write.table.id);
        prefetch(&writes)
    }
}

fn apply(
    pages: &BufferManager,
    catalog: &Catalog,
    mut record: &[u8],
    replay: &Replay<'_>,
) -> Result<()> {
    let (step, tables) = (pages.step()?, catalog.tables());
    while !record.is_empty() {
        let (id, action) =
            Action::decode(&mut record).ok_or_else(|| replay.reject("makes no sense"))?;
        let table = match action {
            Action::Create { id, .. } => Some(&catalog.own).filter(|_| id >= catalog.next_id()),
            _ => tables.get(&id).map(Arc::as_ref).filter(|table| table.exists()),
        };
        let fits = |table: &&crate::catalog::OpenTable| match action {
            Action::DeleteRange { .. } => table.index.is_ordered(),
            _ => action.key().is_none_or(|key| table.method.accepts(key).is_ok()),
        };
        let table = table.filter(fits).ok_or_else(|| replay.reject("does not fit the tables"))?;
        install(catalog, &step, Write { table, action }, 0)?;
    }
    Ok(())
}
