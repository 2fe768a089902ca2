//! Shadow checkpoints: cut, write what was dirty at the cut, fold the map, switch the root.
//!
//! Nothing that the current checkpoint names is overwritten without the µlog, so a crash at any
//! point leaves that checkpoint, and the next becomes current with one root record.

mod flush;

use tercet_device::sync::Mutex;

use self::flush::flush;
use crate::pool::Pool;
use crate::pool::gate::Gate;
use crate::store::Directory;
use crate::tiers::Tiers;
use crate::tiers::pmem::Pmem;
use crate::{Counter, Epoch, Error, MAX_STATE_LEN, Result};

/// How much the buffer manager wants a checkpoint, for its own sake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Not at all.
    None,
    /// It would free PMem slots, which are short.
    Useful,
    /// Changes to the page map are piling up in memory.
    Due,
    /// They have filled their share of the budget: writers should wait.
    Urgent,
}

/// Takes the checkpoints, one at a time.
pub(crate) struct Checkpointer {
    /// Locked by the one checkpoint in flight.
    directory: Mutex<Directory>,
    /// The changes to the page map that fit in memory.
    map_changes: usize,
}

impl Checkpointer {
    pub(crate) fn new(directory: Directory, map_changes: usize) -> Self {
        Self { directory: Mutex::new(directory), map_changes }
    }

    /// Waits for the checkpoint in flight, and holds off the next until the result is dropped.
    pub(crate) fn hold_off(&self) -> impl Sized {
        self.directory.lock()
    }

    #[inline]
    pub(crate) fn need(&self, tiers: &Tiers) -> Need {
        let backlog =
            tiers.map.backlog() + tiers.pmem.as_ref().map_or(0, |pmem| pmem.slots.dirty_count());
        let is_short = |pmem: &Pmem| {
            pmem.has_many_retired() && pmem.slots.free_count() <= pmem.slots.len() / 8
        };
        if backlog >= self.map_changes {
            Need::Urgent
        } else if backlog >= self.map_changes / 2 {
            Need::Due
        } else if tiers.pmem.as_ref().is_some_and(is_short) {
            Need::Useful
        } else {
            Need::None
        }
    }

    /// Takes a checkpoint whose state is what `at_cut` gives, and gives the epoch that it ends.
    pub(crate) fn checkpoint(
        &self,
        pool: &Pool,
        at_cut: impl FnOnce() -> Vec<u8>,
    ) -> Result<Epoch> {
        let mut directory = self.directory.lock();
        let (epoch, state) = cut(pool, at_cut)?;
        pool.stop.set_on_error(complete(pool, &mut directory, epoch, state))?;
        pool.tiers.counters.add(Counter::Checkpoints, 1);
        Ok(epoch)
    }

    /// Runs `work` while no step and no checkpoint is under way.
    pub(crate) fn pause<T>(&self, gate: &Gate, work: impl FnOnce(&Directory) -> T) -> T {
        let directory = self.directory.lock();
        let _closed = gate.close();
        work(&directory)
    }
}

fn cut(pool: &Pool, at_cut: impl FnOnce() -> Vec<u8>) -> Result<(Epoch, Vec<u8>)> {
    let closed = pool.gate.close();
    pool.stop.check()?;
    let state = at_cut();
    if state.len() > MAX_STATE_LEN {
        return Err(Error::Exhausted("the state of a checkpoint is past its limit"));
    }
    pool.tiers.map.seal();
    Ok((closed.end_epoch(), state))
}

fn complete(pool: &Pool, directory: &mut Directory, epoch: Epoch, state: Vec<u8>) -> Result<()> {
    let Pool { tiers, table, set_aside, .. } = pool;
    flush(tiers, table, set_aside, epoch)?;
    let folded = tiers.map.fold()?;
    directory.commit(tiers.pmem.as_ref().map(|pmem| &pmem.file), |root| {
        (root.epoch, root.map, root.state) = (epoch, folded.root, state);
    })?;
    tiers.free_pmem_slots(tiers.map.advance(folded));
    Ok(())
}
