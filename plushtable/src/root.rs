//! The root page: all that is needed to open a table. Only writers touch it after that.

use std::mem::offset_of;
use std::sync::OnceLock;

use tercet_bufmgr::{Access, Anchor, BufferManager, PageId, Result, Step};
use tercet_records::LogRoot;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::placement::{Partitioning, Placement};
use crate::shard::SHARDS;

const HASH_MAGIC: [u8; 8] = *b"plush#01";
const RANGE_MAGIC: [u8; 8] = *b"plush<01";

/// The layout of the page. Pages are given by number, and zero is none.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct RootPage {
    magic: [u8; 8],
    seed: u64,
    /// Each shard's page in the DRAM level.
    pub(crate) dram_pages: [u32; SHARDS],
    /// Each shard's top group.
    pub(crate) directories: [u32; SHARDS],
    pub(crate) log: LogRoot,
}

const _: () = assert!(size_of::<RootPage>() == 2632);
const _: () = assert!(offset_of!(RootPage, seed) == 8 && offset_of!(RootPage, dram_pages) == 16);
const _: () = assert!(offset_of!(RootPage, directories) == 272 && offset_of!(RootPage, log) == 528);

/// One of the page numbers in the root.
#[derive(Clone, Copy)]
pub(crate) enum Link {
    DramPage(usize),
    Directory(usize),
}

#[derive(Clone, Copy)]
pub(crate) struct Root(pub(crate) PageId);

impl Root {
    pub(crate) fn create(step: &Step<'_>, placement: Placement) -> Result<Self> {
        let magic = match placement.partitioning {
            Partitioning::Hash => HASH_MAGIC,
            Partitioning::Range => RANGE_MAGIC,
        };
        let mut page = step.allocate()?;
        page.set(offset_of!(RootPage, magic), &magic);
        page.set(offset_of!(RootPage, seed), &placement.hasher.seed());
        Ok(Self(page.id()))
    }

    pub(crate) fn read(self, manager: &BufferManager) -> Result<(Placement, RootPage)> {
        let root: RootPage = manager.get(self.0, 0, Access::Whole)?;
        let partitioning = match root.magic {
            HASH_MAGIC => Partitioning::Hash,
            RANGE_MAGIC => Partitioning::Range,
            _ => return Err(manager.damage(self.0, "it is not the root of a Plush table")),
        };
        Ok((Placement::new(partitioning, root.seed), root))
    }

    pub(crate) fn set_link(self, step: &Step<'_>, link: Link, number: u32) -> Result<()> {
        let (array, index) = match link {
            Link::DramPage(shard) => (offset_of!(RootPage, dram_pages), shard),
            Link::Directory(shard) => (offset_of!(RootPage, directories), shard),
        };
        step.write(self.0)?.set(array + index * size_of::<u32>(), &number);
        Ok(())
    }
}

/// An anchor on a page that is allocated when it is first needed, and then stays.
pub(crate) type LazyAnchor = OnceLock<Anchor>;
