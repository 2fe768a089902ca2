//! A frame: the place of one page, or of some of its lines, in DRAM.
//!
//! A *full* frame has room for the page, and masks of its resident and dirty lines. A *mini* frame
//! has room for 16 lines, kept in the order they were loaded. In both, a line is published after its
//! bytes and stays until the frame's version ends, so loading one does not disturb readers.
//!
//! A frame that is not whole leans on its PMem slot for the other lines.

use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use tercet_device::sync::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64};
use tercet_device::{LINE_SIZE, Region};
use zerocopy::FromZeros;

use super::Dram;
use super::latch::{Latch, Version};
use crate::ids::{FrameNumber, PmemSlot};
use crate::lines::{LineSet, SharedLineSet, line_of, lines_of};
use crate::page::Reference;
use crate::{Access, Backoff, Epoch, PageId, References};

/// Lines in a mini page.
pub(crate) const MINI_LINES: usize = 16;

/// The turns of the clock that an unused [`Access::Resident`] page survives.
const RESIDENT_HEAT: u8 = 8;

/// What debug builds fill a new frame with, so that a line that was never loaded stands out.
const POISON: u8 = 0xdb;

/// All that a reader needs of a frame, on one cache line. Headers are never moved or reused for
/// anything else, so a stale reference can always be checked against one.
#[derive(FromZeros)]
#[repr(align(64))]
pub(super) struct Header {
    latch: Latch,
    /// The epoch of the changes that no lower tier has yet; zero if there are none.
    dirty_in: AtomicU64,
    /// The page's number; zero if the frame is free or holds a set-aside image.
    page: AtomicU32,
    /// The PMem slot that holds the page but for its dirty lines, plus one; zero if there is none.
    slot: AtomicU32,
    /// The array that may hold swizzled references; zero if there are none.
    swizzled: AtomicU32,
    /// Whether this is a full frame with every line resident.
    whole: AtomicBool,
    /// The turns of the clock that the frame survives unused.
    heat: AtomicU8,
    /// For a page that was loaded ahead of its use: the accesses that still count as that one use.
    expected: AtomicU8,
    /// Whether a scan loaded the page.
    scanned: AtomicBool,
    /// For a mini frame: which places are dirty, how many are taken, and the line in each.
    mini_dirty: AtomicU16,
    mini_len: AtomicU8,
    mini_lines: [AtomicU64; MINI_LINES / 8],
}

/// The masks of a full frame. They mean something only while it has a PMem slot.
#[derive(FromZeros)]
#[repr(align(64))]
pub(super) struct Masks {
    resident: SharedLineSet,
    dirty: SharedLineSet,
}

const _: () = assert!(size_of::<Header>() == LINE_SIZE && size_of::<Masks>() == LINE_SIZE);

#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    pub(super) dram: &'a Dram,
    pub(super) header: &'a Header,
    pub(super) number: FrameNumber,
}

impl<'a> Frame<'a> {
    /// The frame's name in references and in the page table. Never zero.
    #[inline]
    pub(crate) fn number(self) -> FrameNumber {
        self.number
    }

    #[inline]
    pub(crate) fn is_mini(self) -> bool {
        self.dram.is_mini(self.number)
    }

    #[inline]
    pub(crate) fn is_whole(self) -> bool {
        self.header.whole.load(Acquire)
    }

