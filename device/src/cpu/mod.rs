//! What the crate needs of the processor: the instructions that make stores durable, and a
//! short delay. Only x86-64 has the former; elsewhere `dax` is not offered.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

#[cfg(any(test, not(target_arch = "x86_64")))]
mod portable;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

#[cfg(not(target_arch = "x86_64"))]
pub(crate) use portable::Instructions;
#[cfg(target_arch = "x86_64")]
pub(crate) use x86::Instructions;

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
