//! Free page ids and free SSD slots, learnt from the checkpoint's bitmaps a group at a time.

use std::sync::Arc;

use roaring::RoaringBitmap;
use zerocopy::IntoBytes;

use super::layout::GROUP;
use super::shadow::Block;
use crate::{Error, Result};

/// Numbers that are neither in use nor named by the current checkpoint. Zero is never free.
#[derive(Default)]
pub(super) struct FreeNumbers {
    known: RoaringBitmap,
    /// Groups from this one on have not been looked at. Nothing has been taken from them, so the
    /// current checkpoint's bitmap is the truth about them.
    unread: u32,
}

impl FreeNumbers {
    /// Takes the lowest free number, which keeps the files compact.
    pub(super) fn take(&mut self, read_group: impl Fn(u32) -> Result<Arc<Block>>) -> Result<u32> {
        loop {
            if let Some(number) = self.known.min() {
                self.known.remove(number);
                return Ok(number);
            }
            self.read_next_group(&read_group)?;
        }
    }

    /// The highest number up to `end` that is not free.
    pub(super) fn last_taken(
        &mut self,
        end: u32,
        read_group: impl Fn(u32) -> Result<Arc<Block>>,
    ) -> Result<u32> {
        while self.unread <= end / GROUP {
            self.read_next_group(&read_group)?;
        }
        Ok((1..=end).rev().find(|&number| !self.known.contains(number)).unwrap_or(0))
    }

    fn read_next_group(&mut self, read_group: impl Fn(u32) -> Result<Arc<Block>>) -> Result<()> {
        let Some(first) = self.unread.checked_mul(GROUP) else {
            return Err(Error::Exhausted(
                "the database has reached its limit of 2^32 pages (64 TiB)",
            ));
        };
        let used = read_group(self.unread)?;
        self.known |= RoaringBitmap::from_lsb0_bytes(first, used.map(|word| !word).as_bytes());
        self.known.remove(0);
        self.unread += 1;
        Ok(())
    }

    /// Frees a number that the current checkpoint does not name.
    pub(super) fn give_back(&mut self, number: u32) {
        if number != 0 && number / GROUP < self.unread {
            self.known.insert(number);
        }
    }
}
