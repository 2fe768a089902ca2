//! Anonymous memory: zeroed, aligned for direct I/O, and committed only where it is touched.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Deref;
use std::{fmt, io, slice};

use memmap2::{Advice, MmapOptions, MmapRaw};
use zerocopy::FromZeros;

use crate::{BLOCK_SIZE, Region};

const HUGE_PAGE: usize = 2 << 20;

/// Zeroed memory, aligned to 4 KiB, that costs nothing until it is touched.
///
/// From 2 MiB on it is aligned to 2 MiB and asks for huge pages, except for its first 2 MiB, so
/// that a barely used one stays small. A forked child does not inherit it: copy-on-write could
/// otherwise send a direct read that is in flight to the child's copy.
#[derive(Debug)]
pub struct Memory {
    map: MmapRaw,
    /// The bytes skipped for alignment. `map` holds at least `skip + len`.
    skip: usize,
    len: usize,
}

impl Memory {
    /// Reserves `len` bytes, which may be none.
    ///
    /// # Errors
    /// If the kernel refuses that much address space.
    pub fn new(len: usize) -> io::Result<Memory> {
        let huge = len >= HUGE_PAGE;
        let slack = if huge { HUGE_PAGE } else { 0 };
        let total = len.checked_add(slack).filter(|&total| isize::try_from(total).is_ok());
        let total = total.ok_or(io::ErrorKind::OutOfMemory)?.max(1);
        let map = MmapRaw::from(MmapOptions::new().len(total).no_reserve_swap().map_anon()?);
        let skip = if huge { map.as_ptr().addr().wrapping_neg() % HUGE_PAGE } else { 0 };
        // Some kernels and sandboxes know none of this advice; the memory works without it.
        let _ = map.advise(Advice::DontFork);
        let _ = map.advise(Advice::NoHugePage);
        if len > HUGE_PAGE {
            let _ = map.advise_range(Advice::HugePage, skip + HUGE_PAGE, len - HUGE_PAGE);
        }
        Ok(Self { map, skip, len })
    }

    /// All of the memory.
    #[inline]
    pub fn region(&self) -> Region<'_> {
        // SAFETY: these bytes are mapped until `self` is dropped, and reached by regions alone.
        unsafe { Region::from_raw(self.start(), self.len) }
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.skip)
    }
}

/// An array of zeroed elements on [`Memory`], meant for atomics. Elements are never dropped.
pub struct ZeroedArray<T: FromZeros + Sync> {
    memory: Memory,
    count: usize,
    elements: PhantomData<T>,
}

impl<T: FromZeros + Sync> ZeroedArray<T> {
    /// Reserves `count` elements.
    ///
    /// # Errors
    /// If the kernel refuses that much address space.
    pub fn new(count: usize) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= BLOCK_SIZE) };
        let len = count.checked_mul(size_of::<T>()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { memory: Memory::new(len)?, count, elements: PhantomData })
    }

    /// Asks the processor to fetch an element, if there is one.
    #[inline]
    pub fn prefetch(&self, index: usize) {
        self.memory.region().prefetch(index.wrapping_mul(size_of::<T>()));
    }
}

impl<T: FromZeros + Sync> Deref for ZeroedArray<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the memory is aligned, holds `count` elements that began as valid zeros, and is
        // never read or written through a region.
        unsafe { slice::from_raw_parts(self.memory.start().cast(), self.count) }
    }
}

impl<T: FromZeros + Sync> fmt::Debug for ZeroedArray<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ZeroedArray").field("count", &self.count).finish_non_exhaustive()
    }
}
