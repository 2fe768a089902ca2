//! The bytes of one simulated file: those that are visible, and those that are durable.
//!
//! Both are sparse maps of blocks, which copies of the file system share until they write. A
//! visible block is in the window if that reaches it, else in `written`, else in `durable`, else
//! zero. Visible bytes past the length are zero.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::{io, iter};

use super::luck::Luck;
use crate::{BLOCK_SIZE, LINE_SIZE, MapKind, Memory, Region};

pub(super) const SECTOR_SIZE: usize = 512;
const WORD_SIZE: usize = 8;
/// The address space that a window reserves at least, so that later, longer mappings can share it.
const MIN_WINDOW: usize = 4 << 30;
const ZEROS: &Block = &[0; BLOCK_SIZE];
const WHOLE_FILE: Range<usize> = 0..usize::MAX;

type Block = [u8; BLOCK_SIZE];
type Blocks = BTreeMap<usize, Arc<Block>>;

/// The memory that all mappings of a file share.
struct Window {
    memory: Arc<Memory>,
    /// How many blocks, from the start of the file, live here.
    blocks: usize,
    mappings: usize,
}

/// A line as it was when a thread flushed it.
struct Flushed {
    order: u64,
    bytes: [u8; LINE_SIZE],
}

#[derive(Default)]
pub(super) struct Contents {
    len: usize,
    /// The other lengths that a crash may leave, oldest first.
    earlier_lens: Vec<usize>,
    durable: Blocks,
    written: Blocks,
    window: Option<Window>,
    /// The kind of the last mapping that may have left unsynced stores. It says how they tear.
    mapped_as: Option<MapKind>,
    /// Lines that wait for their thread's fence, by offset.
    flushed: HashMap<ThreadId, BTreeMap<usize, Flushed>>,
    flushes: u64,
}

impl Contents {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn set_len(&mut self, len: usize) {
        if len < self.len {
            let tail = len.next_multiple_of(BLOCK_SIZE) - len;
            self.update(len, tail, |_, part| part.fill(0));
            let cut = len.div_ceil(BLOCK_SIZE)..usize::MAX;
            self.discard(cut.clone());
            let zeros = Arc::new(*ZEROS);
            for index in self.durable.range(cut).map(|(&index, _)| index).collect::<Vec<_>>() {
                self.set_visible(index, &zeros);
            }
        }
        if len != self.len {
            self.earlier_lens.push(self.len);
            self.len = len;
        }
    }

    pub(super) fn read(&self, offset: usize, into: Region<'_>) {
        for (index, within, done) in pieces(offset, into.len()) {
            match self.in_window(index) {
                Some(block) => {
                    into.slice(done, within.len())
                        .copy_from(block.slice(within.start, within.len()));
                }
                None => into.write(done, &self.outside_window(index)[within]),
            }
        }
    }

