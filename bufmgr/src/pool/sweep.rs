//! Locking many pages in batches, without a deadlock with the threads that hold some of them.

use crate::{Backoff, Result};

/// Locks each of `items` that is `pending`, and has them written in batches.
pub(crate) fn sweep<P: Copy, T>(
    batch_size: usize,
    items: impl Iterator<Item = P>,
    pending: impl Fn(P) -> bool,
    try_take: impl Fn(P) -> Option<T>,
    write: impl Fn(Vec<T>) -> Result<()>,
) -> Result<()> {
    let mut batch = Vec::new();
    for item in items {
        let mut backoff = Backoff::default();
        while pending(item) {
            if let Some(taken) = try_take(item) {
                batch.extend(pending(item).then_some(taken));
                break;
            }
            // Whoever has it may be waiting for one of the batch.
            write(std::mem::take(&mut batch))?;
            backoff.wait();
        }
        if batch.len() >= batch_size {
            write(std::mem::take(&mut batch))?;
        }
    }
    write(batch)
}
