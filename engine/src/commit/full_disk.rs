//! The two routes by which a commit gets onto a disk that is too full for the plain one.
//!
//! - The page file may have free slots while the log cannot grow. A large commit then bypasses the log,
//!   and a checkpoint makes it durable before anyone sees it.
//! - A commit that only deletes is [paced](super::paced) if its pages find no room all at once.
//!
//! Both take checkpoints while they hold stripes. A cut would wait for ever for another commit that
//! waits for those, so no other begins meanwhile.

use std::cell::Cell;

use tercet_access::Patched;
use tercet_bufmgr::{BufferManager, Claim, Error as Cause, Step};

use super::install::install_all;
use super::paced::Pacer;
use crate::catalog::{Catalog, Write};
use crate::checkpoint::{State, Vacuum};
use crate::model::time::Time;
use crate::wal::Position;

/// A commit's turn, in which no other commit and no other checkpoint begins.
pub(super) struct Exclusive<'a> {
    pub(super) is_paced: bool,
    /// Where the log was cut for it. It has no later record but this commit's.
    pub(super) position: Position,
    pub(super) vacuum: &'a mut Vacuum,
}

impl Exclusive<'_> {
    /// Installs `writes`, and leaves them durable. A failure comes with whether the commit can still
    /// be taken back, which it can until a checkpoint may hold some of it.
    pub(super) fn install(
        self,
        pages: &BufferManager,
        catalog: &Catalog,
        (step, claim): (Step<'_>, Claim<'_>),
        writes: &[Write<'_>],
        time: Time,
    ) -> Result<Patched, (Cause, bool)> {
        let can_be_revoked = Cell::new(true);
        let checkpoint = || {
            can_be_revoked.set(false);
            pages.checkpoint(|| State::new(catalog, self.position).to_bytes()).map(drop)
        };
        let installed = if self.is_paced {
            drop((claim, step));
            let mut pacer = Pacer::new(pages, catalog, self.vacuum, &checkpoint);
            writes.iter().try_fold(Patched::Done, |_, &write| pacer.install(write, time))
        } else {
            let installed = install_all(catalog, &step, writes, time);
            drop((claim, step));
            installed.and_then(|patched| checkpoint().map(|()| patched))
        };
        installed.map_err(|cause| (cause, can_be_revoked.get()))
    }
}
