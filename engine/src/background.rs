//! The engine's three threads: eviction, maintenance (checkpoints, and freeing dropped tables), and
//! flushing the log.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tercet_bufmgr::{Evictor, Need};

use crate::engine::Engine;
use crate::{Error, Result};

/// How often maintenance looks for work that nobody wakes it for.
const TICK: Duration = Duration::from_millis(100);

/// A checkpoint that is only useful waits this many times as long as the last one took.
const REST: u32 = 4;

/// How a thread is woken, and told to end.
#[derive(Default)]
pub(crate) struct Signal {
    /// Whether a thread is listening.
    listening: AtomicBool,
    woken: AtomicBool,
    lock: Mutex<()>,
    changed: Condvar,
}

impl Signal {
    /// Wakes the thread; false if there is none.
    #[inline]
    pub(crate) fn wake(&self) -> bool {
        if !self.woken.load(Relaxed) {
            let _sleeper_sees_it = self.lock.lock();
            self.woken.store(true, Relaxed);
            self.changed.notify_one();
        }
        self.is_listening()
    }

    fn is_listening(&self) -> bool {
        self.listening.load(Relaxed)
    }

    /// Sleeps until woken or until `deadline`; false if the thread is to end.
    fn sleep_until(&self, deadline: Instant) -> bool {
        self.changed.wait_while_until(
            &mut self.lock.lock(),
            |()| self.is_listening() && !self.woken.load(Relaxed),
            deadline,
        );
        self.woken.store(false, Relaxed);
        self.is_listening()
    }

    fn end(&self) {
        let _sleeper_sees_it = self.lock.lock();
        self.listening.store(false, Relaxed);
        self.changed.notify_one();
    }
}

/// The running threads. Dropping this ends them.
pub(crate) struct Background {
    engine: Arc<Engine>,
    flusher: Arc<Signal>,
    threads: Vec<JoinHandle<()>>,
    _evictor: Evictor,
}

impl Background {
    pub(crate) fn start(engine: &Arc<Engine>, flush_interval: Duration) -> Result<Self> {
        let mut background = Self {
            engine: Arc::clone(engine),
            flusher: Arc::default(),
            threads: Vec::new(),
            _evictor: Evictor::spawn(Arc::clone(&engine.pages))?,
        };
        if engine.is_read_only {
            return Ok(background);
        }
        let flusher = Arc::clone(&background.flusher);
        [&engine.maintenance, &flusher]
            .iter()
            .for_each(|signal| signal.listening.store(true, Relaxed));
        background.spawn("tercet-maintain", maintain)?;
        background.spawn("tercet-flush", move |engine| flush(engine, &flusher, flush_interval))?;
        Ok(background)
    }

    /// Runs `work` until it ends or fails. A failure has stopped writing, and writers report it.
    fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(&Engine) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let engine = Arc::clone(&self.engine);
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
            if catch_unwind(AssertUnwindSafe(|| work(&engine))).is_err() {
                engine.pages.stop(&tercet_bufmgr::Error::Panicked);
            }
        });
        self.threads.push(thread.map_err(Error::Io)?);
        Ok(())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.engine.maintenance.end();
        self.flusher.end();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn maintain(engine: &Engine) -> Result<()> {
    let mut rested_at = Instant::now();
    while engine.maintenance.sleep_until(Instant::now() + TICK) {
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
    while signal.sleep_until(start + interval) {
        start = Instant::now();
        engine.log.make_durable(engine.log.last())?;
    }
    Ok(())
}
