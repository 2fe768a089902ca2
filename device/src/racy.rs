//! Memory that another thread may be writing.
//!
//! Optimistic readers copy bytes out while a writer may change them, and validate a version
//! afterwards, as in a sequence lock. Ordering between threads is the business of the caller's latch.
//!
//! # What is relied on
//!
//! Such a copy is a data race, and so undefined in Rust's memory model. The model has no bytewise
//! atomic copy, and forbids racing atomics of different sizes. Making every access one to aligned
//! 8-byte atomics would be sound, but takes 18 to 29% more instructions for a get. So this module
//! relies on the following, which holds for LLVM on all processors that Tercet runs on:
//!
//! 1. A plain load or `memcpy` that races with a store yields some bytes and has no other effect.
//!    LLVM calls those bytes `undef`; the processor gives each its old or its new value.
//! 2. A copy keeps the value that it was given: the compiler does not fetch it again from the
//!    region after it has been checked. A compiler fence follows each read to that end.
//! 3. The fences of the caller's latch order these plain accesses as they would order atomic ones.
//!
//! In return, no reference to the bytes is ever formed, only types for which any bits are valid are
//! handed out, and every offset is checked against the region's length, which no race can change.
//! A torn value is therefore wrong but harmless. Miri and ThreadSanitizer would report the race.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::cmp::Ordering;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64, compiler_fence};

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A range of bytes that any holder may read or write at any time.
///
/// Methods that take an offset panic out of bounds, like slice indexing, unless they say otherwise.
#[derive(Clone, Copy, Debug)]
pub struct Region<'a> {
    /// Valid for reads and writes of `len` initialised bytes during `'a`.
    start: NonNull<u8>,
    len: usize,
    bytes: PhantomData<&'a [UnsafeCell<u8>]>,
}

// SAFETY: a region only ever copies plain bytes in and out. The module's comment says what is relied
// on when such copies race.
unsafe impl Send for Region<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region<'_> {}

impl<'a> Region<'a> {
    /// The region of no bytes.
    pub const EMPTY: Self = Self { start: NonNull::dangling(), len: 0, bytes: PhantomData };

    /// # Safety
    /// `start` must be valid for reads and writes of `len` initialised bytes during `'a`, and no
    /// reference to them may be in use meanwhile.
    #[inline]
    pub(crate) unsafe fn from_raw(start: *mut u8, len: usize) -> Self {
        // SAFETY: a valid pointer is not null.
        Self { start: unsafe { NonNull::new_unchecked(start) }, len, bytes: PhantomData }
    }

    #[inline]
    pub(crate) fn as_ptr(self) -> *mut u8 {
        self.start.as_ptr()
    }

    /// The number of bytes.
    #[inline]
    pub const fn len(self) -> usize {
        self.len
    }

