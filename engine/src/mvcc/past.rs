//! What the history's lock guards: the open views, and the commits that they may ask about.

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::archive::Archive;
use super::{ChangeSet, ReadView};
use crate::catalog::TableId;
use crate::catalog::keys::{RankedKey, RankedKeyRef, RankedRange, Value};
use crate::model::time::Time;

#[derive(Default)]
#[repr(C)]
pub(crate) struct Past {
    /// In order of id, and so of time. The first few lie beside the lock.
    pub(super) views: SmallVec<[Registration; 4]>,
    pub(super) next_view: u64,
    /// Published, and not yet wholly on the pages.
    pub(super) in_flight: Vec<Arc<ChangeSet>>,
    pub(super) recent: VecDeque<Arc<ChangeSet>>,
    pub(super) recent_size: usize,
    pub(super) archive: Archive,
}

pub(super) struct Registration {
    pub(super) id: u64,
    pub(super) time: Time,
    /// For an iterator, all that it has left to read.
    pub(super) scope: Option<Box<(TableId, RankedRange)>>,
}

impl Registration {
    pub(super) fn may_read(&self, table: TableId, key: RankedKeyRef<'_>) -> bool {
        self.scope.as_deref().is_none_or(|(only, span)| *only == table && span.contains(key))
    }
}

impl Past {
    /// The bytes of memory that old versions take.
    pub(crate) fn size(&self) -> usize {
        self.recent_size + self.archive.size
    }

    /// Whether any view is open but `own`.
    pub(crate) fn has_views_besides(&self, own: Option<&ReadView>) -> bool {
        self.views.iter().any(|view| own.is_none_or(|own| own.id != view.id))
    }

    /// The value that `key` had at `time`, if it has changed since.
    pub(crate) fn value_at(
        &self,
        time: Time,
        table: TableId,
        key: &RankedKey,
    ) -> Option<Value<'_>> {
        self.archive.value_at(time, table, key).or_else(|| {
            self.since(time).find_map(|commit| {
                commit.find(table, key.borrowed()).map(|entry| commit.image(entry))
            })
        })
    }

    /// The keys in `span` that the archive knows to have changed since `time`, in order, with the
    /// values they had then.
    pub(crate) fn archived_values_at<'a>(
        &'a self,
        time: Time,
        table: TableId,
        span: &'a RankedRange,
    ) -> impl DoubleEndedIterator<Item = (&'a RankedKey, Value<'a>)> {
        self.archive.values_at(time, table, span)
    }

    /// The before-images in `span` of the commits since `time` that are not archived, oldest first.
    pub(crate) fn recent_images<'a>(
        &'a self,
        time: Time,
        table: TableId,
        span: &'a RankedRange,
    ) -> impl Iterator<Item = (RankedKeyRef<'a>, Value<'a>)> {
        self.since(time).flat_map(move |commit| {
            commit
                .within(table, span)
                .iter()
                .map(move |entry| (commit.key(entry), commit.image(entry)))
        })
    }

    fn since(&self, time: Time) -> impl Iterator<Item = &ChangeSet> {
        self.recent
            .range(self.recent.partition_point(|commit| commit.time <= time)..)
            .map(Arc::as_ref)
    }

    pub(super) fn index_of(&self, view: &ReadView) -> Result<usize, usize> {
        self.views.binary_search_by_key(&view.id, |view| view.id)
    }

    /// Tells whether the view was open.
    pub(super) fn remove(&mut self, view: &ReadView) -> bool {
        self.index_of(view).map(|index| self.views.remove(index)).is_ok()
    }
}