    #[inline]
    pub(crate) fn data(self) -> Region<'a> {
        self.dram.data(self.number)
    }

    #[inline]
    pub(crate) fn page(self) -> Option<PageId> {
        PageId::new(self.header.page.load(Relaxed))
    }

    #[inline]
    pub(crate) fn slot(self) -> Option<PmemSlot> {
        self.header.slot.load(Relaxed).checked_sub(1).map(PmemSlot)
    }

    #[inline]
    pub(crate) fn dirty_in(self) -> Option<Epoch> {
        Epoch::load(&self.header.dirty_in)
    }

    pub(crate) fn swizzled(self) -> Option<References> {
        Some(self.header.swizzled.load(Relaxed))
            .filter(|&bits| bits != 0)
            .map(References::from_bits)
    }

    /// Whether the frame can serve `access` as it is.
    #[inline]
    pub(crate) fn suits(self, access: Access) -> bool {
        access == Access::Lines || self.is_whole()
    }

    /// Notes a use for the clock. A hot frame is not written to.
    #[inline]
    pub(crate) fn touch(self, access: Access) {
        let heat = match access {
            Access::Scan => 0,
            Access::Lines | Access::Whole => 1,
            Access::Resident => RESIDENT_HEAT,
        };
        if self.heat() < heat {
            match self.header.expected.load(Relaxed) {
                expected @ 1.. if access != Access::Resident => {
                    self.header.expected.store(expected - 1, Relaxed)
                }
                _ => self.set_heat(heat),
            }
        }
    }

    #[inline]
    pub(crate) fn heat(self) -> u8 {
        self.header.heat.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_heat(self, heat: u8) {
        self.header.heat.store(heat, Relaxed);
    }

    pub(crate) fn is_scanned(self) -> bool {
        self.header.scanned.load(Relaxed)
    }

    pub(super) fn set_scanned(self, scanned: bool) {
        self.header.scanned.store(scanned, Relaxed);
    }

    /// The version at which this frame holds page `id`; none if it holds another, or has a writer.
    #[inline(always)]
    pub(crate) fn version_now(self, id: PageId) -> Option<Version> {
        self.header.latch.version().filter(|_| self.page() == Some(id))
    }

    /// The same, after any writer has finished. The writer of another page is not waited for: it
    /// might be this very thread.
    #[inline(always)]
    pub(crate) fn version_for(self, id: PageId) -> Option<Version> {
        self.version_now(id).or_else(|| self.version_after_writer(id))
    }

    #[cold]
    fn version_after_writer(self, id: PageId) -> Option<Version> {
        let mut backoff = Backoff::default();
        loop {
            let version = self.header.latch.version();
            if self.page() != Some(id) {
                return None;
            }
            if version.is_some() {
                return version;
            }
            backoff.wait();
        }
    }

    #[inline]
    pub(crate) fn is_at(self, version: Version) -> bool {
        self.header.latch.is_at(version)
    }

    #[inline]
    pub(crate) fn try_hold_at(self, version: Version) -> Option<Hold<'a>> {
        self.header.latch.try_hold_at(version).then(|| Hold(self))
    }

    pub(crate) fn try_hold(self) -> Option<Hold<'a>> {
        self.try_hold_at(self.header.latch.version()?)
    }

    /// Holds the frame unless `version` ends first. Other holders are waited for, writers never.
    #[inline]
    pub(crate) fn hold_at(self, version: Version) -> Option<Hold<'a>> {
        let mut backoff = Backoff::default();
        loop {
            if let Some(hold) = self.try_hold_at(version) {
                return Some(hold);
            }
            if !self.is_at(version) {
                return None;
            }
            backoff.wait();
        }
    }

    fn masks(self) -> &'a Masks {
        self.dram.masks(self.number)
    }

    /// The lines of a mini frame, in the order of their places.
    fn mini_lines(self) -> impl Iterator<Item = usize> {
        let len = self.header.mini_len.load(Acquire).into();
        self.packed_mini_lines().to_le_bytes().into_iter().take(len).map(usize::from)
    }

    /// A byte for each place of a mini frame. Those past its length mean nothing.
    #[inline]
    fn packed_mini_lines(self) -> u128 {
        let [low, high] =
            self.header.mini_lines.each_ref().map(|word| u128::from(word.load(Relaxed)));
        high << 64 | low
    }

    /// Where among the frame's own lines the page's line `line` is, if it is resident.
    #[inline]
    fn place_of(self, line: usize) -> Option<usize> {
        if self.is_mini() {
            // The lowest byte that is zero after the comparison is the lowest to borrow.
            const ONES: u128 = u128::MAX / 0xff;
            let len = usize::from(self.header.mini_len.load(Acquire));
            let differences = self.packed_mini_lines() ^ (ONES * u128::from(line as u8));
            let zeros = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
            Some(zeros.trailing_zeros() as usize / 8).filter(|&place| place < len)
        } else {
            (self.is_whole() || self.masks().resident.contains(line)).then_some(line)
        }
    }

    /// The bytes of the page's line `line`, if it is resident.
    #[inline]
    pub(crate) fn line(self, line: usize) -> Option<Region<'a>> {
        self.place_of(line).map(|place| line_of(self.data(), place))
    }

    #[inline]
    pub(crate) fn has_bytes(self, offset: usize, len: usize) -> bool {
        lines_of(offset, len).all(|line| self.place_of(line).is_some())
    }

    /// Shows `visit` a resident range of the page, piece by piece. It stops at a line that is not
    /// resident, which only a reader whose version has ended can meet.
    pub(crate) fn pieces(self, offset: usize, len: usize, visit: &mut dyn FnMut(Region<'_>)) {
        if !self.is_mini() {
            return visit(self.data().slice(offset, len));
        }
        for (line, bytes) in lines_of(offset, len).map_while(|line| Some((line, self.line(line)?)))
        {
            let start = offset.saturating_sub(line * LINE_SIZE);
            let end = (offset + len - line * LINE_SIZE).min(LINE_SIZE);
            visit(bytes.slice(start, end - start));
        }
    }

    pub(crate) fn resident_lines(self) -> LineSet {
        match (self.is_whole(), self.is_mini()) {
            (true, _) => LineSet::ALL,
            (_, true) => self.mini_lines().collect(),
            (_, false) => self.masks().resident.load(),
        }
    }

    /// The lines that differ from the frame's PMem slot.
    pub(crate) fn dirty_lines(self) -> LineSet {
        if !self.is_mini() {
            return self.masks().dirty.load();
        }
        let dirty = self.header.mini_dirty.load(Relaxed);
        let places = self.mini_lines().enumerate();
        places.filter(|(place, _)| dirty >> place & 1 == 1).map(|(_, line)| line).collect()
    }

    /// Copies `lines`, none of them resident yet, from `source`; false if a mini frame has no room
    /// for them all. The calling thread must hold the frame.
    pub(crate) fn load<'s>(self, lines: LineSet, source: impl Fn(usize) -> Region<'s>) -> bool {
        if self.is_mini() {
            let len = usize::from(self.header.mini_len.load(Relaxed));
            if len + lines.len() > MINI_LINES {
                return false;
            }
            let mut places = self.packed_mini_lines().to_le_bytes();
            for (place, line) in (len..).zip(lines.iter()) {
                line_of(self.data(), place).copy_from(source(line));
                places[place] = line as u8;
            }
            for (word, places) in self.header.mini_lines.iter().zip(places.as_chunks().0) {
                word.store(u64::from_le_bytes(*places), Relaxed);
            }
            self.header.mini_len.store((len + lines.len()) as u8, Release);
        } else {
            let data = self.data();
            lines.iter().for_each(|line| line_of(data, line).copy_from(source(line)));
            let resident = self.resident_lines().union(lines);
            self.masks().resident.store(resident);
            self.header.whole.store(resident == LineSet::ALL, Release);
        }
        true
    }
}

