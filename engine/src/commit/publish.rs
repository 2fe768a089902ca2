//! Telling the views of a commit, which is also where it is validated.

use tercet_access::Part;
use tercet_device::sync::MutexGuard;

use super::prepared::{Condition, Halt, Obstacle, Prepared};
use crate::catalog::keys::RankedKeyRef;
use crate::catalog::{Write, for_each_row};
use crate::model::record::Action;
use crate::model::scratch::Scratch;
use crate::mvcc::{ChangeSet, History, Past, Publication, StripeGuard, Stripes};
use crate::{Error, Result};

/// A commit, as it will be published.
pub(super) struct Description {
    changes: ChangeSet,
    /// Whether it was made with other views in mind.
    for_views: bool,
}

/// What the views must learn of a commit whose keys are locked.
pub(super) fn describe(history: &History, commit: &Prepared<'_>) -> Result<Description> {
    let own_views = usize::from(commit.condition.view().is_some());
    let for_views = commit.has_met_view || history.open_views() > own_views;
    let with_images = if for_views { collect(history, commit, true)? } else { None };
    let changes = match with_images {
        Some(changes) => changes,
        None => collect(history, commit, false)?.unwrap_or_default(),
    };
    Ok(Description { changes, for_views })
}

/// The keys that a commit changes; none if they are wanted with before-images that do not fit.
fn collect(
    history: &History,
    commit: &Prepared<'_>,
    with_images: bool,
) -> Result<Option<ChangeSet>> {
    let &Prepared { writes, condition, .. } = commit;
    let (mut changes, mut value) = (ChangeSet::new(with_images, writes.len()), <Scratch>::take());
    let fits = |changes: &ChangeSet| !with_images || changes.size() <= history.limit();
    for &Write { table, action } in writes {
        let method = &*table.method;
        if let Some(key) = action.key() {
            // What a transaction has read is still so, or else it will not be published.
            let image = match with_images.then(|| condition.value_read(table.id, key)) {
                None => None,
                Some(Some(read)) => read,
                Some(None) => method.get(key, Part::ALL, &mut value)?.map(|_| &value[..]),
            };
            changes.add(table.id, RankedKeyRef::new(table, key), image);
        } else {
            changes.sweep(table.id);
        }
        if let (Action::DeleteRange { lower, upper }, true) = (action, with_images) {
            for_each_row(method, lower, upper, |key, value| {
                changes.add(table.id, RankedKeyRef::new(table, key), Some(value));
                Ok(fits(&changes))
            })?;
        }
        if !fits(&changes) {
            return Ok(None);
        }
    }
    changes.finish();
    Ok(Some(changes))
}

/// Checks that nothing which a transaction has read has changed. It must be published before `past` is
/// unlocked.
pub(super) fn validate(
    history: &History,
    past: &Past,
    stripes: &Stripes,
    condition: Condition<'_>,
) -> Result<()> {
    let Condition::Unchanged(view, reads) = condition else { return Ok(()) };
    if !reads.is_empty() {
        history.check_alive(view)?;
    }
    let has_changed = history.now() > view.time && reads.has_changed(view.time, stripes, past);
    if has_changed { Err(Error::Conflict) } else { Ok(()) }
}

impl Description {
    /// Gives the commit its time, unless a view has opened that needs more than this describes.
    pub(super) fn publish<'h>(
        self,
        history: &'h History,
        past: MutexGuard<'_, Past>,
        condition: Condition<'_>,
        stripes: &StripeGuard<'_>,
    ) -> Result<Publication<'h>, Halt> {
        if !self.for_views && past.has_views_besides(condition.view()) {
            return Err(Halt::Retry(Obstacle::NewView));
        }
        Ok(history
            .publish(past, self.changes, condition.view(), |time| stripes.mark_in_flight(time)))
    }
}

/// Makes the key of a write unreadable that has failed half way, and had not been published.
#[cold]
pub(super) fn publish_failure(history: &History, commit: &Prepared<'_>, stripes: &StripeGuard<'_>) {
    let changes = collect(history, commit, false).ok().flatten().unwrap_or_default();
    drop(history.publish(history.lock(), changes, None, |time| stripes.mark_in_flight(time)));
}
