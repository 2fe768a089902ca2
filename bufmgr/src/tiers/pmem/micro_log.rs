//! The µlog: the old lines of slots that are changed in place while a checkpoint relies on them.
//!
//! An entry belongs to the epoch of the change, and matters until that epoch's checkpoint is
//! current. At most two epochs are in that state, so each has half of the area, by its parity. The
//! epoch seeds the checksums, which empties a half without writing to it.

use std::ops::Range;

use tercet_device::sync::Mutex;
use tercet_device::{LINE_SIZE, Mapping, Region, log};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::ids::PmemSlot;
use crate::lines::{LineSet, line_of};
use crate::{Epoch, PMEM_BLOCK_SIZE};

/// The start of an entry's payload; the old lines follow. The slot is the record's stamp.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    lines: LineSet,
}

const _: () = assert!(size_of::<Entry>() == 32);

pub(super) struct MicroLog {
    area: Range<usize>,
    halves: [Mutex<Half>; 2],
}

#[derive(Default)]
struct Half {
    epoch: Option<Epoch>,
    used: usize,
    payload: Vec<u8>,
}

impl MicroLog {
    pub(super) fn new(area: Range<usize>) -> Self {
        Self { area, halves: Default::default() }
    }

    /// Makes `lines` of `old`, the contents of `slot`, durable with one barrier. Gives the PMem
    /// blocks that this wrote, or none if the epoch's half is full.
    pub(super) fn append(
        &self,
        mapping: &Mapping,
        epoch: Epoch,
        slot: PmemSlot,
        old: Region<'_>,
        lines: LineSet,
    ) -> Option<u64> {
        // Held across the barrier, so that an entry is never durable behind a gap.
        let half = &mut *self.halves[(epoch.0 % 2) as usize].lock();
        if half.epoch.replace(epoch) != Some(epoch) {
            half.used = 0;
        }
        let size = padded(size_of::<Entry>() + lines.len() * LINE_SIZE);
        let (offset, space) = self.space(mapping, epoch, half.used);
        let space = space.get(0, size)?;

        half.payload.clear();
        half.payload.extend_from_slice(Entry { lines }.as_bytes());
        lines.iter().for_each(|line| line_of(old, line).append_to(&mut half.payload));
        log::stage(space, seed(epoch, offset), &half.payload).seal(slot.0.into());
        mapping.flush(offset, size);
        mapping.fence();
        half.used += size;
        Some(((offset + size).div_ceil(PMEM_BLOCK_SIZE) - offset.div_ceil(PMEM_BLOCK_SIZE)) as u64)
    }

    /// Shows `restore` each line that was overwritten after checkpoint `current`, newest first.
    pub(super) fn roll_back(
        &self,
        mapping: &Mapping,
        current: Epoch,
        mut restore: impl FnMut(PmemSlot, usize, &[u8]),
    ) {
        let mut payload = Vec::new();
        for epoch in [current.next().next(), current.next()] {
            let read = |used, payload: &mut Vec<u8>| {
                let (offset, space) = self.space(mapping, epoch, used);
                log::read(space, seed(epoch, offset), payload)
            };
            let (mut starts, mut used) = (Vec::new(), 0);
            while let Some(header) = read(used, &mut payload) {
                starts.push(used);
                used += padded(header.len);
            }
            for start in starts.into_iter().rev() {
                if let Some(header) = read(start, &mut payload)
                    && let Ok((entry, old)) = Entry::read_from_prefix(&payload)
                {
                    for (line, bytes) in entry.lines.iter().zip(old.chunks_exact(LINE_SIZE)) {
                        restore(PmemSlot(header.stamp as u32), line, bytes);
                    }
                }
            }
        }
    }

    /// The offset and the bytes of what is left of an epoch's half after `used` bytes.
    fn space<'a>(&self, mapping: &'a Mapping, epoch: Epoch, used: usize) -> (usize, Region<'a>) {
        let half = self.area.len() / 2;
        let offset = self.area.start + (epoch.0 % 2) as usize * half + used;
        (offset, mapping.region().slice(offset, half - used))
    }
}

/// The bytes that an entry takes. No two share a line, which PMem would have to write twice.
fn padded(payload_len: usize) -> usize {
    (log::HEADER_SIZE + payload_len).next_multiple_of(LINE_SIZE)
}

fn seed(epoch: Epoch, offset: usize) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(offset.as_bytes(), epoch.0)
}
