//! Watching long work: a progress bar on a terminal, and Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tercet::{Counter, Database};

/// How often waiting threads look for progress and for Ctrl-C.
pub const POLL: Duration = Duration::from_millis(50);

/// Whether the user has asked the command to stop. It then winds down, and cleans up.
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn catch() -> Result<Self> {
        let flag = Arc::default();
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Arc::clone(&flag))?;
        }
        Ok(Self(flag))
    }

    pub fn is_raised(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// The next message; none once the sender has gone, or after Ctrl-C.
    pub fn receive<T>(&self, messages: &Receiver<T>) -> Option<T> {
        while !self.is_raised() {
            match messages.recv_timeout(POLL) {
                Err(RecvTimeoutError::Timeout) => {}
                message => return message.ok(),
            }
        }
        None
    }
}

/// A bar that is drawn only if standard error is a terminal, and is cleared when dropped.
pub fn bar(label: &str, total: Option<u64>) -> Result<ProgressBar> {
    let template = match total {
        Some(_) => "{prefix:>5} [{wide_bar}] {human_pos}/{human_len}, {eta} left",
        None => "{prefix:>5} {spinner} {human_pos} in {elapsed}",
    };
    styled(label, total, template)
}

/// Likewise for bytes, with room for a message.
pub fn bytes_bar(label: &str, total: Option<u64>) -> Result<ProgressBar> {
    let template = match total {
        Some(_) => "{prefix:>5} [{wide_bar}] {bytes}/{total_bytes}, {eta} left  {msg}",
        None => "{prefix:>5} {spinner} {bytes} in {elapsed}  {msg}",
    };
    styled(label, total, template)
}

/// Runs `work`, and shows how many pages the database moves meanwhile.
pub fn pages<T>(label: &str, db: &Database, work: impl FnOnce() -> T) -> Result<T> {
    let bar = styled(label, None, "{prefix:>5} {spinner} {human_pos} pages moved in {elapsed}")?;
    let moves = [
        Counter::PagesBackedUp,
        Counter::SsdPagesRead,
        Counter::SsdPagesWritten,
        Counter::PmemHits,
    ];
    let moved =
        || db.stats().map_or(0, |stats| moves.map(|it| stats.counters.get(it)).iter().sum());
    Ok(watch(work, || bar.set_position(moved())))
}

fn styled(label: &str, total: Option<u64>, template: &str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(template)?.progress_chars("=> ");
    Ok(total
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style)
        .with_prefix(label.to_owned()))
}

/// Shows how far the replay of a log is, if there is one to replay.
pub fn recovery_bar() -> impl Fn(u64, u64) + Send + Sync {
    let shown = OnceLock::new();
    move |done, total| {
        if let Ok(bar) = shown.get_or_init(|| bar("recover", Some(total))) {
            if done < total { bar.set_position(done) } else { bar.finish_and_clear() }
        }
    }
}

/// Runs `work`, and meanwhile, on another thread, `poll` twenty times a second.
pub fn watch<T>(work: impl FnOnce() -> T, poll: impl Fn() + Send) -> T {
    let (working, done) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while done.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                poll();
            }
        });
        let _until_the_work_ends = working;
        work()
    })
}
