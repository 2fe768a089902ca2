//! Reading as of one time: what snapshots, transactions and iterators have in common.

use std::sync::Arc;

use tercet_access::{Answers, Part};

use crate::api::engine::Engine;
use crate::catalog::keys::RankedKey;
use crate::catalog::{Identity, TableVersion};
use crate::mvcc::ReadView;
use crate::mvcc::Stripe;
use crate::{Database, Error, Result, Table};

pub(crate) struct View {
    pub(crate) db: Database,
    pub(crate) point: ReadView,
    /// Whether the history has forgotten the view already.
    pub(crate) ended: bool,
}

impl View {
    pub(crate) fn new(db: &Database) -> Self {
        let point =
            if db.0.is_inherited() { ReadView::unregistered() } else { db.0.history.begin_view() };
        Self { db: db.clone(), point, ended: false }
    }

    /// Calls `call` with the table as of the view's time.
    #[inline(always)]
    pub(crate) fn with_table<T>(
        &self,
        table: &Table,
        call: impl FnOnce(&Engine, &TableVersion) -> Result<T>,
    ) -> Result<T> {
        if !Arc::ptr_eq(&self.db.0, &table.db.0) {
            return Err(foreign(table));
        }
        self.with_own_table(&table.identity, call)
    }

    /// The same, for a table that is known to be of this database.
    #[inline(always)]
    pub(crate) fn with_own_table<T>(
        &self,
        table: &Identity,
        call: impl FnOnce(&Engine, &TableVersion) -> Result<T>,
    ) -> Result<T> {
        self.db.0.with_engine(|engine| {
            call(engine, table.find_at(&engine.catalog.tables(), self.point.time)?)
        })
    }

    /// Replaces `out` with `part` of the value that `key` had, and gives that value's length.
    #[inline]
    pub(crate) fn get(
        &self,
        engine: &Engine,
        table: &TableVersion,
        key: &[u8],
        part: Part,
        out: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        let (history, time) = (&*engine.history, self.point.time);
        self.after_waiting(engine, table, self.point.await_key(table, key))?;
        let stripe = Stripe::of(table.id, key);
        engine.stripes.prefetch(stripe);
        let mut found = table.method.get(key, part, out)?;
        if history.now() > time
            && engine.stripes.time(stripe) > time
            && let Some(value) =
                history.lock().value_at(time, table.id, &RankedKey::new(table, key))
        {
            found = copy_part(value, part, out);
        }
        history.check_alive(&self.point).map(|()| found)
    }

    /// Tells whether a table can be read, once the commits that the view has waited for are over.
    #[inline]
    pub(crate) fn after_waiting(
        &self,
        engine: &Engine,
        table: &TableVersion,
        all_installed: bool,
    ) -> Result<()> {
        match all_installed {
            false => Err(engine.unreadable()),
            true if table.exists_at(self.point.time) => Ok(()),
            true => Err(table.ending()),
        }
    }

    /// Looks up a batch of keys together, and answers those that have not changed since the view's time.
    pub(crate) fn get_many(
        &self,
        table: &Table,
        keys: &[&[u8]],
        answers: &mut Answers<'_>,
    ) -> Result<()> {
        self.with_table(table, |engine, open| {
            for key in keys {
                table.index().check_key(key)?;
                self.after_waiting(engine, open, self.point.await_key(open, key))?;
            }
            open.method.get_many(keys, answers)?;
            if engine.history.now() > self.point.time {
                let has_changed = |&(_, key): &(_, &&[u8])| {
                    engine.stripes.time(Stripe::of(open.id, key)) > self.point.time
                };
                keys.iter()
                    .enumerate()
                    .filter(has_changed)
                    .for_each(|(index, _)| answers.forget(index));
            }
            engine.history.check_alive(&self.point)
        })
    }

    /// Ends the view before it is dropped. Nothing may be read through it afterwards.
    pub(crate) fn end(&mut self) {
        if !std::mem::replace(&mut self.ended, true) && !self.db.0.is_inherited() {
            self.db.0.history.end_view(&self.point);
        }
    }
}

/// Replaces `out` with `part` of the key's newest value, and tells whether there is one. It needs a view
/// only if a commit may have been half way through changing the key.
#[inline]
pub(crate) fn get_newest(
    db: &Database,
    engine: &Engine,
    table: &TableVersion,
    key: &[u8],
    part: Part,
    out: &mut Vec<u8>,
) -> Result<bool> {
    let (history, stripe) = (&*engine.history, Stripe::of(table.id, key));
    engine.stripes.prefetch(stripe);
    let start = history.now();
    if !(history.has_commits_in_flight() && engine.stripes.is_in_flight(stripe)) {
        let found = table.method.get(key, part, out)?.is_some();
        if engine.stripes.is_settled(stripe, start) {
            return Ok(found);
        }
    }
    Ok(View::new(db).get(engine, table, key, part, out)?.is_some())
}

impl Drop for View {
    fn drop(&mut self) {
        self.end();
    }
}

#[cold]
fn foreign(table: &Table) -> Error {
    Error::Invalid(format!("table {:?} belongs to another open database", table.name()))
}

/// Replaces `out` with `part` of a value, and gives the value's length.
pub(crate) fn copy_part(value: Option<&[u8]>, part: Part, out: &mut Vec<u8>) -> Option<usize> {
    out.clear();
    value.inspect(|value| out.extend_from_slice(&value[part.within(value.len())])).map(<[u8]>::len)
}
