//! What the crate needs of the processor: the instructions that make stores durable, a prefetch,
//! and a short delay. Only x86-64 has the former; elsewhere `dax` is not offered.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

#[cfg(any(test, not(target_arch = "x86_64")))]
mod portable;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

#[cfg(not(target_arch = "x86_64"))]
pub(crate) use portable::{Instructions, prefetch, prefetch_to_write};
#[cfg(target_arch = "x86_64")]
pub(crate) use x86::{Instructions, prefetch, prefetch_to_write};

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

/// Waits without yielding the processor, accurately even at a few hundred nanoseconds.
pub fn delay(duration: Duration) {
    // About one reading of the clock falls outside the interval that the readings measure.
    static READING: LazyLock<Duration> =
        LazyLock::new(|| (0..32).map(|_| Instant::now().elapsed()).min().unwrap_or_default());

    let wait = duration.saturating_sub(*READING);
    if !wait.is_zero() {
        let start = Instant::now();
        while start.elapsed() < wait {}
    }
}
