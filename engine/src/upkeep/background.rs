//! The two threads of a database that is written: maintenance (checkpoints, freeing dropped tables,
//! and watching the files), and flushing the log. A failure ends a thread. It has stopped writing, and
//! writers report it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tercet_bufmgr::{BufferManager, Need, Signal, Worker};

use super::Files;
use crate::Result;
use crate::checkpoint::Checkpointer;
use crate::wal::{Log, Wal};

/// How often maintenance looks for work that nobody wakes it for.
const TICK: Duration = Duration::from_millis(100);

/// A checkpoint that is only useful waits this many times as long as the last one took.
const REST: u32 = 4;

pub(crate) fn spawn_maintenance(
    pages: &Arc<BufferManager>,
    checkpointer: &Arc<Checkpointer>,
    files: Arc<Files>,
) -> Result<Worker> {
    let shared = (Arc::clone(pages), Arc::clone(checkpointer));
    let work = move || drop(maintain(&shared.0, &shared.1, &files));
    Ok(pages.spawn("tercet-maintain", &checkpointer.maintenance, work)?)
}

pub(crate) fn spawn_flusher(
    pages: &Arc<BufferManager>,
    wal: Arc<Wal>,
    interval: Duration,
) -> Result<Worker> {
    let signal = Arc::default();
    Ok(pages.spawn("tercet-flush", &Arc::clone(&signal), move || {
        drop(flush(&wal.log, &signal, interval))
    })?)
}

fn maintain(pages: &BufferManager, checkpointer: &Checkpointer, files: &Files) -> Result<()> {
    let mut rested_at = Instant::now();
    while checkpointer.maintenance.sleep(Some(Instant::now() + TICK)) {
        files.check_named()?;
        let start = Instant::now();
        if checkpointer.is_due() || (pages.checkpoint_need() == Need::Useful && start >= rested_at)
        {
            checkpointer.checkpoint()?;
            rested_at = Instant::now() + start.elapsed() * REST;
        }
        checkpointer.reclaim(|| checkpointer.maintenance.is_listening())?;
    }
    Ok(())
}

fn flush(log: &Log, signal: &Signal, interval: Duration) -> Result<()> {
    let mut start = Instant::now();
    while signal.sleep(Some(start + interval)) {
        start = Instant::now();
        log.flush()?;
    }
    Ok(())
}
