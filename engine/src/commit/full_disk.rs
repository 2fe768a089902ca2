//! The two routes by which a commit gets onto a disk that is too full for the plain one.
//!
//! - The page file may have free slots while the log cannot grow. A large commit then bypasses the log,
//!   and a checkpoint makes it durable before anyone sees it.
//! - A commit that only deletes is [paced](super::paced) if its pages find no room all at once.
//!
//! Both take checkpoints while they hold stripes. A cut would wait for ever for another commit that
//! waits for those, so no other begins meanwhile.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use tercet_access::Patched;
use tercet_bufmgr::{Claim, Error as Cause, Step};
use zerocopy::IntoBytes;

use super::{Halt, Obstacle, Outcome, Pacer, Prepared, Route, Write, install_all, outcome_of};
use crate::Result;
use crate::engine::Engine;
use crate::log::Position;
use crate::recovery::State;
use crate::time::Time;
use crate::vacuum::Vacuum;

/// A commit's turn, in which no other commit and no other checkpoint begins.
pub(super) struct Exclusive<'a> {
    pub(super) is_paced: bool,
    /// Where the log was cut for it. It has no later record but this commit's.
    position: Position,
    vacuum: &'a mut Vacuum,
}

impl Engine {
    #[cold]
    pub(super) fn try_exclusively(&self, commit: &mut Prepared<'_>) -> Result<Outcome> {
        let vacuum = &mut *self.vacuum.lock();
        // Pacing counts on checkpoints to free slots, which a backup or a compaction can prevent.
        let no_upkeep = (commit.route == Route::Paced).then(|| self.upkeep.try_lock()).flatten();
        if commit.route == Route::Paced && no_upkeep.is_none() {
            return outcome_of(self.try_commit(commit, None));
        }
        let mut tried = Err(Halt::Retry(Obstacle::ExclusiveCommit));
        // The cut waits for the commits that have not seen this.
        self.has_exclusive_commit.store(true, Relaxed);
        let began = self.checkpoint_and(|state| {
            let exclusive =
                Exclusive { is_paced: no_upkeep.is_some(), position: state.log, vacuum };
            tried = self.try_commit(commit, Some(exclusive));
            Ok(())
        });
        self.has_exclusive_commit.store(false, Relaxed);
        began.and(outcome_of(tried))
    }
}

impl Exclusive<'_> {
    /// Installs `writes`, and leaves them durable. A failure comes with whether the commit can still
    /// be taken back, which it can until a checkpoint may hold some of it.
    pub(super) fn install(
        self,
        engine: &Engine,
        (step, claim): (Step<'_>, Claim<'_>),
        writes: &[Write<'_>],
        time: Time,
    ) -> Result<Patched, (Cause, bool)> {
        let (pages, catalog, can_be_revoked) = (&*engine.pages, &engine.catalog, Cell::new(true));
        let checkpoint = || {
            can_be_revoked.set(false);
            pages.checkpoint(|| State::new(catalog, self.position).as_bytes().to_vec()).map(drop)
        };
        let installed = if self.is_paced {
            drop((claim, step));
            let mut pacer = Pacer::new(pages, catalog, self.vacuum, &checkpoint);
            writes.iter().try_fold(Patched::Done, |_, &write| pacer.install(write, time))
        } else {
            let installed = install_all(catalog, &step, writes, time);
            drop((claim, step));
            installed.and_then(|patched| checkpoint().map(|()| patched))
        };
        installed.map_err(|cause| (cause, can_be_revoked.get()))
    }
}
