//! Waiting for another thread without a lock to sleep on.

use std::time::Duration;

/// Waits for another thread: by spinning at first, then by yielding, and at last, since the other
/// thread is then in I/O or off the CPU, by sleeping.
#[derive(Debug, Default)]
pub struct Backoff(u32);

impl Backoff {
    const SPINS: u32 = 7;
    const YIELDS: u32 = Self::SPINS + 16;
    const NAP: Duration = Duration::from_micros(20);

    /// Waits a little longer than the last time.
    #[cold]
    pub fn wait(&mut self) {
        if tercet_device::sync::yield_to_scheduler() {
            return;
        }
        if self.0 < Self::SPINS {
            (0..1 << self.0).for_each(|_| std::hint::spin_loop());
        } else if self.0 < Self::YIELDS {
            std::thread::yield_now();
        } else {
            std::thread::sleep(Self::NAP);
        }
        self.0 = self.0.saturating_add(1);
    }
}