/// A frame whose latch this thread holds.
pub(crate) struct Hold<'a>(Frame<'a>);

impl<'a> Hold<'a> {
    /// Ends the frame's version, as any change that readers could notice must first do.
    #[inline]
    pub(crate) fn exclude(&self) {
        self.header.latch.exclude();
    }

    /// Makes a fresh frame that of page `id`, with no line resident.
    pub(crate) fn assign(&self, id: PageId, slot: Option<PmemSlot>) {
        self.header.page.store(id.get(), Relaxed);
        self.set_slot(slot);
    }

    pub(crate) fn debug_poison(&self) {
        if cfg!(debug_assertions) {
            self.data().fill(POISON);
        }
    }

    /// Empties the frame.
    pub(super) fn clear(&self) {
        self.exclude();
        self.header.page.store(0, Relaxed);
        self.header.swizzled.store(0, Relaxed);
        self.header.whole.store(false, Relaxed);
        self.header.mini_len.store(0, Relaxed);
        if !self.is_mini() {
            self.masks().resident.store(LineSet::EMPTY);
        }
        self.set_heat(0);
        self.set_scanned(false);
        self.header.expected.store(0, Relaxed);
        self.set_slot(None);
        self.mark_clean();
    }

    /// Declares that all of a full frame's bytes are the page's.
    pub(crate) fn mark_whole(&self) {
        self.header.whole.store(true, Release);
    }

