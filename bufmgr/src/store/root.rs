//! The root record, which makes a checkpoint current.
//!
//! The file holds two copies, written one after the other with a sync after each, and the newest
//! that is intact counts. A torn write leaves the other copy, and both checkpoints, whole. Slots are
//! reused only when both copies are durable, so later damage to one leaves its equal, and never an
//! older state.

use std::ffi::OsStr;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;

use tercet_device::{File, PmemMode};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::header::{DatabaseId, FileHeader, FileKind};
use super::map::{Link, MapRoot};
use super::pmem_layout::MAX_PATH_LEN;
use crate::{Epoch, Error, PmemSpec, Result};

/// The most bytes of state that the engine can keep with a checkpoint.
pub const MAX_STATE_LEN: usize = 1024;

/// Far more than any database reaches; the bits above it are free for flags.
const MAX_EPOCH: u64 = 1 << 56;

#[derive(Clone, Debug)]
pub(crate) struct Root {
    pub(crate) database: DatabaseId,
    pub(crate) epoch: Epoch,
    /// Random, and new in every record: a persistent PMem file must know it.
    pub(crate) stamp: u64,
    pub(crate) map: MapRoot,
    pub(crate) pmem: Option<PmemSpec>,
    pub(crate) state: Vec<u8>,
}

/// The body of each copy's header.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stored {
    epoch: u64,
    stamp: u64,
    map_top: Link,
    pages: u64,
    ssd_pages: u64,
    pmem_size: u64,
    /// An index into `MODES`.
    pmem_mode: u32,
    path_len: u16,
    state_len: u16,
    path: [u8; MAX_PATH_LEN],
    state: [u8; MAX_STATE_LEN],
}

const _: () = assert!(size_of::<Stored>() == 3128 && offset_of!(Stored, pmem_mode) == 48);
const _: () = assert!(offset_of!(Stored, path) == 56 && offset_of!(Stored, state) == 2104);

const MODES: [Option<PmemMode>; 4] =
    [None, Some(PmemMode::Dax), Some(PmemMode::Volatile), Some(PmemMode::Emulated)];

impl Root {
    /// The record of an empty database.
    pub(super) fn first(database: DatabaseId) -> Self {
        Self {
            database,
            epoch: Epoch(1),
            stamp: 0,
            map: MapRoot::default(),
            pmem: None,
            state: Vec::new(),
        }
    }

    fn encode(&self) -> Stored {
        let path = self.pmem.as_ref().map_or(&[][..], |pmem| pmem.path.as_os_str().as_bytes());
        let mode = self.pmem.as_ref().map(|pmem| pmem.mode);
        let mut stored = Stored {
            epoch: self.epoch.0,
            stamp: self.stamp,
            map_top: self.map.top,
            pages: self.map.pages,
            ssd_pages: self.map.ssd_pages,
            pmem_size: self.pmem.as_ref().map_or(0, |pmem| pmem.size),
            pmem_mode: MODES.iter().position(|&known| known == mode).unwrap_or(0) as u32,
            path_len: path.len() as u16,
            state_len: self.state.len() as u16,
            path: [0; _],
            state: [0; _],
        };
        stored.path[..path.len()].copy_from_slice(path);
        stored.state[..self.state.len()].copy_from_slice(&self.state);
        stored
    }

    fn decode(header: &FileHeader) -> Option<Self> {
        let (stored, _) = Stored::read_from_prefix(&header.body).ok()?;
        let path = OsStr::from_bytes(stored.path.get(..stored.path_len.into())?).into();
        let mode = *MODES.get(stored.pmem_mode as usize)?;
        let pmem = mode.map(|mode| PmemSpec { path, size: stored.pmem_size, mode });
        (stored.epoch < MAX_EPOCH
            && stored.pages.max(stored.ssd_pages) <= u32::MAX.into()
            && pmem.as_ref().is_none_or(|pmem| pmem.check().is_ok()))
        .then_some(Self {
            database: header.database,
            epoch: Epoch(stored.epoch),
            stamp: stored.stamp,
            map: MapRoot { top: stored.map_top, pages: stored.pages, ssd_pages: stored.ssd_pages },
            pmem,
            state: stored.state.get(..stored.state_len.into())?.to_vec(),
        })
    }
}

pub(crate) struct RootFile {
    file: Box<dyn File>,
    /// The copies' offsets, with one that may be out of date first.
    order: [u64; 2],
    current: Root,
    is_durable: bool,
    /// Whether the first copy in `order` is not intact.
    is_torn: bool,
}

impl RootFile {
    const OFFSETS: [u64; 2] = [0, FileHeader::SIZE as u64];

    pub(super) fn create(file: Box<dyn File>, root: Root) -> Result<Self> {
        let mut created = Self {
            file,
            order: Self::OFFSETS,
            current: root.clone(),
            is_durable: false,
            is_torn: false,
        };
        created.write(root).map(|()| created)
    }

    pub(super) fn open(file: Box<dyn File>) -> Result<Self> {
        let [first, second] = Self::OFFSETS.map(|offset| read_copy(&*file, offset));
        if let (Err(error), Ok(_)) | (Ok(_), Err(error)) = (&first, &second) {
            tracing::warn!(%error, "one copy of the root is unusable");
        }
        let ([a, b], is_torn) = (Self::OFFSETS, first.is_err() || second.is_err());
        let (current, order) = match (first, second) {
            // An unreadable copy may be the newer one.
            (Err(error @ (Error::NewerFormat { .. } | Error::Io(_))), _)
            | (_, Err(error @ (Error::NewerFormat { .. } | Error::Io(_))))
            | (Err(error), Err(_)) => return Err(error),
            (Ok(first), Ok(second)) if second.epoch > first.epoch => (second, [a, b]),
            (Err(_), Ok(second)) => (second, [a, b]),
            (Ok(first), _) => (first, [b, a]),
        };
        Ok(Self { file, order, current, is_durable: false, is_torn })
    }

    /// Makes sure that no crash can bring back another record than the one that was read. A killed process
    /// may not have synced it. And a torn copy is mended: part of a later write could complete its record.
    pub(crate) fn settle(&mut self) -> Result<()> {
        if !self.is_durable {
            self.file.sync()?;
            self.is_durable = true;
        }
        if self.is_torn {
            self.write_copy(self.order[0], &self.current)?;
            self.is_torn = false;
        }
        Ok(())
    }

    /// What is wrong with the copies in the file.
    pub(crate) fn problems(&self) -> impl Iterator<Item = Error> {
        Self::OFFSETS.into_iter().filter_map(|offset| read_copy(&*self.file, offset).err())
    }

    pub(crate) fn file(&self) -> &dyn File {
        &*self.file
    }

    pub(crate) fn current(&self) -> &Root {
        &self.current
    }

    /// Makes `root`, whose epoch must be later than the current one's, durable and current.
    pub(super) fn write(&mut self, root: Root) -> Result<()> {
        self.order.iter().try_for_each(|&offset| self.write_copy(offset, &root))?;
        (self.current, self.is_durable) = (root, true);
        Ok(())
    }

    fn write_copy(&self, offset: u64, root: &Root) -> Result<()> {
        FileHeader::write(
            &*self.file,
            offset,
            FileKind::Root,
            root.database,
            root.encode().as_bytes(),
        )?;
        Ok(self.file.sync()?)
    }
}

fn read_copy(file: &dyn File, offset: u64) -> Result<Root> {
    Root::decode(&FileHeader::read(file, offset, FileKind::Root)?).ok_or_else(|| {
        Error::damaged(file.path(), format!("the record at byte {offset} makes no sense"))
    })
}
