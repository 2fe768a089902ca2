//! A sparse array of 4 KiB blocks on SSD that changes atomically, with each checkpoint.
//!
//! The blocks are the leaves of a tree of fixed depth. Every node has two fixed places in the file,
//! and its parent says which one is current and what its checksum is. An update writes the changed
//! nodes to their other places, and takes effect when the root record names the new top. So nothing
//! needs allocating, and a node that has been written is read only when it is needed.

use std::collections::BTreeMap;
use std::sync::Arc;

use quick_cache::sync::Cache;
use rustc_hash::FxBuildHasher;
use tercet_device::{File, Memory, Region, Transfer};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::counters::Tally;
use crate::error::no_memory;
use crate::store::header::Sector;
use crate::{Counter, Error, Result};

pub(crate) const BLOCK_SIZE: usize = 4096;
const FANOUT: u64 = (BLOCK_SIZE / size_of::<Link>()) as u64;
const HEIGHT: u32 = 3;

/// Blocks that an update writes at once.
const BATCH: usize = 32;

pub(super) type Block = [u64; BLOCK_SIZE / size_of::<u64>()];

/// How a parent names a node: its checksum, with the lowest bit replaced by its side. Zero names a
/// node that was never written, and reads as zeros.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(transparent)]
pub(crate) struct Link(u64);

impl Link {
    fn new(node: Node, side: u64, block: &Block) -> Self {
        Self((xxh3_64_with_seed(block.as_bytes(), node.offset(0)) | 2) & !1 | side)
    }

    fn side(self) -> u64 {
        self.0 & 1
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Node {
    /// Zero for a leaf.
    height: u32,
    /// Among the nodes of that height.
    index: u64,
}

impl Node {
    fn parent(self) -> Self {
        Self { height: self.height + 1, index: self.index / FANOUT }
    }

    /// Nodes lie in preorder, after the block with the file's header, so the file grows with the
    /// highest leaf.
    fn offset(self, side: u64) -> u64 {
        let (mut node, mut position) = (self, 0);
        while node.height < HEIGHT {
            let nodes_in_subtree: u64 = (0..=node.height).map(|depth| FANOUT.pow(depth)).sum();
            position += 1 + node.index % FANOUT * nodes_in_subtree;
            node = node.parent();
        }
        (1 + 2 * position + side) * BLOCK_SIZE as u64
    }
}

pub(super) struct ShadowArray {
    file: Box<dyn File>,
    /// A link stands for a node's contents, so an entry is never out of date.
    cache: Cache<(Node, Link), Arc<Block>, quick_cache::UnitWeighter, FxBuildHasher>,
    counters: Arc<Tally>,
}

impl ShadowArray {
    pub(super) fn new(file: Box<dyn File>, cache_bytes: usize, counters: Arc<Tally>) -> Self {
        let blocks = cache_bytes / BLOCK_SIZE;
        let (weighter, lifecycle) = Default::default();
        let cache = Cache::with(blocks, blocks as u64, weighter, FxBuildHasher, lifecycle);
        Self { file, cache, counters }
    }

    pub(super) fn file(&self) -> &dyn File {
        &*self.file
    }

    /// Block `index` of the array that `top` names.
    pub(super) fn read(&self, top: Link, index: u64) -> Result<Arc<Block>> {
        Ok(self.find(top, Node { height: 0, index })?.1)
    }

    /// Grows the file, so that it has room for the blocks before `end`.
    pub(super) fn reserve(&self, end: u64) -> Result<()> {
        Ok(self.file.allocate(Node { height: 0, index: end }.offset(0))?)
    }

    /// Starts an update of the array that `top` names, which stays readable throughout.
    pub(super) fn update(&self, top: Link) -> Result<Update<'_>> {
        let buffer = Memory::new(BATCH * BLOCK_SIZE).map_err(no_memory)?;
        Ok(Update { array: self, top, buffer, offsets: Vec::new(), links: BTreeMap::new() })
    }

    /// Reads every block of the array from the file, not from the cache. `visit` is shown each with its
    /// index, or the error in place of all below a node that cannot be read.
    pub(super) fn walk(&self, top: Link, visit: &mut impl FnMut(Result<(u64, &Block)>)) {
        self.walk_from(Node { height: HEIGHT, index: 0 }, top, visit);
    }

    fn walk_from(&self, node: Node, link: Link, visit: &mut impl FnMut(Result<(u64, &Block)>)) {
        if link == Link::default() {
            return;
        }
        match (self.load(node, link), node.height.checked_sub(1)) {
            (Err(error), _) => visit(Err(error)),
            (Ok(block), None) => visit(Ok((node.index, &block))),
            (Ok(block), Some(height)) => {
                for (index, &link) in (node.index * FANOUT..).zip(block.iter()) {
                    self.walk_from(Node { height, index }, Link(link), visit);
                }
            }
        }
    }

    fn find(&self, top: Link, node: Node) -> Result<(Link, Arc<Block>)> {
        let link = match node.height {
            HEIGHT => top,
            _ => Link(self.find(top, node.parent())?.1[(node.index % FANOUT) as usize]),
        };
        let block = match self.cache.get(&(node, link)) {
            Some(block) => block,
            None => self.load(node, link)?,
        };
        Ok((link, block))
    }

    fn load(&self, node: Node, link: Link) -> Result<Arc<Block>> {
        let mut block = Block::new_zeroed();
        if link != Link::default() {
            let offset = node.offset(link.side());
            block.as_mut_bytes().copy_from_slice(&Sector::read(&*self.file, offset)?.0);
            self.counters.add(Counter::MapBlocksRead, 1);
            if Link::new(node, link.side(), &block) != link {
                let problem = format!("the block at byte {offset} does not match its checksum");
                return Err(Error::damaged(self.file.path(), problem));
            }
        }
        let block = Arc::new(block);
        self.cache.insert((node, link), Arc::clone(&block));
        Ok(block)
    }
}

pub(super) struct Update<'a> {
    array: &'a ShadowArray,
    top: Link,
    /// Blocks that wait to be written, and where to.
    buffer: Memory,
    offsets: Vec<u64>,
    /// The new links to the nodes of the height that is being written.
    links: BTreeMap<u64, Link>,
}