    /// Notes that a prefetch has loaded the page. It will look at it, and then the read that it is for.
    pub(crate) fn expect_use(&self) {
        self.header.expected.store(2, Relaxed);
    }

    pub(crate) fn set_slot(&self, slot: Option<PmemSlot>) {
        self.header.slot.store(slot.map_or(0, |slot| slot.0 + 1), Relaxed);
    }

    #[inline]
    pub(crate) fn set_dirty_in(&self, epoch: Option<Epoch>) {
        match (self.dirty_in(), epoch) {
            _ if self.is_mini() => {}
            (None, Some(_)) => _ = self.dram.dirty.fetch_add(1, Relaxed),
            (Some(_), None) => _ = self.dram.dirty.fetch_sub(1, Relaxed),
            _ => {}
        }
        Epoch::store(&self.header.dirty_in, epoch);
    }

    /// Notes that resident bytes of a full frame are about to change.
    #[inline(always)]
    pub(crate) fn mark_dirty(&self, offset: usize, len: usize) {
        debug_assert!(self.has_bytes(offset, len) && self.dirty_in().is_some());
        if self.slot().is_some() {
            self.mark_lines_dirty(offset, len);
        }
    }

    #[inline(never)]
    fn mark_lines_dirty(&self, offset: usize, len: usize) {
        let dirty = &self.masks().dirty;
        dirty.store(dirty.load().union(LineSet::covering(offset, len)));
    }

    /// Notes that a lower tier has all the frame's changes. A checkpoint passes the frame by from
    /// then on, so the page map must have been told first.
    pub(crate) fn mark_clean(&self) {
        if self.is_mini() {
            self.header.mini_dirty.store(0, Relaxed);
        } else {
            self.masks().dirty.store(LineSet::EMPTY);
        }
        self.set_dirty_in(None);
    }

    /// Overwrites resident bytes.
    #[inline]
    pub(crate) fn write(&self, offset: usize, mut bytes: &[u8]) {
        if !self.is_mini() {
            self.mark_dirty(offset, bytes.len());
            return self.data().write(offset, bytes);
        }
        let places = lines_of(offset, bytes.len()).filter_map(|line| self.place_of(line));
        self.header.mini_dirty.fetch_or(places.fold(0, |mask, place| mask | 1 << place), Relaxed);
        self.pieces(offset, bytes.len(), &mut |piece| {
            let (part, rest) = bytes.split_at(piece.len());
            piece.write(0, part);
            bytes = rest;
        });
        debug_assert!(bytes.is_empty(), "a write reached a line that is not resident");
    }

    /// Zeroes a full frame.
    pub(crate) fn reset(&self) {
        self.data().fill(0);
        self.header.swizzled.store(0, Relaxed);
        self.mark_whole();
        self.mark_dirty(0, self.data().len());
    }

    /// Takes over the lines and the changes of a mini frame of the same page.
    pub(crate) fn inherit(&self, mini: &Hold<'_>) {
        self.load(mini.resident_lines(), |line| mini.line(line).unwrap_or(Region::EMPTY));
        self.masks().dirty.store(mini.dirty_lines());
        self.set_dirty_in(mini.dirty_in());
        self.set_heat(mini.heat());
    }

    /// Swizzles a reference of a whole frame. Readers see the old word or the new, and both name
    /// the same page.
    pub(crate) fn swizzle(&self, references: References, index: usize, reference: Reference) {
        if self.swizzled().is_none_or(|known| known == references) {
            self.header.swizzled.store(references.to_bits(), Relaxed);
            self.data().store(references.offset_of(index), &reference.0);
        }
    }

    /// Turns every reference back into a plain id, as it must be before the page leaves DRAM.
    pub(crate) fn unswizzle(&self) {
        let Some(references) = self.swizzled() else { return };
        for offset in references.bytes().step_by(References::WIDTH) {
            let plain = Reference::to(Reference(self.data().load(offset)).page());
            self.data().store(offset, &plain.0);
        }
        self.header.swizzled.store(0, Relaxed);
    }
}

impl<'a> Deref for Hold<'a> {
    type Target = Frame<'a>;

    #[inline]
    fn deref(&self) -> &Frame<'a> {
        &self.0
    }
}

impl Drop for Hold<'_> {
    #[inline]
    fn drop(&mut self) {
        self.header.latch.release();
    }
}
