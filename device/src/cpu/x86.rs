//! Cache-line flushes, non-temporal stores and the store fence of x86-64.
//!
//! An [`Instructions`] only ever names instructions that this processor has.

#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::{
    __cpuid_count, _mm_loadu_si128, _mm_stream_si128, _mm256_loadu_si256, _mm256_stream_si256,
    _mm512_loadu_si512, _mm512_stream_si512,
};
use std::sync::atomic::{Ordering, compiler_fence};

use crate::{LINE_SIZE, Region};

#[derive(Clone, Copy, Debug)]
enum Flush {
    /// The caches are written back on power loss (eADR).
    Needless,
    Clwb,
    Clflushopt,
    Clflush,
}

#[derive(Clone, Copy, Debug)]
enum Stream {
    Avx512,
    Avx,
    Sse2,
}

/// A way to flush and a way to stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Instructions {
    flush: Flush,
    stream: Stream,
}

impl Instructions {
    /// Whether a flush and a fence reach persistent memory.
    pub(crate) const DURABLE: bool = true;

    /// The best that this processor has.
    pub(crate) fn detect(caches_persist: bool) -> Self {
        Self::available(caches_persist)[0]
    }

    /// Every combination that this processor has, best first. There is always one.
    pub(super) fn available(caches_persist: bool) -> Vec<Self> {
        #[allow(unused_unsafe, reason = "the intrinsic is safe only in newer compilers")]
        // SAFETY: every x86-64 processor has `cpuid`.
        let leaf = |number| unsafe { __cpuid_count(number, 0) };
        let features = if leaf(0).eax >= 7 { leaf(7).ebx } else { 0 };
        let flushes = [
            caches_persist.then_some(Flush::Needless),
            (features & (1 << 24) != 0).then_some(Flush::Clwb),
            (features & (1 << 23) != 0).then_some(Flush::Clflushopt),
            Some(Flush::Clflush),
        ];
        let streams = [
            is_x86_feature_detected!("avx512f").then_some(Stream::Avx512),
            is_x86_feature_detected!("avx").then_some(Stream::Avx),
            Some(Stream::Sse2),
        ];
        let pairs = |flush| streams.into_iter().flatten().map(move |stream| Self { flush, stream });
        flushes.into_iter().flatten().flat_map(pairs).collect()
    }

    /// Starts writing back every line that `bytes` touches.
    #[inline]
    pub(crate) fn flush(self, bytes: Region<'_>) {
        macro_rules! each_line {
            ($instruction:literal) => {
                for line in lines(bytes) {
                    // SAFETY: the processor has the instruction, the line is mapped because a byte
                    // of it is, and its contents do not change.
                    unsafe { asm!($instruction, in(reg) line, options(nostack, preserves_flags)) };
                }
            };
        }
        match self.flush {
            Flush::Needless => {}
            Flush::Clwb => each_line!("clwb [{}]"),
            Flush::Clflushopt => each_line!("clflushopt [{}]"),
            Flush::Clflush => each_line!("clflush [{}]"),
        }
    }

    /// Copies `source` past the caches to `target`, which must be whole aligned lines.
    #[inline]
    pub(crate) fn stream(self, target: Region<'_>, source: Region<'_>) {
        let (to, from, len) = (target.as_ptr(), source.as_ptr(), target.len());
        assert!(len == source.len() && (to.addr() | len).is_multiple_of(LINE_SIZE));
        // SAFETY: the processor has the instructions, and the assertion covers the rest.
        unsafe {
            match self.stream {
                Stream::Avx512 => stream_avx512(to, from, len),
                Stream::Avx => stream_avx(to, from, len),
                Stream::Sse2 => stream_sse2(to, from, len),
            }
        }
        compiler_fence(Ordering::SeqCst);
    }

    /// Orders this thread's flushes and streams before its later stores.
    #[inline]
    pub(crate) fn fence(self) {
        // SAFETY: every x86-64 processor has `sfence`, and it changes no memory.
        unsafe { asm!("sfence", options(nostack, preserves_flags)) };
    }
}

/// The start of every line that `bytes` touches.
#[inline]
pub(super) fn lines(bytes: Region<'_>) -> impl Iterator<Item = *mut u8> {
    let start = bytes.as_ptr();
    let first = start.addr() / LINE_SIZE;
    let end = if bytes.is_empty() { 0 } else { (start.addr() + bytes.len()).div_ceil(LINE_SIZE) };
    (first..end).map(move |line| start.with_addr(line * LINE_SIZE))
}

macro_rules! stream_with {
    ($name:ident, $feature:literal, $width:literal, $load:ident, $store:ident) => {
        /// # Safety
        /// The processor has the feature, both pointers are valid for `len` bytes, and `to` and
        /// `len` are multiples of the line size.
        #[target_feature(enable = $feature)]
        unsafe fn $name(to: *mut u8, from: *const u8, len: usize) {
            for at in (0..len).step_by($width) {
                // SAFETY: the width divides the line size, so the caller's promise covers this.
                unsafe { $store(to.add(at).cast(), $load(from.add(at).cast())) };
            }
        }
    };
}
stream_with!(stream_avx512, "avx512f", 64, _mm512_loadu_si512, _mm512_stream_si512);
stream_with!(stream_avx, "avx", 32, _mm256_loadu_si256, _mm256_stream_si256);
stream_with!(stream_sse2, "sse2", 16, _mm_loadu_si128, _mm_stream_si128);
