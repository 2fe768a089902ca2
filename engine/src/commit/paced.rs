//! Installing more writes than the disk has room for at once, with checkpoints in between.
//!
//! An altered page needs a free slot until a checkpoint frees its old one. So a commit that deletes
//! rows all over a table can need as much free space as the table takes. On a full disk it is *paced*
//! instead: it is made durable in the log, and then installed write by write.
//!
//! The checkpoints in between hold a part of the commit, and name the place in the log before it. So
//! recovery replays all of the commit, which is harmless for the writes that are in place already.
//! Recovery is paced in the same way when the disk is short.

use tercet_access::{Part, Patched};
use tercet_bufmgr::{BufferManager, Change, Result};

use super::claim::{Reach, most_pages};
use super::install::install;
use crate::catalog::{Catalog, Write, for_each_row};
use crate::checkpoint::{RoomMaker, Vacuum};
use crate::model::record::Action;
use crate::model::time::Time;

pub(crate) struct Pacer<'a> {
    pages: &'a BufferManager,
    catalog: &'a Catalog,
    vacuum: &'a mut Vacuum,
    /// Takes a checkpoint from which recovery would replay all the writes given here.
    checkpoint: &'a dyn Fn() -> Result<()>,
    /// Which of the free slots the writes may take.
    change: Change,
}

impl<'a> Pacer<'a> {
    pub(crate) fn new(
        pages: &'a BufferManager,
        catalog: &'a Catalog,
        vacuum: &'a mut Vacuum,
        checkpoint: &'a dyn Fn() -> Result<()>,
    ) -> Self {
        Self { pages, catalog, vacuum, checkpoint, change: Change::Delete }
    }

    /// Installs a write, outside any step. `time` is its commit's.
    pub(crate) fn install(&mut self, write: Write<'_>, time: Time) -> Result<Patched> {
        let Action::DeleteRange { lower, upper } = write.action else {
            return self.install_one(write, time);
        };
        for_each_row(&*write.table.method, lower, upper, |key, _| {
            self.install_one(Write { action: Action::Delete { key }, ..write }, time).map(|_| true)
        })?;
        Ok(Patched::Done)
    }

    fn install_one(&mut self, write: Write<'_>, time: Time) -> Result<Patched> {
        let most = most_pages(&[write], self.pages.pages_in_use(), Reach::Any)?;
        let mut room = RoomMaker::new(self.pages, self.catalog, self.checkpoint);
        let _claim = loop {
            let claim = self.pages.reserve(self.change, most);
            if claim.is_ok() {
                break claim;
            }
            // The slots that are kept for the vacuum are taken only once it has nothing to give. If
            // even they are too few, the write is tried all the same: it is committed.
            self.change = Change::Delete;
            if !room.make_room(self.vacuum)? {
                self.change = Change::Reclaim;
                break self.pages.reserve(self.change, most);
            }
        };
        let step = self.pages.step()?;
        let patched = install(self.catalog, &step, write, time)?;
        step.verify().map(|()| patched)
    }
}

/// Reads the rows that `writes` delete. A paced commit cannot be taken back, so it must meet any damage
/// to them before it is logged.
pub(super) fn read_rows(writes: &[Write<'_>]) -> Result<()> {
    let mut value = Vec::new();
    writes.iter().try_for_each(|&Write { table, action }| match action {
        Action::Delete { key } => table.method.get(key, Part::ALL, &mut value).map(drop),
        Action::DeleteRange { lower, upper } => {
            for_each_row(&*table.method, lower, upper, |_, _| Ok(true))
        }
        _ => Ok(()),
    })
}
