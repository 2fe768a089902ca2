//! From the files to the last commit: start on the current checkpoint, and replay the log.
//!
//! Replay changes pages like any writer, and writes no log. So a crash in the middle of it leaves
//! the old checkpoint, or one that replay took on its way, and the same log.

mod batch;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use tercet_bufmgr::{BufferManager, Change, Config, Error, Need, Result, Store};
use tercet_device::FileSystem;

use self::batch::{Batch, Order};
use crate::catalog::Catalog;
use crate::checkpoint::{State, Vacuum};
use crate::commit::Pacer;
use crate::model::time::Time;
use crate::model::worker_pool::WorkerPool;
use crate::wal::{Media, Position, Replay, Spills, Watermark};

/// Replay reports its progress after this many commits.
const REPORT_EVERY: u64 = 1 << 14;

/// How to recover.
pub(crate) struct Settings<'a> {
    pub(crate) fs: &'a Arc<dyn FileSystem>,
    pub(crate) config: Config,
    pub(crate) log_size: usize,
    pub(crate) workers: WorkerPool,
    /// Is told how many commits have been replayed, and how many there are.
    pub(crate) on_progress: &'a dyn Fn(u64, u64),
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

pub(crate) fn recover(store: Store, dir: &Path, settings: &Settings<'_>) -> Result<Recovered> {
    let (fs, database, start) = (settings.fs, store.database(), Instant::now());
    let nonsense = || Error::damaged(dir, "the root record's state makes no sense");
    let state = match store.state() {
        [] => Media::create_files(&**fs, dir, database).map(|()| None)?,
        bytes => Some(State::parse(bytes).ok_or_else(nonsense)?),
    };
    let was_left_open = state.as_ref().is_some_and(|state| !state.log.is_closed());
    let media = match store.pmem_log() {
        Some(area) => Media::on_pmem(&area),
        None => Media::on_ssd(&**fs, dir, database, settings.log_size)?,
    };
    // Damage in the log is found before anything is written.
    let checkpoint = state.as_ref().map_or_else(Position::default, |state| state.log);
    let synced = if was_left_open { Watermark::read(&**fs, dir, checkpoint.run) } else { 0 };
    let mut replay = Replay::new(&media, checkpoint, synced, settings.workers)?;

    let pages = BufferManager::start(store, &settings.config)?;
    let catalog = match state {
        None => Catalog::create(&pages)?,
        Some(state) => state.open_catalog(&pages).ok_or_else(nonsense)??,
    };
    let spills = Spills::new(Arc::clone(fs), dir.to_owned(), database);

    replay_all(&mut replay, &spills, &pages, &catalog, settings)?;
    if was_left_open {
        tracing::info!(commits = replay.progress().1, took = ?start.elapsed(), "recovered");
    }
    let sequence = replay.position().sequence;
    Ok(Recovered { pages, catalog, media, spills, sequence })
}

/// Applies one batch after another, each while the next is being read.
fn replay_all(
    replay: &mut Replay<'_>,
    spills: &Spills,
    pages: &BufferManager,
    catalog: &Catalog,
    settings: &Settings<'_>,
) -> Result<()> {
    let [mut batch, mut next] = [(); 2].map(|()| Batch::new(replay, settings.config.dram));
    let workers = settings.workers;
    // The files have room for the log in its own order. Any other order needs free space to spare.
    let mut spare = pages.room_to_grow();
    let (media, mut vacuum, mut reported) = (replay.media(), Vacuum::default(), 0);
    batch.refill(replay, spills, catalog)?;
    while !batch.is_empty() {
        let order =
            if batch.most_growth() <= spare { Order::Sorted(workers) } else { Order::Logged };
        // Commits may have taken the pages of a table that was dropped before them.
        while matches!(order, Order::Logged) && catalog.reclaim(Time::NOW)? {}
        let size_before = pages.usage().ssd_size;
        let checkpoint_at =
            |position| pages.checkpoint(|| State::new(catalog, position).to_bytes()).map(drop);
        // A power cut must not take the rest of a commit of which a checkpoint holds a part.
        let within_batch = || media.persist().and_then(|()| checkpoint_at(batch.start));
        let mut apply = || {
            let mut pacer = Pacer::new(pages, catalog, &mut vacuum, &within_batch);
            batch.apply(pages, catalog, order, &mut pacer)
        };
        let mut read = || next.refill(replay, spills, catalog);
        let jobs: [&mut (dyn FnMut() -> Result<()> + Send); 2] = [&mut apply, &mut read];
        workers.share(jobs.into_iter())?;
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
            (settings.on_progress)(done, total);
        }
        std::mem::swap(&mut batch, &mut next);
    }
    Ok(())
}
