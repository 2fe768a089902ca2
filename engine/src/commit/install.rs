//! Putting writes on the pages: at their commit, into a draft, and again in recovery.

use smallvec::SmallVec;
use tercet_access::{MAX_BATCH, Patched};
use tercet_bufmgr::Step;

use crate::catalog::{Catalog, Write, for_each_row};
use crate::model::record::Action;
use crate::model::time::Time;

/// Installs `writes` in their order, and gives what the last found, if it is a patch.
#[inline(always)]
pub(super) fn install_all(
    catalog: &Catalog,
    step: &Step<'_>,
    writes: &[Write<'_>],
    time: Time,
) -> tercet_bufmgr::Result<Patched> {
    let (mut patched, mut mirrored) = (Patched::Done, None);
    for (number, batch) in writes.chunks(MAX_BATCH).enumerate() {
        // A small commit has read its keys, or fetched their pages before it took its locks.
        if number > 0 {
            prefetch(batch)?;
        }
        for &write @ Write { table, action } in batch {
            // Only one table at a time has a mirror.
            if table.mirror.is_on()
                && action != Action::Drop
                && let Some(copy) = &**mirrored.get_or_insert_with(|| table.mirror.copy())
            {
                install(catalog, step, Write { table: copy, action }, time)?;
            }
            patched = install(catalog, step, write, time)?;
        }
    }
    step.verify().map(|()| patched)
}

/// Fetches together the pages that installing `writes` will need.
pub(crate) fn prefetch(writes: &[Write<'_>]) -> tercet_bufmgr::Result<()> {
    let is_blind = |write: &Write<'_>| !matches!(write.action, Action::Patch { .. });
    for alike in writes.chunk_by(|a, b| a.table.id == b.table.id) {
        let keys: SmallVec<[_; MAX_BATCH]> =
            alike.iter().filter_map(|write| write.action.key()).collect();
        alike[0].table.method.prefetch(&keys, alike.iter().all(is_blind))?;
    }
    Ok(())
}

/// Puts a logged write on the pages: at its commit, or again in recovery. `time` is the commit's.
#[inline]
pub(crate) fn install(
    catalog: &Catalog,
    step: &Step<'_>,
    write: Write<'_>,
    time: Time,
) -> tercet_bufmgr::Result<Patched> {
    let method = &*write.table.method;
    write.table.vacuum_debt.pay(write.action.deletes());
    match write.action {
        Action::Put { key, value } => method.put(step, key, value)?,
        Action::Patch { key, offset, bytes } => return method.patch(step, key, offset, bytes),
        Action::Delete { key } => method.delete(step, key)?,
        Action::DeleteRange { lower, upper } => {
            for_each_row(method, lower, upper, |key, _| {
                write.table.vacuum_debt.pay(true);
                method.delete(step, key).map(|()| true)
            })?;
        }
        Action::Create { id, index, seed, name } => catalog.add(step, id, name, index, seed)?,
        Action::Drop => catalog.mark_dropped(step, write.table, time)?,
    }
    Ok(Patched::Done)
}
