//! The fuzzers' targets, which the engine's fault tests share, and an allocator that makes a huge
//! allocation a crash. libFuzzer's own limit on allocations works only with a sanitizer.

use std::alloc::{GlobalAlloc, Layout, System};

#[path = "../../../engine/tests/faults/forgery/mod.rs"]
pub mod forgery;

/// Twice the simulated disk, and so more than any stored bytes can justify.
const HUGE: usize = 64 << 20;

struct Modest;

#[global_allocator]
static ALLOCATOR: Modest = Modest;

// SAFETY: each call goes to the system's allocator as it is, or fails.
unsafe impl GlobalAlloc for Modest {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > HUGE {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promises are the ones that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the memory is from `System`, with this layout.
        unsafe { System.dealloc(memory, layout) }
    }
}
