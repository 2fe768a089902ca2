//! Checking a whole database.

use std::sync::Arc;

use tercet_bufmgr::{BufferManager, PageId};

use crate::Error;
use crate::catalog::Catalog;
use crate::checkpoint::Checkpointer;
use crate::model::time::Time;

/// The most problems that a report lists.
const MAX_PROBLEMS: usize = 1000;

/// What [`Database::check`](crate::Database::check) found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    /// The first thousand problems with files and pages, each with its place.
    pub problems: Vec<Error>,
    /// How many more there are.
    pub further_problems: u64,
    /// The tables that cannot be read to their end.
    pub broken_tables: Vec<BrokenTable>,
    /// The tables that were checked.
    pub tables: usize,
    /// The pages that were checked.
    pub pages: u64,
}

/// A table whose structure is damaged.
#[derive(Debug)]
#[non_exhaustive]
pub struct BrokenTable {
    /// Its name; none for the catalog, which lists the tables.
    pub name: Option<String>,
    /// The first thing found wrong.
    pub error: Error,
}

impl CheckReport {
    /// Whether nothing is wrong.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty() && self.broken_tables.is_empty()
    }

    /// Checks the database, and also gives the pages that nothing refers to, if all could be accounted for.
    pub(crate) fn with_lost_pages(
        pages: &BufferManager,
        catalog: &Catalog,
        checkpointer: &Checkpointer,
    ) -> (Self, Option<Vec<PageId>>) {
        // Pages that are half way to being freed cannot be accounted for. If this fails, writing has
        // stopped, and the rest can still be checked.
        let _ = checkpointer.reclaim(|| true);
        let mut report = Self::default();
        let lost = pages.check(
            |audit| {
                let tables = catalog.tables();
                let (whole, dropped): (Vec<_>, Vec<_>) = tables
                    .versions()
                    .map(Arc::as_ref)
                    .partition(|table| table.exists_at(Time::ZERO));
                if catalog.has_unlisted() || !dropped.is_empty() {
                    audit.give_up_accounting();
                }
                for table in whole.into_iter().chain([&catalog.own]) {
                    if let Err(error) = table.method.inspect(&mut |id| audit.own(id)) {
                        audit.give_up_accounting();
                        let name = (table.id != catalog.own.id).then(|| table.name.to_string());
                        report.broken_tables.push(BrokenTable { name, error: error.into() });
                    }
                }
                report.tables = catalog.list().len();
                report.pages = pages.pages_in_use();
            },
            &mut |problem| match report.problems.len() < MAX_PROBLEMS {
                true => report.problems.push(problem.into()),
                false => report.further_problems += 1,
            },
        );
        (report, lost)
    }
}
