//! Asking the processor for cache lines ahead of their use. Only x86-64 is asked.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use std::arch::{
    asm,
    x86_64::{_MM_HINT_T0, _mm_prefetch},
};

/// Asks the processor for the line of `value`, to read it.
#[inline]
pub fn prefetch_line<T>(value: &T) {
    prefetch(std::ptr::from_ref(value).cast());
}

/// Asks the processor for the lines of `value`, to write to them. Where another core has a line, that
/// saves fetching it once to read and again to own.
#[inline]
pub fn prefetch_line_to_write<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    (0..size_of::<T>())
        .step_by(crate::LINE_SIZE)
        .for_each(|offset| prefetch_to_write(start.wrapping_add(offset)));
}

#[cfg(target_arch = "x86_64")]
#[inline]
pub(crate) fn prefetch(byte: *const u8) {
    // SAFETY: every x86-64 processor has the instruction, and it never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(byte.cast()) };
}

#[cfg(target_arch = "x86_64")]
#[inline]
pub(crate) fn prefetch_to_write(byte: *const u8) {
    // SAFETY: it never faults, and processors that lack the instruction take it for no operation.
    unsafe { asm!("prefetchw [{}]", in(reg) byte, options(nostack, preserves_flags, readonly)) };
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
pub(crate) fn prefetch(_byte: *const u8) {}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
pub(crate) fn prefetch_to_write(_byte: *const u8) {}
