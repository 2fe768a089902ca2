//! Values that are too large to share a page.
//!
//! A value fills whole *data pages*, which have no header. Its handle names up to four of them; past
//! that it names up to four *list pages*, each an array of data pages' ids. So any byte is at most
//! two pages from the handle.
//!
//! A long read cannot be validated against the page that holds the handle, which may never stay
//! unchanged for that long. Instead the reader [pins](Overflow::pin) the key, and patching and freeing
//! wait for pins. Nobody may hold a latch while waiting for either, as the other side may need it.

use std::ops::Range;
use std::sync::Arc;

use tercet_bufmgr::{Access, BufferManager, Error, PAGE_SIZE, PageId, Result, Step, retry};
use tercet_device::sync::{RwLock, RwLockReadGuard};
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{MAX_VALUE_LEN, Part, Patched};

const IDS_IN_HANDLE: usize = 4;
const IDS_IN_LIST: usize = PAGE_SIZE / size_of::<U32>();

/// The data pages that are read from SSD together.
const READ_AHEAD: usize = 32;

/// The most bytes that are worth loading line by line.
const FEW_LINES: usize = 768;

/// The locks of one index. Keys that share one only wait for each other's patches and frees.
const STRIPES: usize = 64;

/// What an index stores in the place of a large value.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct OverflowHandle {
    value_len: U32,
    /// The data pages if all fit here, and else the list pages; then zeros.
    pages: [U32; IDS_IN_HANDLE],
}

const _: () = assert!(size_of::<OverflowHandle>() == 20);
const _: () = assert!(MAX_VALUE_LEN <= IDS_IN_HANDLE * IDS_IN_LIST * PAGE_SIZE);

impl OverflowHandle {
    /// The length of the value.
    #[inline]
    pub fn value_len(&self) -> usize {
        self.value_len.get() as usize
    }

    fn data_pages(&self) -> usize {
        self.value_len().div_ceil(PAGE_SIZE)
    }

    fn list_pages(&self) -> usize {
        if self.data_pages() > IDS_IN_HANDLE { self.data_pages().div_ceil(IDS_IN_LIST) } else { 0 }
    }
}

/// The large values of one index.
///
/// - To read: on meeting a handle, [`pin`](Self::pin) the key, look it up *again*, and read the
///   handle found then through the pin.
/// - To replace or delete: change the index, release its latches, then [`free`](Self::free).
///
/// # Errors
/// Every call fails if a page cannot be read or written, or if a handle or a list is damaged.
pub struct Overflow {
    manager: Arc<BufferManager>,
    owner: PageId,
    stripes: [RwLock<()>; STRIPES],
}

/// Keeps a key's large value from being patched or freed. A thread may hold only one pin, and must
/// not write meanwhile.
pub struct OverflowPin<'a> {
    overflow: &'a Overflow,
    _lock: RwLockReadGuard<'a, ()>,
}

impl Overflow {
    /// Storage for the index whose root is `owner`, which errors about a damaged handle name.
    pub fn new(manager: Arc<BufferManager>, owner: PageId) -> Self {
        Self { manager, owner, stripes: [const { RwLock::new(()) }; STRIPES] }
    }

    /// Writes a value to new pages, holding one at a time.
    pub fn write(&self, step: &Step<'_>, value: &[u8]) -> Result<OverflowHandle> {
        if value.len() > MAX_VALUE_LEN {
            return Err(Error::Exhausted("a value is past the limit of 256 MiB"));
        }
        let write_page = |bytes: &[u8]| {
            let mut page = step.allocate()?;
            page.write(0, bytes);
            Ok(U32::new(page.id().get()))
        };
        let mut handle = OverflowHandle::new_zeroed();
        handle.value_len.set(value.len() as u32);
        if handle.list_pages() == 0 {
            for (id, bytes) in handle.pages.iter_mut().zip(value.chunks(PAGE_SIZE)) {
                *id = write_page(bytes)?;
            }
        } else {
            for (id, bytes) in handle.pages.iter_mut().zip(value.chunks(IDS_IN_LIST * PAGE_SIZE)) {
                let list = bytes.chunks(PAGE_SIZE).map(write_page).collect::<Result<Vec<_>>>()?;
                *id = write_page(list.as_bytes())?;
            }
        }
        Ok(handle)
    }

