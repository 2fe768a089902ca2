//! The DRAM tier: a pool of 16 KiB chunks, each one full frame or 16 mini frames.
//!
//! A chunk is carved when mini frames run out, and is whole again when its last mini frame is freed,
//! so memory follows the workload. Frames are numbered from one: first a full frame for each chunk,
//! then 16 mini frames for each.

mod clock;
mod frame;
mod latch;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;
use tercet_device::sync::{AtomicBool, AtomicUsize, Mutex};
use tercet_device::{LINE_SIZE, Memory, Region, ZeroedArray};

pub(crate) use clock::Clock;
pub(crate) use frame::{Frame, Hold, MINI_LINES};
use frame::{Header, Masks};
pub(crate) use latch::Version;

use crate::ids::FrameNumber;
use crate::{Backoff, PAGE_SIZE};

const MINI_SIZE: usize = MINI_LINES * LINE_SIZE;
const MINIS_PER_CHUNK: u32 = (PAGE_SIZE / MINI_SIZE) as u32;

/// Chunks that are kept back for when the SSD fails.
const SPARE_CHUNKS: u32 = 8;

/// The two sizes of frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Size {
    Full,
    Mini,
}

pub(crate) struct Dram {
    chunks: u32,
    memory: Memory,
    headers: ZeroedArray<Header>,
    masks: ZeroedArray<Masks>,
    carved: ZeroedArray<AtomicBool>,
    free: Mutex<Free>,
    /// Copies of counts in `free`, for those who need no lock.
    free_chunks: AtomicUsize,
    touched_chunks: AtomicUsize,
    /// The full frames that have changes, or a set-aside image.
    dirty: CachePadded<AtomicUsize>,
}

#[derive(Default)]
struct Free {
    /// Chunks from this one on have never been used, and so take no memory.
    untouched: u32,
    /// How many of the last chunks are not to be used.
    spare: u32,
    chunks: Vec<u32>,
    /// The free mini frames of each carved chunk that has some. The lowest chunk is filled first,
    /// which lets the others drain.
    minis: BTreeMap<u32, u16>,
    free_minis: usize,
    carved_chunks: usize,
}

impl Dram {
    /// The most chunks whose frames can be numbered.
    pub(crate) const MAX_CHUNKS: usize = (u32::MAX / (MINIS_PER_CHUNK + 1)) as usize - 1;

    /// The frames that one chunk can become.
    pub(crate) fn frames_per_chunk(with_minis: bool) -> usize {
        if with_minis { 1 + MINIS_PER_CHUNK as usize } else { 1 }
    }

    /// The bytes of DRAM that one chunk takes, with its headers.
    pub(crate) fn bytes_per_chunk(with_minis: bool) -> usize {
        let headers = Self::frames_per_chunk(with_minis) * size_of::<Header>();
        PAGE_SIZE + headers + size_of::<Masks>() + size_of::<AtomicBool>() + size_of::<u32>()
    }

    pub(crate) fn new(chunks: usize, with_minis: bool) -> io::Result<Self> {
        Ok(Self {
            chunks: chunks as u32,
            memory: Memory::new(chunks * PAGE_SIZE)?,
            headers: ZeroedArray::new(chunks * Self::frames_per_chunk(with_minis))?,
            masks: ZeroedArray::new(chunks)?,
            carved: ZeroedArray::new(chunks)?,
            free: Mutex::new(Free { spare: SPARE_CHUNKS, ..Free::default() }),
            free_chunks: AtomicUsize::new(chunks - SPARE_CHUNKS as usize),
            touched_chunks: AtomicUsize::new(0),
            dirty: CachePadded::default(),
        })
    }

    pub(crate) fn chunks(&self) -> usize {
        self.chunks as usize
    }

    pub(crate) fn free_chunks(&self) -> usize {
        self.free_chunks.load(Relaxed)
    }

    #[inline]
    pub(crate) fn dirty_count(&self) -> usize {
        self.dirty.load(Relaxed)
    }

