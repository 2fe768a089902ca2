//! Telling the views of a commit, which is also where it is validated.

use tercet_access::Part;

use super::stripes::Locked;
use super::{Condition, Halt, Obstacle, Prepared, Write};
use crate::engine::Engine;
use crate::history::{Flight, Footprint};
use crate::record::Action;
use crate::scan::for_each_row;
use crate::scratch::Scratch;
use crate::span::KeyRef;
use crate::{Error, Result};

/// A commit, as it will be published.
pub(super) struct News {
    footprint: Footprint,
    /// Whether it was made with other views in mind.
    for_views: bool,
}

impl Engine {
    /// What the views must learn of a commit whose keys are locked.
    pub(super) fn describe(&self, commit: &Prepared<'_>) -> Result<News> {
        let own_views = usize::from(commit.condition.view().is_some());
        let for_views = commit.has_met_view || self.history.open_views() > own_views;
        let with_images = if for_views { self.collect(commit, true)? } else { None };
        let footprint = match with_images {
            Some(footprint) => footprint,
            None => self.collect(commit, false)?.unwrap_or_default(),
        };
        Ok(News { footprint, for_views })
    }

    /// The keys that a commit changes; none if they are wanted with before-images that do not fit.
    fn collect(&self, commit: &Prepared<'_>, with_images: bool) -> Result<Option<Footprint>> {
        let &Prepared { writes, condition, .. } = commit;
        let (mut footprint, mut value) =
            (Footprint::new(with_images, writes.len()), <Scratch>::take());
        let fits = |footprint: &Footprint| !with_images || footprint.size() <= self.history.limit();
        for &Write { table, action } in writes {
            let method = &*table.method;
            if let Some(key) = action.key() {
                // What a transaction has read is still so, or else it will not be published.
                let image = match with_images.then(|| condition.value_read(table.id, key)) {
                    None => None,
                    Some(Some(read)) => read,
                    Some(None) => method.get(key, Part::ALL, &mut value)?.map(|_| &value[..]),
                };
                footprint.add(table.id, KeyRef::new(table, key), image);
            } else {
                footprint.sweep(table.id);
            }
            if let (Action::DeleteRange { lower, upper }, true) = (action, with_images) {
                for_each_row(method, lower, upper, |key, value| {
                    footprint.add(table.id, KeyRef::new(table, key), Some(value));
                    Ok(fits(&footprint))
                })?;
            }
            if !fits(&footprint) {
                return Ok(None);
            }
        }
        footprint.sort();
        Ok(Some(footprint))
    }

    /// Makes the key of a write unreadable that has failed half way, and had not been published.
    #[cold]
    pub(super) fn publish_failure(&self, commit: &Prepared<'_>, locked: &Locked<'_>) {
        let footprint = self.collect(commit, false).ok().flatten().unwrap_or_default();
        let announce = |time| locked.mark_in_flight(time);
        drop(self.history.publish(self.history.lock(), footprint, None, announce));
    }

    /// Validates a commit and gives it its time, as one act.
    pub(super) fn publish(
        &self,
        news: News,
        condition: Condition<'_>,
        locked: &Locked<'_>,
    ) -> Result<Flight<'_>, Halt> {
        let past = self.history.lock();
        if let Condition::Unchanged(view, reads) = condition {
            if !reads.is_empty() {
                self.history.check_alive(view)?;
            }
            if self.history.now() > view.time && reads.has_changed(view.time, &self.stripes, &past)
            {
                return Err(Error::Conflict.into());
            }
        }
        if self.priority.bars_this_thread() {
            return Err(Halt::Retry(Obstacle::OtherHasPriority));
        }
        if !news.for_views && past.has_views_besides(condition.view()) {
            return Err(Halt::Retry(Obstacle::NewView));
        }
        Ok(self
            .history
            .publish(past, news.footprint, condition.view(), |time| locked.mark_in_flight(time)))
    }
}