    /// Pins `key`, after any patch to it that is under way. The caller must hold no latch.
    pub fn pin(&self, key: &[u8]) -> OverflowPin<'_> {
        OverflowPin { overflow: self, _lock: self.stripe(key).read() }
    }

    /// Overwrites `bytes` at `offset` of `key`'s value, if it has them all. Readers see all of the
    /// patch or none. The caller must hold no latch.
    pub fn patch(
        &self,
        step: &Step<'_>,
        key: &[u8],
        handle: &OverflowHandle,
        offset: usize,
        mut bytes: &[u8],
    ) -> Result<Patched> {
        let value_len = handle.value_len();
        let Some(end) = offset.checked_add(bytes.len()).filter(|&end| end <= value_len) else {
            return Ok(Patched::TooShort { value_len });
        };
        let _lock = self.stripe(key).write();
        self.for_each_piece(handle, offset..end, |id, piece, access| {
            let (part, rest) = bytes.split_at(piece.len());
            bytes = rest;
            retry(|| self.manager.read_by_id(id, access)?.overwrite(step, piece.start, part))
        })?;
        Ok(Patched::Done)
    }

    /// Frees a value that `key` no longer leads to, once its readers are done, without loading its
    /// data pages. The caller must hold no latch.
    pub fn free(&self, step: &Step<'_>, key: &[u8], handle: &OverflowHandle) -> Result<()> {
        // Whoever pins the key after this instant cannot find the handle.
        drop(self.stripe(key).write());
        self.for_each_page(handle, |id| step.free(id))
    }

    /// Shows `visit` each page of a value that cannot be freed meanwhile.
    pub fn pages(&self, handle: &OverflowHandle, visit: &mut dyn FnMut(PageId)) -> Result<()> {
        self.for_each_page(handle, |id| {
            visit(id);
            Ok(())
        })
    }

    fn stripe(&self, key: &[u8]) -> &RwLock<()> {
        &self.stripes[xxh3_64(key) as usize % STRIPES]
    }

    /// Shows `visit` the data pages and then the list pages.
    fn for_each_page(
        &self,
        handle: &OverflowHandle,
        mut visit: impl FnMut(PageId) -> Result<()>,
    ) -> Result<()> {
        self.for_each_run(handle, 0..handle.data_pages(), |_, ids| {
            ids.iter().try_for_each(|&id| visit(id))
        })?;
        handle.pages[..handle.list_pages()].iter().try_for_each(|&id| visit(self.page_id(id)?))
    }

    /// Shows `visit` the pages that hold `bytes` of the value, in order and read ahead: each with its
    /// share of the range, and the way to load it.
    fn for_each_piece(
        &self,
        handle: &OverflowHandle,
        bytes: Range<usize>,
        mut visit: impl FnMut(PageId, Range<usize>, Access) -> Result<()>,
    ) -> Result<()> {
        let access = match bytes.len() {
            0 => return Ok(()),
            1..=FEW_LINES => Access::Lines,
            len if len <= READ_AHEAD * PAGE_SIZE => Access::Whole,
            _ => Access::Scan,
        };
        let pages = bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE);
        self.for_each_run(handle, pages, |first, ids| {
            if ids.len() > 1 && !ids.iter().all(|&id| self.manager.is_cached(id)) {
                self.manager.load_many(ids, access)?;
            }
            (first..).zip(ids).try_for_each(|(index, &id)| {
                let start = index * PAGE_SIZE;
                let piece = bytes.start.saturating_sub(start)..(bytes.end - start).min(PAGE_SIZE);
                visit(id, piece, access)
            })
        })
    }

    /// Shows `visit` the ids of the data pages `pages`, a few at a time, with the index of the first.
    fn for_each_run(
        &self,
        handle: &OverflowHandle,
        pages: Range<usize>,
        mut visit: impl FnMut(usize, &[PageId]) -> Result<()>,
    ) -> Result<()> {
        if handle.value_len() > MAX_VALUE_LEN {
            return Err(self.damage("is longer than any value"));
        }
        let mut first = pages.start;
        while first < pages.end {
            let (list, place) = (first / IDS_IN_LIST, first % IDS_IN_LIST);
            let len = (pages.end - first).min(READ_AHEAD).min(IDS_IN_LIST - place);
            let stored = &mut [U32::ZERO; READ_AHEAD][..len];
            if handle.list_pages() == 0 {
                stored.copy_from_slice(&handle.pages[first..][..len]);
            } else {
                let list = self.page_id(handle.pages[list])?;
                retry(|| {
                    let list = self.manager.read_by_id(list, Access::Lines)?;
                    list.read(place * size_of::<U32>(), stored.as_mut_bytes());
                    list.validate()
                })?;
            }
            let ids = &mut [self.owner; READ_AHEAD][..len];
            for (id, &stored) in ids.iter_mut().zip(&*stored) {
                *id = self.page_id(stored)?;
            }
            visit(first, ids)?;
            first += len;
        }
        Ok(())
    }

    fn page_id(&self, stored: U32) -> Result<PageId> {
        PageId::new(stored.get()).ok_or_else(|| self.damage("lacks one of its pages"))
    }

    #[cold]
    fn damage(&self, problem: &str) -> Error {
        self.manager.damage(self.owner, &format!("a large value of this index {problem}"))
    }
}

impl OverflowPin<'_> {
    /// Appends `part` of a value to `out`. The handle must have been found under this pin.
    ///
    /// # Errors
    /// If a page cannot be read, or is damaged.
    pub fn read(&self, handle: &OverflowHandle, part: Part, out: &mut Vec<u8>) -> Result<()> {
        let manager = &self.overflow.manager;
        // `out` grows with what is really there, not by a length that may be damaged.
        self.overflow.for_each_piece(
            handle,
            part.within(handle.value_len()),
            |id, piece, access| {
                let start = out.len();
                retry(|| {
                    let page = manager.read_by_id(id, access)?;
                    out.truncate(start);
                    page.append_to(piece.start, piece.len(), out);
                    page.validate()
                })
            },
        )
    }
}
