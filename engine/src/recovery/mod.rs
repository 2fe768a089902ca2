//! From the files to the last commit: start on the current checkpoint, and replay the log.
//!
//! Replay changes pages like any writer, and writes no log. So a crash in the middle of it leaves
//! the old checkpoint, or one that replay took on its way, and the same log.

mod batch;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tercet_bufmgr::{BufferManager, Change, Error, Need, PageId, Result, Store};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use self::batch::{Batch, Order};
use crate::Builder;
use crate::catalog::{Catalog, TableId};
use crate::commit::Pacer;
use crate::crew::Crew;
use crate::log::{Media, Position, Replay, Spills, Watermark};
use crate::time::Time;
use crate::vacuum::Vacuum;

/// Replay reports its progress after this many commits.
const REPORT_EVERY: u64 = 1 << 14;

/// What the engine keeps with each checkpoint.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct State {
    pub(crate) log: Position,
    next_table: u64,
    catalog_root: u64,
    /// See [`Catalog::losses`].
    losses: u64,
}

const _: () = assert!(size_of::<State>() == 48);

impl State {
    pub(crate) fn new(catalog: &Catalog, log: Position) -> Self {
        Self {
            log,
            next_table: catalog.next_id().0,
            losses: catalog.losses.load(Relaxed),
            catalog_root: catalog.own.method.root().get().into(),
        }
    }

    /// The state of a database that was closed at this checkpoint.
    pub(crate) fn without_log(self) -> Self {
        Self { log: self.log.closed(), ..self }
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
    let (fs, database, start) = (&options.fs, store.database(), Instant::now());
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
    let was_left_open = state.as_ref().is_some_and(|state| !state.log.is_closed());
    let media = match store.pmem_log() {
        Some(area) => Media::on_pmem(&area),
        None => Media::on_ssd(&**fs, dir, database, options.log_bytes())?,
    };
    // Damage in the log is found before anything is written.
    let checkpoint = state.as_ref().map_or_else(Position::default, |state| state.log);
    let synced = if was_left_open { Watermark::read(&**fs, dir, checkpoint.run) } else { 0 };
    let mut replay = Replay::new(&media, checkpoint, synced, crew_for(options))?;

    let config = options.config(store.pmem());
    let pages = BufferManager::start(store, &config)?;
    let catalog = match state {
        None => Catalog::create(&pages)?,
        Some(state) => {
            let root = u32::try_from(state.catalog_root)
                .ok()
                .and_then(PageId::new)
                .ok_or_else(nonsense)?;
            let catalog = Catalog::open(&pages, root, TableId(state.next_table))?;
            catalog.losses.store(state.losses.min(1), Relaxed);
            catalog
        }
    };
    let spills = Spills::new(Arc::clone(fs), dir.to_owned(), database);

    replay_all(&mut replay, &spills, &pages, &catalog, options)?;
    if was_left_open {
        tracing::info!(commits = replay.progress().1, took = ?start.elapsed(), "recovered");
    }
    let sequence = replay.position().sequence;
    Ok(Recovered { pages, catalog, media, spills, sequence })
}

fn crew_for(options: &Builder) -> Crew {
    if options.background { Crew::for_this_machine() } else { Crew::ALONE }
}

/// Applies one batch after another, each while the next is being read.
fn replay_all(
    replay: &mut Replay<'_>,
    spills: &Spills,
    pages: &BufferManager,
    catalog: &Catalog,
    options: &Builder,
) -> Result<()> {
    let [mut batch, mut next] =
        [(); 2].map(|()| Batch::new(replay, options.config(pages.pmem()).dram));
    let crew = crew_for(options);
    // The files have room for the log in its own order. Any other order needs free space to spare.
    let mut spare = pages.room_to_grow();
    let (media, mut vacuum, mut reported) = (replay.media(), Vacuum::default(), 0);
    batch.refill(replay, spills, catalog)?;
    while !batch.is_empty() {
        let order = if batch.most_growth() <= spare { Order::Sorted(crew) } else { Order::Logged };
        // Commits may have taken the pages of a table that was dropped before them.
        while matches!(order, Order::Logged) && catalog.reclaim(Time::NOW)? {}
        let size_before = pages.usage().ssd_size;
        let checkpoint_at = |position| {
            pages.checkpoint(|| State::new(catalog, position).as_bytes().to_vec()).map(drop)
        };
        // A power cut must not take the rest of a commit of which a checkpoint holds a part.
        let within_batch = || media.persist().and_then(|()| checkpoint_at(batch.start));
        let mut apply = || {
            let mut pacer = Pacer::new(pages, catalog, &mut vacuum, &within_batch);
            batch.apply(pages, catalog, order, &mut pacer)
        };
        let mut read = || next.refill(replay, spills, catalog);
        let jobs: [&mut (dyn FnMut() -> Result<()> + Send); 2] = [&mut apply, &mut read];
        crew.share(jobs.into_iter())?;
        // The file is to keep up with the dirty pages, or `spare` would count their room twice.
        spare = match pages.reserve(Change::Grow, 0) {
            Ok(_) => spare.saturating_sub(pages.usage().ssd_size - size_before),
            Err(_) => 0,
        };

        if pages.checkpoint_need() >= Need::Urgent {
            checkpoint_at(batch.position)?;
        }
        let (done, total) = batch.progress;
        if reported == 0 || done >= reported + REPORT_EVERY || done == total {
            reported = done;
            tracing::info!(done, total, "replaying the log");
            options.on_recovery.as_ref().inspect(|listener| listener.0(done, total));
        }
        std::mem::swap(&mut batch, &mut next);
    }
    Ok(())
}
