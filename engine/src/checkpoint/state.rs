//! The engine's part of the root record.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tercet_bufmgr::{BufferManager, PageId, Result};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::catalog::{Catalog, TableId};
use crate::wal::Position;

/// What the engine keeps with each checkpoint.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct State {
    pub(crate) log: Position,
    next_table: u64,
    catalog_root: u64,
    /// See [`Catalog::losses`].
    losses: u64,
}

const _: () = assert!(size_of::<State>() == 48);

impl State {
    pub(crate) fn new(catalog: &Catalog, log: Position) -> Self {
        Self {
            log,
            next_table: catalog.next_id().0,
            losses: catalog.losses.load(Relaxed),
            catalog_root: catalog.own.method.root().get().into(),
        }
    }

    /// The state in a root record; none if it makes no sense.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        Self::read_from_bytes(bytes).ok().filter(|state| state.log.is_plausible())
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        self.as_bytes().to_vec()
    }

    /// Opens the checkpoint's catalog; none if its root is no page id.
    pub(crate) fn open_catalog(&self, pages: &Arc<BufferManager>) -> Option<Result<Catalog>> {
        let root = u32::try_from(self.catalog_root).ok().and_then(PageId::new)?;
        let catalog = Catalog::open(pages, root, TableId(self.next_table));
        Some(catalog.inspect(|catalog| catalog.losses.store(self.losses.min(1), Relaxed)))
    }

    /// The state of a database that was closed at this checkpoint.
    pub(crate) fn without_log(self) -> Self {
        Self { log: self.log.closed(), ..self }
    }
}