    /// Whether there are no bytes.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.len == 0
    }

    /// The `len` bytes at `offset`, or `None` if they are out of bounds.
    #[inline]
    pub fn get(self, offset: usize, len: usize) -> Option<Region<'a>> {
        // SAFETY: the part lies within this region.
        (len <= self.len && offset <= self.len - len)
            .then(|| unsafe { Self::from_raw(self.as_ptr().add(offset), len) })
    }

    /// The `len` bytes at `offset`.
    #[inline]
    #[track_caller]
    pub fn slice(self, offset: usize, len: usize) -> Region<'a> {
        match self.get(offset, len) {
            Some(part) => part,
            None => out_of_bounds(offset, len, self.len),
        }
    }

    /// Reads a value at any alignment.
    #[inline]
    #[track_caller]
    pub fn load<T: FromBytes>(self, offset: usize) -> T {
        let source = self.slice(offset, size_of::<T>()).as_ptr();
        // SAFETY: in bounds, and any bytes are a valid `T`.
        let value = unsafe { source.cast::<T>().read_unaligned() };
        compiler_fence(Acquire);
        value
    }

    /// Writes a value at any alignment. An aligned value of 4 or 8 bytes takes a single store, so
    /// that a power cut cannot tear it.
    #[inline]
    #[track_caller]
    pub fn store<T: IntoBytes + Immutable>(self, offset: usize, value: &T) {
        let bytes = value.as_bytes();
        let target = self.slice(offset, bytes.len()).as_ptr();
        if let Ok(word) = u64::read_from_bytes(bytes)
            && target.cast::<AtomicU64>().is_aligned()
        {
            // SAFETY: in bounds and aligned; an atomic may be written by others.
            unsafe { AtomicU64::from_ptr(target.cast()) }.store(word, Relaxed);
        } else if let Ok(word) = u32::read_from_bytes(bytes)
            && target.cast::<AtomicU32>().is_aligned()
        {
            // SAFETY: as above.
            unsafe { AtomicU32::from_ptr(target.cast()) }.store(word, Relaxed);
        } else {
            self.write(offset, bytes);
        }
    }

    /// Fills `into` with the bytes at `offset`.
    #[inline]
    #[track_caller]
    pub fn read(self, offset: usize, into: &mut [u8]) {
        let source = self.slice(offset, into.len()).as_ptr();
        // SAFETY: in bounds, and no reference such as `into` points into a region.
        unsafe { ptr::copy_nonoverlapping(source, into.as_mut_ptr(), into.len()) };
        compiler_fence(Acquire);
    }

    /// Appends the whole region to `vec`.
    #[inline]
    pub fn append_to(self, vec: &mut Vec<u8>) {
        vec.reserve(self.len);
        // SAFETY: the room is reserved, and initialised before the length covers it.
        unsafe {
            ptr::copy_nonoverlapping(self.as_ptr(), vec.as_mut_ptr().add(vec.len()), self.len);
            vec.set_len(vec.len() + self.len);
        }
        compiler_fence(Acquire);
    }

    /// Writes `bytes` at `offset`.
    #[inline]
    #[track_caller]
    pub fn write(self, offset: usize, bytes: &[u8]) {
        let target = self.slice(offset, bytes.len()).as_ptr();
        // SAFETY: in bounds, and no reference such as `bytes` points into a region.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len()) };
    }

    /// Copies `source`, which may overlap this region. Panics unless the lengths are equal.
    #[inline]
    #[track_caller]
    pub fn copy_from(self, source: Region<'_>) {
        assert!(self.len == source.len, "the regions differ in length");
        // SAFETY: both are valid for `len` bytes.
        unsafe { ptr::copy(source.as_ptr(), self.as_ptr(), self.len) };
        compiler_fence(Acquire);
    }

    /// Sets every byte.
    #[inline]
    pub fn fill(self, byte: u8) {
        // SAFETY: valid for `len` bytes.
        unsafe { self.as_ptr().write_bytes(byte, self.len) };
    }

    /// Compares with `other` as slices compare.
    #[inline(always)]
    pub fn compare(self, other: &[u8]) -> Ordering {
        let common = self.len.min(other.len());
        let (ours, theirs) = (self.slice(0, common), &other[..common]);
        let order = match common {
            8.. => ours.compare_words(theirs, u64::from_be_bytes),
            4.. => ours.compare_words(theirs, u32::from_be_bytes),
            _ => ours.compare_words(theirs, u8::from_be_bytes),
        };
        order.then(self.len.cmp(&other.len()))
    }

    /// Compares equal lengths in words of `N` bytes, of which the last may overlap its neighbour.
    #[inline(always)]
    fn compare_words<const N: usize, W: Ord>(
        self,
        other: &[u8],
        word: impl Fn([u8; N]) -> W,
    ) -> Ordering {
        for (index, theirs) in other.as_chunks::<N>().0.iter().enumerate() {
            let (ours, theirs) = (word(self.load(index * N)), word(*theirs));
            if ours != theirs {
                return ours.cmp(&theirs);
            }
        }
        match other.last_chunk::<N>() {
            Some(last) => word(self.load(other.len() - N)).cmp(&word(*last)),
            None => Ordering::Equal,
        }
    }

    /// Hints that the line at `offset` is about to be read. Does nothing out of bounds.
    #[inline]
    pub fn prefetch(self, offset: usize) {
        if let Some(byte) = self.get(offset, 1) {
            crate::prefetch::prefetch(byte.as_ptr());
        }
    }

    /// Hints that the line at `offset` is about to be written. Does nothing out of bounds.
    #[inline]
    pub fn prefetch_line_to_write(self, offset: usize) {
        if let Some(byte) = self.get(offset, 1) {
            crate::prefetch::prefetch_to_write(byte.as_ptr());
        }
    }
}

impl<'a> From<&'a mut [u8]> for Region<'a> {
    #[inline]
    fn from(bytes: &'a mut [u8]) -> Self {
        // SAFETY: the region takes over the exclusive borrow.
        unsafe { Self::from_raw(bytes.as_mut_ptr(), bytes.len()) }
    }
}

#[cold]
#[inline(never)]
#[track_caller]
fn out_of_bounds(offset: usize, len: usize, size: usize) -> ! {
    panic!("{len} bytes at offset {offset} are out of bounds for a region of {size}")
}