    /// Writes within the present length.
    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.update(offset, bytes.len(), |done, part| part.write(0, &bytes[done..][..part.len()]));
    }

    /// Makes the contents and the length durable.
    pub(super) fn sync(&mut self) {
        for (index, block) in self.unsynced(WHOLE_FILE) {
            self.written.remove(&index);
            self.durable.insert(index, block);
        }
        self.flushed.clear();
        self.earlier_lens.clear();
        self.durable.split_off(&self.len.div_ceil(BLOCK_SIZE));
        self.mapped_as = self.mapped_as.filter(|_| self.window.is_some());
    }

    /// Drops what a sync was to make durable. Persistent memory has no such cache.
    pub(super) fn fail_sync(&mut self) {
        if matches!(self.mapped_as, None | Some(MapKind::PageCache)) {
            self.discard(0..self.len.div_ceil(BLOCK_SIZE));
            let tail = self.len.next_multiple_of(BLOCK_SIZE) - self.len;
            self.update(self.len, tail, |_, part| part.fill(0));
        }
    }

    /// Notes what the lines of a mapped range hold now, for this thread's next fence.
    pub(super) fn flush(&mut self, bytes: Range<usize>) {
        let Some(window) = &self.window else { return };
        self.flushes += 1;
        let lines = self.flushed.entry(thread::current().id()).or_default();
        for offset in (bytes.start - bytes.start % LINE_SIZE..bytes.end).step_by(LINE_SIZE) {
            let bytes = window.memory.region().load(offset);
            lines.insert(offset, Flushed { order: self.flushes, bytes });
        }
    }

    pub(super) fn fence(&mut self) {
        for (offset, line) in self.flushed.remove(&thread::current().id()).unwrap_or_default() {
            // A slower thread's fence must not bring back what this line held before.
            for lines in self.flushed.values_mut() {
                if lines.get(&offset).is_some_and(|other| other.order < line.order) {
                    lines.remove(&offset);
                }
            }
            let block = self.durable.entry(offset / BLOCK_SIZE).or_insert_with(|| Arc::new(*ZEROS));
            Arc::make_mut(block)[offset % BLOCK_SIZE..][..LINE_SIZE].copy_from_slice(&line.bytes);
        }
    }

    /// Moves the first `len` bytes into the window, for one more mapping.
    pub(super) fn map(&mut self, len: usize, kind: MapKind) -> io::Result<Arc<Memory>> {
        let blocks = len.div_ceil(BLOCK_SIZE);
        let size = blocks.saturating_mul(BLOCK_SIZE);
        let window = match &mut self.window {
            Some(window) => window,
            none => {
                let memory = Arc::new(Memory::new(size.max(MIN_WINDOW))?);
                none.insert(Window { memory, blocks: 0, mappings: 0 })
            }
        };
        let region = window.memory.region();
        if size > region.len() {
            return Err(io::Error::other(
                "a simulated mapping cannot outgrow a live one past 4 GiB",
            ));
        }
        let added = window.blocks..blocks.max(window.blocks);
        for (index, block) in
            self.durable.range(added.clone()).chain(self.written.range(added.clone()))
        {
            region.write(index * BLOCK_SIZE, &block[..]);
        }
        self.written.retain(|index, _| !added.contains(index));
        window.blocks = added.end;
        window.mappings += 1;
        self.mapped_as = Some(kind);
        Ok(Arc::clone(&window.memory))
    }

    pub(super) fn unmap(&mut self) {
        let Some(window) = &mut self.window else { return };
        window.mappings -= 1;
        if window.mappings == 0 {
            *self = self.kill();
        }
    }

    /// A copy of the first `len` visible bytes.
    pub(super) fn copy(&self, len: usize) -> io::Result<Memory> {
        let memory = Memory::new(len)?;
        let blocks = 0..len.div_ceil(BLOCK_SIZE);
        let unsynced = self.unsynced(blocks.clone());
        for (index, block) in self.durable.range(blocks).chain(&unsynced) {
            let offset = index * BLOCK_SIZE;
            memory.region().write(offset, &block[..BLOCK_SIZE.min(len - offset)]);
        }
        Ok(memory)
    }

    /// The same file, with no mappings.
    pub(super) fn kill(&self) -> Self {
        Self {
            len: self.len,
            earlier_lens: self.earlier_lens.clone(),
            durable: self.durable.clone(),
            written: self.unsynced(WHOLE_FILE),
            mapped_as: self.mapped_as,
            ..Self::default()
        }
    }

    /// One of the files that a power cut may leave.
    pub(super) fn crash(&self, mut luck: Luck) -> Self {
        let unit = match self.mapped_as {
            Some(MapKind::Dax | MapKind::Emulated) => WORD_SIZE,
            _ => SECTOR_SIZE,
        };
        let mut durable = self.durable.clone();
        for (index, new) in self.unsynced(WHOLE_FILE) {
            let old = Arc::make_mut(durable.entry(index).or_insert_with(|| Arc::new(*ZEROS)));
            for (old, new) in iter::zip(old.chunks_mut(unit), new.chunks(unit)) {
                if self.mapped_as == Some(MapKind::Volatile) && old != new && luck.rng.u8(..4) == 0
                {
                    luck.rng.fill(old);
                } else if luck.keeps() {
                    old.copy_from_slice(new);
                }
            }
        }
        let len = match luck.rng.bool() {
            true => self.len,
            false => luck.rng.choice(&self.earlier_lens).copied().unwrap_or(self.len),
        };
        durable.split_off(&len.div_ceil(BLOCK_SIZE));
        if let Some(last) = durable.get_mut(&(len / BLOCK_SIZE)) {
            Arc::make_mut(last)[len % BLOCK_SIZE..].fill(0);
        }
        Self { len, durable, ..Self::default() }
    }

    /// The visible blocks among `blocks` that may differ from the durable ones.
    fn unsynced(&self, blocks: Range<usize>) -> Blocks {
        let mut found: Blocks = self
            .written
            .range(blocks.clone())
            .map(|(&index, block)| (index, block.clone()))
            .collect();
        let longest = self.earlier_lens.iter().fold(self.len, |longest, &len| longest.max(len));
        let mut bytes = *ZEROS;
        for index in blocks.start..blocks.end.min(longest.div_ceil(BLOCK_SIZE)) {
            let Some(block) = self.in_window(index) else { break };
            block.read(0, &mut bytes);
            if bytes != *self.durable_block(index) {
                found.insert(index, Arc::new(bytes));
            }
        }
        found
    }

    /// Puts the durable contents of `blocks` back in sight.
    fn discard(&mut self, blocks: Range<usize>) {
        for index in self.unsynced(blocks.start..blocks.end.max(blocks.start)).into_keys() {
            self.written.remove(&index);
            if let Some(block) = self.in_window(index) {
                block.write(0, self.durable_block(index));
            }
        }
    }

    fn set_visible(&mut self, index: usize, bytes: &Arc<Block>) {
        match self.in_window(index) {
            Some(block) => block.write(0, &bytes[..]),
            None => _ = self.written.insert(index, Arc::clone(bytes)),
        }
    }

    /// Lets `change` write each block's part of a range, telling it how many bytes came before.
    fn update(&mut self, offset: usize, len: usize, change: impl Fn(usize, Region<'_>)) {
        for (index, within, done) in pieces(offset, len) {
            if let Some(block) = self.in_window(index) {
                change(done, block.slice(within.start, within.len()));
            } else {
                let mut block = *self.outside_window(index);
                change(done, Region::from(&mut block[within]));
                self.written.insert(index, Arc::new(block));
            }
        }
    }

    fn in_window(&self, index: usize) -> Option<Region<'_>> {
        let window = self.window.as_ref().filter(|window| index < window.blocks)?;
        Some(window.memory.region().slice(index * BLOCK_SIZE, BLOCK_SIZE))
    }

    fn outside_window(&self, index: usize) -> &Block {
        self.written.get(&index).or_else(|| self.durable.get(&index)).map_or(ZEROS, |block| block)
    }

    fn durable_block(&self, index: usize) -> &Block {
        self.durable.get(&index).map_or(ZEROS, |block| block)
    }
}

fn blocks_of(bytes: &Range<usize>) -> Range<usize> {
    if bytes.is_empty() { 0..0 } else { bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE) }
}

/// Cuts a range at block boundaries into: the block, the part of it, and the bytes that came before.
fn pieces(offset: usize, len: usize) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
    blocks_of(&(offset..offset + len)).map(move |index| {
        let base = index * BLOCK_SIZE;
        let (start, end) = (offset.max(base), (offset + len).min(base + BLOCK_SIZE));
        (index, start - base..end - base, start - offset)
    })
}
