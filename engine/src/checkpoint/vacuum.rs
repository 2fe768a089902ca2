//! Making room on a full disk.
//!
//! A checkpoint frees the slots of the pages that it replaces. Beyond that, deleted rows leave room
//! inside pages, which only packing gives back. A *vacuum* does that in place, in small steps that
//! each index provides, with no more free space than is always kept for it.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use tercet_access::VacuumCursor;
use tercet_bufmgr::{BufferManager, Change, Error, Need, Result, report};

use crate::catalog::{Catalog, TableId, TableVersion};

/// The pages that a round frees before the refused change is tried again, at least.
const LEAST_GAIN: u64 = 64;

/// The *passes*, each over all of one table, that have been begun, and go on when the disk is full again.
#[derive(Default)]
pub(crate) struct Vacuum(FxHashMap<TableId, Pass>);

struct Pass {
    cursor: VacuumCursor,
    /// The steps that the table was charged when the pass began, and those that it has taken.
    charged: u64,
    steps: u64,
}

/// The ways to make room for one change, tried one after the other.
pub(crate) struct RoomMaker<'a> {
    pages: &'a BufferManager,
    catalog: &'a Catalog,
    checkpoint: &'a dyn Fn() -> Result<()>,
    has_checkpointed: bool,
    /// The pages that the next round of the vacuum is to free.
    goal: u64,
}

impl<'a> RoomMaker<'a> {
    pub(crate) fn new(
        pages: &'a BufferManager,
        catalog: &'a Catalog,
        checkpoint: &'a dyn Fn() -> Result<()>,
    ) -> Self {
        Self { pages, catalog, checkpoint, has_checkpointed: false, goal: LEAST_GAIN }
    }

    /// Makes some room, outside any step. False if there is nothing left to try.
    pub(crate) fn make_room(&mut self, vacuum: &mut Vacuum) -> Result<bool> {
        if !std::mem::replace(&mut self.has_checkpointed, true) {
            // The change may have met pages that a checkpoint in flight has freed by now.
            return self.checkpoint_changes().map(|()| true);
        }
        let target = self.pages.pages_in_use().saturating_sub(self.goal);
        self.goal = self.goal.saturating_mul(2);
        let (tables, mut has_worked) = (self.catalog.list(), false);
        vacuum.0.retain(|id, _| tables.iter().any(|table| table.id == *id));
        for table in tables {
            while self.pages.pages_in_use() > target && self.step(vacuum, &table)? {
                has_worked = true;
            }
        }
        has_worked.then(|| self.checkpoint_changes()).transpose().map(|_| has_worked)
    }

    /// Takes one step of the table's pass, if one is under way or due.
    fn step(&self, vacuum: &mut Vacuum, table: &Arc<TableVersion>) -> Result<bool> {
        let debt = &table.vacuum_debt;
        if !table.exists() || !vacuum.0.contains_key(&table.id) && !debt.is_paid() {
            return Ok(false);
        }
        let pass = vacuum.0.entry(table.id).or_insert_with(|| {
            let charged = debt.charge(self.pages.pages_in_use());
            Pass { cursor: VacuumCursor::default(), charged, steps: 0 }
        });
        if !self.pages.has_room(Change::Delete, 0) || self.pages.checkpoint_need() >= Need::Due {
            self.checkpoint_changes()?;
        }
        let step = self.pages.step()?;
        pass.steps += 1;
        let has_more = match table.method.vacuum(&step, &mut pass.cursor) {
            // The change that wants the room has no need of that page.
            Err(error @ Error::Damaged { .. }) if !step.has_changes() => {
                report(|| tracing::warn!(%error, "a damaged table cannot be packed any further"));
                false
            }
            outcome => self.pages.stop_on_error(outcome)?,
        };
        if !has_more {
            debt.settle(pass.charged, pass.steps);
            vacuum.0.remove(&table.id);
        }
        Ok(true)
    }

    fn checkpoint_changes(&self) -> Result<()> {
        if self.pages.has_changes() { (self.checkpoint)() } else { Ok(()) }
    }
}
