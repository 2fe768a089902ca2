//! The root page: all that is needed to open a table. Only writers touch it after that.

use std::mem::offset_of;

use tercet_bufmgr::{Access, BufferManager, PageId, Result, Step};
use tercet_records::LogRoot;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::directory::{ARRAYS, Hashing};

const EXTENDIBLE_MAGIC: [u8; 8] = *b"dash-e01";
const LINEAR_MAGIC: [u8; 8] = *b"dash-l01";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct RootPage {
    magic: [u8; 8],
    pub(crate) seed: u64,
    /// Under linear hashing, the number of segments.
    pub(crate) segments: u64,
    pub(crate) deallocated: Deallocated,
    /// The first page of each segment array, or the top page of an extendible directory; then zeros.
    pub(crate) directory: [u32; ARRAYS],
    pub(crate) log: LogRoot,
}

const _: () = assert!(size_of::<RootPage>() == 2336);
const _: () =
    assert!(offset_of!(RootPage, segments) == 16 && offset_of!(RootPage, deallocated) == 24);
const _: () = assert!(offset_of!(RootPage, directory) == 40 && offset_of!(RootPage, log) == 232);

/// How much of a dropped table has been freed.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Deallocated {
    /// The places whose segments are gone.
    pub(crate) places: u64,
    /// The [parts](crate::directory::Directory::part) of the directory that are.
    pub(crate) parts: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Root(pub(crate) PageId);

impl Root {
    pub(crate) fn create(step: &Step<'_>, hashing: Hashing, seed: u64) -> Result<Self> {
        let magic = match hashing {
            Hashing::Extendible => EXTENDIBLE_MAGIC,
            Hashing::Linear => LINEAR_MAGIC,
        };
        let mut page = step.allocate()?;
        page.set(offset_of!(RootPage, magic), &magic);
        page.set(offset_of!(RootPage, seed), &seed);
        Ok(Self(page.id()))
    }

    pub(crate) fn read(self, manager: &BufferManager) -> Result<(Hashing, RootPage)> {
        let root: RootPage = manager.get(self.0, 0, Access::Whole)?;
        match root.magic {
            EXTENDIBLE_MAGIC => Ok((Hashing::Extendible, root)),
            LINEAR_MAGIC => Ok((Hashing::Linear, root)),
            _ => Err(manager.damage(self.0, "it is not the root of a Dash table")),
        }
    }

    pub(crate) fn set_segments(self, step: &Step<'_>, segments: u32) -> Result<()> {
        self.set(step, offset_of!(RootPage, segments), &u64::from(segments))
    }

    pub(crate) fn set_directory(self, step: &Step<'_>, index: usize, page: PageId) -> Result<()> {
        self.set(step, offset_of!(RootPage, directory) + index * size_of::<u32>(), &page.get())
    }

    pub(crate) fn set_deallocated(self, step: &Step<'_>, deallocated: &Deallocated) -> Result<()> {
        self.set(step, offset_of!(RootPage, deallocated), deallocated)
    }

    fn set(self, step: &Step<'_>, at: usize, value: &(impl IntoBytes + Immutable)) -> Result<()> {
        step.write(self.0)?.set(at, value);
        Ok(())
    }
}
