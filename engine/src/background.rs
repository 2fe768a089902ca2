//! The engine's three threads: eviction, maintenance (checkpoints, freeing dropped tables, and
//! watching the files), and flushing the log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tercet_bufmgr::{Need, Signal, Worker};

use crate::Result;
use crate::engine::Engine;

/// How often maintenance looks for work that nobody wakes it for.
const TICK: Duration = Duration::from_millis(100);

/// A checkpoint that is only useful waits this many times as long as the last one took.
const REST: u32 = 4;

/// Starts the threads, which end in their order when they are dropped.
pub(crate) fn start(engine: &Arc<Engine>, flush_interval: Duration) -> Result<Vec<Worker>> {
    let (pages, mut workers) = (&engine.pages, Vec::new());
    if !engine.is_read_only {
        // A failure ends a thread. It has stopped writing, and writers report it.
        let shared = Arc::clone(engine);
        let work = move || drop(maintain(&shared));
        workers.push(pages.spawn("tercet-maintain", &engine.maintenance, work)?);

        let (shared, signal) = (Arc::clone(engine), Arc::default());
        workers.push(pages.spawn("tercet-flush", &Arc::clone(&signal), move || {
            drop(flush(&shared, &signal, flush_interval));
        })?);
    }
    workers.push(pages.spawn_evictor()?);
    Ok(workers)
}

fn maintain(engine: &Engine) -> Result<()> {
    let mut rested_at = Instant::now();
    while engine.maintenance.sleep(Some(Instant::now() + TICK)) {
        engine.check_files()?;
        let start = Instant::now();
        if engine.is_checkpoint_due()
            || (engine.pages.checkpoint_need() == Need::Useful && start >= rested_at)
        {
            engine.checkpoint()?;
            rested_at = Instant::now() + start.elapsed() * REST;
        }
        engine.reclaim(|| engine.maintenance.is_listening())?;
    }
    Ok(())
}

fn flush(engine: &Engine, signal: &Signal, interval: Duration) -> Result<()> {
    let mut start = Instant::now();
    while signal.sleep(Some(start + interval)) {
        start = Instant::now();
        engine.log.flush()?;
    }
    Ok(())
}
