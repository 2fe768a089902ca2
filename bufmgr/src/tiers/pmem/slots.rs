//! What each PMem slot is being used for, and which are free. None of this is stored.
//!
//! A slot's state changes only while the page in it is locked.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use tercet_device::ZeroedArray;
use tercet_device::sync::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Mutex};
use zerocopy::FromZeros;

use crate::ids::PmemSlot;
use crate::lines::Checksum;
use crate::{Epoch, PageId};

/// What a slot's contents are to the page map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Free,
    /// Equal to the page's home on SSD.
    Copy,
    /// The page's home since this epoch. Every checkpoint from that one on relies on it.
    Home(Epoch),
    /// In a volatile file: changes of this epoch that have yet to reach SSD.
    Dirty(Epoch),
    /// A former home that a checkpoint still names.
    Retired,
}

impl Role {
    const TAG_BITS: u32 = 3;

    fn to_bits(self) -> u64 {
        match self {
            Self::Free => 0,
            Self::Copy => 1,
            Self::Retired => 2,
            Self::Home(epoch) => epoch.0 << Self::TAG_BITS | 3,
            Self::Dirty(epoch) => epoch.0 << Self::TAG_BITS | 4,
        }
    }

    fn from_bits(bits: u64) -> Self {
        let epoch = Epoch(bits >> Self::TAG_BITS);
        match bits & ((1 << Self::TAG_BITS) - 1) {
            1 => Self::Copy,
            2 => Self::Retired,
            3 => Self::Home(epoch),
            4 => Self::Dirty(epoch),
            _ => Self::Free,
        }
    }
}

#[derive(FromZeros)]
struct State {
    role: AtomicU64,
    checksum: AtomicU64,
    /// Whether `checksum` is known to be that of the contents, and the contents the page's newest.
    verified: AtomicBool,
    /// Whether the contents are a copy from before the start.
    inherited: AtomicBool,
    /// For the clock.
    referenced: AtomicBool,
}

pub(crate) struct Slots {
    states: ZeroedArray<State>,
    /// Pages that were lately refused a slot, each in the cell that its id hashes to.
    admission_set: ZeroedArray<AtomicU32>,
    free: Mutex<Vec<PmemSlot>>,
    free_count: AtomicUsize,
    retired: AtomicUsize,
    dirty: AtomicUsize,
}

impl Slots {
    pub(crate) const BYTES_PER_SLOT: usize =
        size_of::<State>() + size_of::<AtomicU32>() + size_of::<PmemSlot>();

    /// Slots without a role, none of them on the free list yet.
    pub(super) fn new(count: usize) -> std::io::Result<Self> {
        Ok(Self {
            states: ZeroedArray::new(count)?,
            admission_set: ZeroedArray::new(count)?,
            free: Mutex::new(Vec::with_capacity(count)),
            free_count: AtomicUsize::new(0),
            retired: AtomicUsize::new(0),
            dirty: AtomicUsize::new(0),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.states.len()
    }

    pub(crate) fn all(&self) -> impl DoubleEndedIterator<Item = PmemSlot> + use<> {
        (0..self.len() as u32).map(PmemSlot)
    }

    #[inline]
    pub(crate) fn free_count(&self) -> usize {
        self.free_count.load(Relaxed)
    }

    #[inline]
    pub(crate) fn retired_count(&self) -> usize {
        self.retired.load(Relaxed)
    }

    #[inline]
    pub(crate) fn dirty_count(&self) -> usize {
        self.dirty.load(Relaxed)
    }

    pub(crate) fn role(&self, slot: PmemSlot) -> Role {
        Role::from_bits(self.state(slot).role.load(Acquire))
    }

    pub(crate) fn set_role(&self, slot: PmemSlot, role: Role) {
        let counter = |role| match role {
            Role::Retired => Some(&self.retired),
            Role::Dirty(_) => Some(&self.dirty),
            _ => None,
        };
        counter(role).map(|count| count.fetch_add(1, Relaxed));
        let old = Role::from_bits(self.state(slot).role.swap(role.to_bits(), AcqRel));
        counter(old).map(|count| count.fetch_sub(1, Relaxed));
    }

    pub(crate) fn is_verified(&self, slot: PmemSlot) -> bool {
        self.state(slot).verified.load(Acquire)
    }

    /// The checksum of a verified slot.
    pub(crate) fn checksum(&self, slot: PmemSlot) -> Checksum {
        debug_assert!(self.is_verified(slot));
        Checksum(self.state(slot).checksum.load(Relaxed))
    }

    pub(crate) fn set_verified(&self, slot: PmemSlot, checksum: Checksum) {
        self.state(slot).checksum.store(checksum.0, Relaxed);
        self.state(slot).verified.store(true, Release);
    }

    /// Gives what it was before.
    pub(super) fn set_inherited(&self, slot: PmemSlot, inherited: bool) -> bool {
        self.state(slot).inherited.swap(inherited, Relaxed)
    }

    pub(crate) fn touch(&self, slot: PmemSlot) {
        self.state(slot).referenced.store(true, Relaxed);
    }

    /// Takes the slot's second chance, and tells whether it had none.
    pub(crate) fn cool(&self, slot: PmemSlot) -> bool {
        !self.state(slot).referenced.swap(false, Relaxed)
    }

    /// Whether the page was lately refused a slot. If not, it is refused now, and remembered.
    pub(crate) fn admit(&self, id: PageId) -> bool {
        let hash = u64::from(id.get().wrapping_mul(0x9e37_79b9));
        let cell = &self.admission_set[((hash * self.len() as u64) >> 32) as usize];
        let known = cell.load(Relaxed) == id.get();
        cell.store(if known { 0 } else { id.get() }, Relaxed);
        known
    }

    pub(crate) fn take(&self) -> Option<PmemSlot> {
        let mut free = self.free.lock();
        let slot = free.pop();
        self.free_count.store(free.len(), Relaxed);
        slot
    }

    pub(super) fn give_back(&self, slot: PmemSlot) {
        self.set_role(slot, Role::Free);
        self.state(slot).verified.store(false, Relaxed);
        self.set_inherited(slot, false);
        self.state(slot).referenced.store(false, Relaxed);
        let mut free = self.free.lock();
        free.push(slot);
        self.free_count.store(free.len(), Relaxed);
    }

    fn state(&self, slot: PmemSlot) -> &State {
        &self.states[slot.0 as usize]
    }
}