    /// The frame with this number, which may be garbage.
    #[inline]
    pub(crate) fn frame_numbered(&self, number: FrameNumber) -> Option<Frame<'_>> {
        let header = self.headers.get(number.index())?;
        Some(Frame { dram: self, header, number })
    }

    pub(crate) fn frame(&self, number: FrameNumber) -> Frame<'_> {
        Frame { dram: self, header: &self.headers[number.index()], number }
    }

    /// Every frame of one size that may be in use.
    pub(crate) fn frames(&self, size: Size) -> impl Iterator<Item = Frame<'_>> {
        (0..self.touched_chunks.load(Acquire) as u32)
            .filter(move |&chunk| size == Size::Full || self.is_carved(chunk))
            .flat_map(move |chunk| self.numbers_in(chunk, size))
            .map(|number| self.frame(FrameNumber(number)))
    }

    /// Asks the CPU for a frame's header and, if it is a full one, its lines at `offsets`.
    #[inline(always)]
    pub(crate) fn prefetch(&self, number: FrameNumber, offsets: impl IntoIterator<Item = usize>) {
        if let Some(frame) = self.frame_numbered(number) {
            self.headers.prefetch(number.index());
            if !frame.is_mini() {
                let data = frame.data();
                offsets.into_iter().for_each(|offset| data.prefetch(offset));
            }
        }
    }

    /// Like [`prefetch`](Self::prefetch), for lines that are about to be written.
    #[inline(always)]
    pub(crate) fn prefetch_to_write(
        &self,
        number: FrameNumber,
        offsets: impl IntoIterator<Item = usize>,
    ) {
        if let Some(frame) = self.frame_numbered(number).filter(|frame| !frame.is_mini()) {
            tercet_device::prefetch_line_to_write(frame.header);
            let data = frame.data();
            offsets.into_iter().for_each(|offset| data.prefetch_line_to_write(offset));
        }
    }

    /// Takes a free frame, latched exclusively.
    pub(crate) fn take(&self, size: Size) -> Option<Hold<'_>> {
        let number = self.with_free(|free| match size {
            Size::Full => self.take_chunk(free).map(|chunk| self.numbers_in(chunk, size).start),
            Size::Mini => self.take_mini(free),
        })?;
        let hold = self.hold_unused(FrameNumber(number));
        hold.exclude();
        Some(hold)
    }

    /// Adds the spare chunks to the pool, and tells how many there were.
    pub(crate) fn release_spare(&self) -> usize {
        self.with_free(|free| std::mem::take(&mut free.spare)) as usize
    }

    /// The chunks that hold pages.
    pub(crate) fn used_chunks(&self) -> usize {
        let free = self.free.lock();
        free.untouched as usize - free.chunks.len()
    }

    /// Holds a frame that has no page. Others hold such a frame only for as long as it takes them
    /// to notice.
    pub(crate) fn hold_unused(&self, number: FrameNumber) -> Hold<'_> {
        let mut backoff = Backoff::default();
        loop {
            match self.frame(number).try_hold() {
                Some(hold) => return hold,
                None => backoff.wait(),
            }
        }
    }

    /// Frees a frame that the page table does not name.
    pub(crate) fn give_back(&self, hold: Hold<'_>) {
        self.free(&[Self::vacate(hold)]);
    }

    /// Empties and releases a frame that the page table does not name. It must then be [freed](Self::free).
    pub(crate) fn vacate(hold: Hold<'_>) -> FrameNumber {
        hold.clear();
        hold.number()
    }

    pub(crate) fn free(&self, vacant: &[FrameNumber]) {
        self.with_free(|free| {
            for FrameNumber(number) in vacant {
                match number.checked_sub(self.chunks + 1) {
                    None => free.chunks.push(number - 1),
                    Some(mini) => {
                        self.give_back_mini(free, mini / MINIS_PER_CHUNK, mini % MINIS_PER_CHUNK)
                    }
                }
            }
        });
    }

    /// Whether so many mini frames lie free in carved chunks that emptying one is worthwhile.
    fn is_fragmented(&self) -> bool {
        let free = self.free.lock();
        free.free_minis > (2 + free.carved_chunks / 8) * MINIS_PER_CHUNK as usize
    }

    fn with_free<T>(&self, change: impl FnOnce(&mut Free) -> T) -> T {
        let mut free = self.free.lock();
        let outcome = change(&mut free);
        self.free_chunks.store(
            free.chunks.len() + (self.chunks - free.spare - free.untouched) as usize,
            Relaxed,
        );
        self.touched_chunks.store(free.untouched as usize, Release);
        outcome
    }

    fn take_chunk(&self, free: &mut Free) -> Option<u32> {
        free.chunks.pop().or_else(|| {
            let chunk = Some(free.untouched).filter(|&chunk| chunk < self.chunks - free.spare)?;
            free.untouched += 1;
            Some(chunk)
        })
    }

    fn take_mini(&self, free: &mut Free) -> Option<u32> {
        if free.minis.is_empty() {
            let chunk = self.take_chunk(free)?;
            self.carved[chunk as usize].store(true, Release);
            free.minis.insert(chunk, u16::MAX);
            free.free_minis += MINIS_PER_CHUNK as usize;
            free.carved_chunks += 1;
        }
        let mut lowest = free.minis.first_entry()?;
        let number =
            self.numbers_in(*lowest.key(), Size::Mini).start + lowest.get().trailing_zeros();
        *lowest.get_mut() &= lowest.get() - 1;
        if *lowest.get() == 0 {
            lowest.remove();
        }
        free.free_minis -= 1;
        Some(number)
    }

    fn give_back_mini(&self, free: &mut Free, chunk: u32, index: u32) {
        let mask = free.minis.entry(chunk).or_default();
        *mask |= 1 << index;
        free.free_minis += 1;
        if *mask == u16::MAX {
            free.minis.remove(&chunk);
            free.free_minis -= MINIS_PER_CHUNK as usize;
            free.carved_chunks -= 1;
            self.carved[chunk as usize].store(false, Release);
            free.chunks.push(chunk);
        }
    }

    fn is_carved(&self, chunk: u32) -> bool {
        self.carved[chunk as usize].load(Acquire)
    }

    fn numbers_in(&self, chunk: u32, size: Size) -> Range<u32> {
        let (first, count) = match size {
            Size::Full => (1 + chunk, 1),
            Size::Mini => (1 + self.chunks + chunk * MINIS_PER_CHUNK, MINIS_PER_CHUNK),
        };
        first..first + count
    }

    #[inline]
    fn is_mini(&self, number: FrameNumber) -> bool {
        number.0 > self.chunks
    }

    #[inline]
    fn data(&self, number: FrameNumber) -> Region<'_> {
        match number.0.checked_sub(self.chunks + 1) {
            None => self.memory.region().slice(number.index() * PAGE_SIZE, PAGE_SIZE),
            Some(mini) => self.memory.region().slice(mini as usize * MINI_SIZE, MINI_SIZE),
        }
    }

    #[inline]
    fn masks(&self, number: FrameNumber) -> &Masks {
        &self.masks[number.index()]
    }
}
