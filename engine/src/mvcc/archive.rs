//! The before-images that long-lived views need, by key.
//!
//! Of all the images of one key, a view needs only the first after its own time. The others are
//! never kept, so a hot key costs one image for each view, however often it changes.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::change_set::ChangeSet;
use super::past::Registration;
use crate::catalog::TableId;
use crate::catalog::keys::{RankedKey, RankedKeyRef, RankedRange, Value};
use crate::model::time::Time;

/// A key's value before the commit at `time`; none if it was absent.
struct Image {
    time: Time,
    value: Option<Box<[u8]>>,
}

/// A key's images, oldest first.
type Images = SmallVec<[Image; 1]>;

#[derive(Default)]
pub(super) struct Archive {
    tables: FxHashMap<TableId, BTreeMap<RankedKey, Images>>,
    /// The time of the last commit that has an image here.
    pub(super) newest: Time,
    /// The bytes of memory in use, as near as can be told.
    pub(super) size: usize,
    /// The size after the last pruning.
    pub(super) pruned_size: usize,
}

impl Archive {
    /// Keeps those images of `commit`, which is later than all before it, that one of `views` needs.
    pub(super) fn add(&mut self, commit: &ChangeSet, views: &[Registration]) {
        for entry in commit.entries() {
            let key = commit.key(entry);
            let needed = |since| is_needed(views, entry.table, key, since..commit.time);
            if !needed(Time::ZERO) {
                continue;
            }
            let images =
                self.tables.entry(entry.table).or_default().entry(key.to_key()).or_default();
            if images.last().is_none_or(|last| needed(last.time)) {
                let image = Image { time: commit.time, value: commit.image(entry).map(Box::from) };
                self.size += cost(key.bytes, &image);
                self.newest = commit.time;
                images.push(image);
            }
        }
    }

    /// Drops the images that none of `views` needs any more.
    pub(super) fn prune(&mut self, views: &[Registration]) {
        for (&table, keys) in &mut self.tables {
            keys.retain(|key, images| {
                let mut since = Time::ZERO;
                images.retain(|image| {
                    let keep = is_needed(views, table, key.borrowed(), since..image.time);
                    since = image.time;
                    self.size -= if keep { 0 } else { cost(&key.bytes, image) };
                    keep
                });
                !images.is_empty()
            });
        }
        self.pruned_size = self.size;
    }

    /// The value that `key` had at `time`, if it has changed since.
    pub(super) fn value_at(
        &self,
        time: Time,
        table: TableId,
        key: &RankedKey,
    ) -> Option<Value<'_>> {
        first_after(self.tables.get(&table).filter(|_| self.newest > time)?.get(key)?, time)
    }

    /// The keys in `span` that have changed since `time`, with the values they had then.
    pub(super) fn values_at<'a>(
        &'a self,
        time: Time,
        table: TableId,
        span: &'a RankedRange,
    ) -> impl DoubleEndedIterator<Item = (&'a RankedKey, Value<'a>)> {
        let keys = self.tables.get(&table).filter(|_| self.newest > time).zip(span.as_range());
        let within = keys.into_iter().flat_map(|(keys, range)| keys.range::<RankedKey, _>(range));
        within.filter_map(move |(key, images)| Some((key, first_after(images, time)?)))
    }
}

fn first_after(images: &Images, time: Time) -> Option<Value<'_>> {
    images.iter().find(|image| image.time > time).map(|image| image.value.as_deref())
}

/// Whether one of `views`, which are in order of time, is from within `times` and may read `key`.
fn is_needed(
    views: &[Registration],
    table: TableId,
    key: RankedKeyRef<'_>,
    times: std::ops::Range<Time>,
) -> bool {
    let from = &views[views.partition_point(|view| view.time < times.start)..];
    from.iter().take_while(|view| view.time < times.end).any(|view| view.may_read(table, key))
}

fn cost(key: &[u8], image: &Image) -> usize {
    // The nodes of a `BTreeMap` can be half empty, and the allocator rounds up.
    const OVERHEAD: usize = 2 * size_of::<(RankedKey, Images)>() + 16;
    OVERHEAD + key.len() + image.value.as_ref().map_or(0, |value| value.len())
}
