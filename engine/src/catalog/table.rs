//! A table as the engine works with it, and the set of them as a call finds it.
//!
//! Compaction and bulk loads give a table a new *version*: a new index under a new id. Views from
//! before go on reading the old one, which no longer changes. Handles name the *lineage* of versions.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use smol_str::SmolStr;
use tercet_access::AccessMethod;
use tercet_device::sync::AtomicBool;

use super::mirror::Mirror;
use super::vacuum_debt::VacuumDebt;
use crate::model::record::{Action, TableId};
use crate::model::time::{AtomicTime, Time};
use crate::{Error, Index, Result};

/// The id of a table's first version since the database was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Lineage(TableId);

/// What finds a table again. Cloning it writes to no shared memory, unless the name is long.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    lineage: Lineage,
    pub(crate) name: SmolStr,
}

impl Identity {
    /// The version that the table had at `time`. A conflict means that `tables` is out of date.
    #[inline(always)]
    pub(crate) fn find_at<'a>(
        &self,
        tables: &'a Tables,
        time: Time,
    ) -> Result<&'a Arc<TableVersion>> {
        tables.at(self.lineage, time).ok_or_else(|| self.missing(tables))
    }

    #[cold]
    fn missing(&self, tables: &Tables) -> Error {
        let last = tables.0.get(&self.lineage).and_then(|versions| versions.last());
        last.map_or_else(|| Error::NoSuchTable(self.name.to_string()), |last| last.ending())
    }
}

/// An action on a table.
#[derive(Clone, Copy)]
pub(crate) struct Write<'a> {
    pub(crate) table: &'a TableVersion,
    pub(crate) action: Action<'a>,
}

/// One version of a table.
pub(crate) struct TableVersion {
    pub(crate) id: TableId,
    pub(crate) lineage: Lineage,
    pub(crate) name: SmolStr,
    pub(crate) index: Index,
    pub(crate) method: Box<dyn AccessMethod>,
    pub(crate) mirror: Mirror,
    pub(crate) vacuum_debt: VacuumDebt,
    /// The time of the commit that dropped or replaced it; never while it exists.
    ended_at: AtomicTime,
    has_successor: AtomicBool,
}

impl TableVersion {
    pub(super) fn new(
        id: TableId,
        name: &str,
        index: Index,
        method: Box<dyn AccessMethod>,
    ) -> Self {
        Self {
            id,
            lineage: Lineage(id),
            name: name.into(),
            index,
            method,
            mirror: Mirror::default(),
            vacuum_debt: VacuumDebt::default(),
            ended_at: AtomicTime::new(Time::NEVER),
            has_successor: AtomicBool::new(false),
        }
    }

    /// Whether the version had not ended at `time`.
    #[inline]
    pub(crate) fn exists_at(&self, time: Time) -> bool {
        time < self.ended_at.load(Acquire)
    }

    #[inline]
    pub(crate) fn exists(&self) -> bool {
        self.exists_at(Time::NOW)
    }

    /// The error for a call that comes after the version has ended. After a conflict it can start over.
    #[cold]
    pub(crate) fn ending(&self) -> Error {
        match self.has_successor.load(Relaxed) {
            true => Error::Conflict,
            false => Error::NoSuchTable(self.name.to_string()),
        }
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity { lineage: self.lineage, name: self.name.clone() }
    }

    pub(super) fn end_at(&self, time: Time) {
        self.ended_at.store(time, Release);
    }

    /// Makes `next`, which is among the tables already, the table's version from `time` on.
    pub(crate) fn hand_over(&self, next: &Self, time: Time) {
        next.end_at(Time::NEVER);
        self.has_successor.store(true, Relaxed);
        self.end_at(time);
    }
}

/// The tables, each with the versions that a view may still read, oldest first.
#[derive(Clone, Default)]
pub(crate) struct Tables(FxHashMap<Lineage, SmallVec<[Arc<TableVersion>; 1]>>);

impl Tables {
    #[inline(always)]
    pub(crate) fn at(&self, lineage: Lineage, time: Time) -> Option<&Arc<TableVersion>> {
        self.0.get(&lineage)?.iter().find(|version| version.exists_at(time))
    }

    /// The table that the log calls `id`, during recovery, when each has a single version.
    #[inline]
    pub(crate) fn logged_as(&self, id: TableId) -> Option<&TableVersion> {
        self.at(Lineage(id), Time::NOW).map(Arc::as_ref)
    }

    /// The newest version of each table that exists.
    pub(crate) fn existing(&self) -> impl Iterator<Item = &Arc<TableVersion>> {
        self.0.values().filter_map(|versions| versions.iter().find(|version| version.exists()))
    }

    pub(crate) fn versions(&self) -> impl Iterator<Item = &Arc<TableVersion>> {
        self.0.values().flatten()
    }

    pub(super) fn add(&mut self, version: &Arc<TableVersion>) {
        self.0.entry(version.lineage).or_default().push(Arc::clone(version));
    }

    pub(super) fn remove(&mut self, version: &TableVersion) {
        let versions = self.0.entry(version.lineage).or_default();
        versions.retain(|other| other.id != version.id);
        if versions.is_empty() {
            self.0.remove(&version.lineage);
        }
    }
}
