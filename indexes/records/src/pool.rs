//! Working buffers that all tables of a process share.
//!
//! They lie outside the DRAM budget, so their number is limited, whatever the number of threads.

use tercet_device::sync::{Condvar, Mutex};

/// A limited number of buffers, each made when it is first needed and then kept.
pub struct Pool<T> {
    /// The buffers that are not lent, and how many more may be made.
    idle: Mutex<(Vec<T>, usize)>,
    returned: Condvar,
}

impl<T: Default> Pool<T> {
    /// A pool of at most so many `buffers`.
    pub const fn new(buffers: usize) -> Self {
        Self { idle: Mutex::new((Vec::new(), buffers)), returned: Condvar::new() }
    }

    /// Runs `work` with a buffer as its last borrower left it, waiting for one if need be.
    pub fn lend<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let mut idle = self.idle.lock();
        self.returned.wait_while(&mut idle, |(buffers, unmade)| buffers.is_empty() && *unmade == 0);
        let reused = idle.0.pop();
        idle.1 -= usize::from(reused.is_none());
        drop(idle);

        let mut loan = Loan { pool: self, buffer: reused };
        work(loan.buffer.get_or_insert_default())
    }
}

/// Returns its buffer even if the borrower panics.
struct Loan<'a, T> {
    pool: &'a Pool<T>,
    buffer: Option<T>,
}

impl<T> Drop for Loan<'_, T> {
    fn drop(&mut self) {
        self.pool.idle.lock().0.extend(self.buffer.take());
        self.pool.returned.notify_one();
    }
}