impl Update<'_> {
    /// Changes block `index`, which an update does at most once.
    pub(super) fn edit(&mut self, index: u64, change: impl FnOnce(&mut Block)) -> Result<()> {
        self.rewrite(Node { height: 0, index }, change)
    }

    /// Makes the new array durable beside the old one, and gives its top.
    pub(super) fn finish(mut self) -> Result<Link> {
        for height in 1..=HEIGHT {
            let children: Vec<_> = std::mem::take(&mut self.links).into_iter().collect();
            for siblings in children.chunk_by(|a, b| a.0 / FANOUT == b.0 / FANOUT) {
                self.rewrite(Node { height, index: siblings[0].0 / FANOUT }, |block| {
                    siblings
                        .iter()
                        .for_each(|(index, link)| block[(index % FANOUT) as usize] = link.0);
                })?;
            }
        }
        let Some(&top) = self.links.get(&0) else { return Ok(self.top) };
        self.write_buffer()?;
        self.array.file.sync()?;
        Ok(top)
    }

    fn rewrite(&mut self, node: Node, change: impl FnOnce(&mut Block)) -> Result<()> {
        let (old_link, old) = self.array.find(self.top, node)?;
        let mut block = *old;
        change(&mut block);
        if block == *old {
            return Ok(());
        }
        let link = Link::new(node, 1 - old_link.side(), &block);
        let earlier = self.links.insert(node.index, link);
        debug_assert!(earlier.is_none(), "a block was edited twice");
        self.array.cache.remove(&(node, old_link));
        self.array.cache.insert((node, link), Arc::new(block));

        if self.offsets.len() == BATCH {
            self.write_buffer()?;
        }
        self.buffered(self.offsets.len()).write(0, block.as_bytes());
        self.offsets.push(node.offset(link.side()));
        Ok(())
    }

    fn buffered(&self, index: usize) -> Region<'_> {
        self.buffer.region().slice(index * BLOCK_SIZE, BLOCK_SIZE)
    }

    fn write_buffer(&mut self) -> Result<()> {
        let transfer = |(index, &offset)| Transfer { offset, memory: self.buffered(index) };
        self.array
            .file
            .write_batch(&self.offsets.iter().enumerate().map(transfer).collect::<Vec<_>>())?;
        self.array.counters.add(Counter::MapBlocksWritten, self.offsets.len() as u64);
        self.offsets.clear();
        Ok(())
    }
}
