//! What the blocks of the page map hold.
//!
//! Page ids and slots are numbers from one space of 2^32, cut into groups of 32,768. Each group has
//! three bitmaps (its page ids, SSD slots and PMem slots in use), then 128 blocks of entries.

use std::ops::RangeInclusive;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::shadow::{BLOCK_SIZE, Block};
use super::{Home, Slot};
use crate::PageId;
use crate::ids::{PmemSlot, SsdSlot};
use crate::lines::Checksum;

/// Numbers in a group: the bits in a block.
pub(super) const GROUP: u32 = BLOCK_SIZE as u32 * 8;
const ENTRIES_PER_BLOCK: u32 = (BLOCK_SIZE / size_of::<Entry>()) as u32;
const BITMAPS: u64 = 3;
const BLOCKS_PER_GROUP: u64 = BITMAPS + (GROUP / ENTRIES_PER_BLOCK) as u64;

/// Where a page's entry is: the block, and the index in it.
pub(super) fn entry_of(id: PageId) -> (u64, usize) {
    let (group, within) = (id.get() / GROUP, id.get() % GROUP);
    let block =
        u64::from(group) * BLOCKS_PER_GROUP + BITMAPS + u64::from(within / ENTRIES_PER_BLOCK);
    (block, (within % ENTRIES_PER_BLOCK) as usize)
}

/// What a block holds: a bitmap from some number on, or the entries of some ids.
pub(super) enum Contents {
    Bitmap(Bitmap, u32),
    Entries(RangeInclusive<u32>),
}

/// What block `index` holds; none if it is past the last group.
pub(super) fn contents_of(index: u64) -> Option<Contents> {
    let first = u32::try_from(index / BLOCKS_PER_GROUP).ok()?.checked_mul(GROUP)?;
    let within = index % BLOCKS_PER_GROUP;
    Some(match Bitmap::ALL.get(within as usize) {
        Some(&bitmap) => Contents::Bitmap(bitmap, first),
        None => {
            let first = first + (within - BITMAPS) as u32 * ENTRIES_PER_BLOCK;
            Contents::Entries(first..=first + (ENTRIES_PER_BLOCK - 1))
        }
    })
}

/// One of the three kinds of number whose use is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Bitmap {
    PageIds = 0,
    SsdSlots = 1,
    PmemSlots = 2,
}

impl Bitmap {
    pub(super) const ALL: [Self; BITMAPS as usize] =
        [Self::PageIds, Self::SsdSlots, Self::PmemSlots];

    pub(super) fn block(self, group: u32) -> u64 {
        u64::from(group) * BLOCKS_PER_GROUP + self as u64
    }
}

pub(super) fn bit(block: &Block, number: u32) -> bool {
    block[(number % GROUP / 64) as usize] >> (number % 64) & 1 == 1
}

pub(super) fn set_bit(block: &mut Block, number: u32, value: bool) {
    let word = &mut block[(number % GROUP / 64) as usize];
    *word = *word & !(1 << (number % 64)) | u64::from(value) << (number % 64);
}

/// A page's home, as it is stored.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Entry {
    /// Zero if the page does not exist.
    tier: u32,
    slot: u32,
    checksum: Checksum,
}

const _: () = assert!(size_of::<Entry>() == 16);
const _: () = assert!(GROUP == 32_768 && BLOCKS_PER_GROUP == 131);
const SSD: u32 = 1;
const PMEM: u32 = 2;

impl Entry {
    pub(crate) fn new(home: Option<Home>) -> Self {
        home.map_or_else(Self::default, |Home { slot, checksum }| match slot {
            Slot::Ssd(slot) => Self { tier: SSD, slot: slot.0, checksum },
            Slot::Pmem(slot) => Self { tier: PMEM, slot: slot.0, checksum },
        })
    }

    pub(crate) fn home(self) -> Option<Home> {
        let slot = match self.tier {
            SSD => Slot::Ssd(SsdSlot(self.slot)),
            PMEM => Slot::Pmem(PmemSlot(self.slot)),
            _ => return None,
        };
        Some(Home { slot, checksum: self.checksum })
    }
}

pub(super) fn home(block: &Block, index: usize) -> Option<Home> {
    let entry: Entry = zerocopy::transmute!([block[2 * index], block[2 * index + 1]]);
    entry.home()
}

/// The ids among `ids` that have a home in their `block`.
pub(super) fn homes(block: &Block, ids: RangeInclusive<u32>) -> impl Iterator<Item = (u32, Home)> {
    ids.zip(0..).filter_map(|(id, index)| Some((id, home(block, index)?)))
}

pub(super) fn set_home(block: &mut Block, index: usize, home: Option<Home>) {
    block[2 * index..][..2].as_mut_bytes().copy_from_slice(Entry::new(home).as_bytes());
}
