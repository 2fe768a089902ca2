//! The tree: its root page, and the calls that read or patch one key.

use std::sync::Arc;

use tercet_access::{
    AccessMethod, Answers, Demand, MAX_KEY_LEN, Overflow, Part, Patched, Rows, Scan, Shape,
    VacuumCursor,
};
use tercet_bufmgr::{Access, Attempt, BufferManager, PageId, ReadGuard, Result, Step, retry};
use tercet_nodes::Trunk;
use tercet_nodes::large::{self, Outcome};
use tercet_records::Hasher;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::entry::{Entry, Kind, Spot};
use crate::key::Key;
use crate::leaf::{self, Blueprint, bucket_at};
use crate::middle::{Draft, LEAVES, Middle, Mnode, Sketch};

const MAGIC: [u8; 8] = *b"sptree01";

/// The root page, which never changes and is read only to open the tree.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Root {
    magic: [u8; 8],
    seed: U64,
    /// The root of the top layer.
    top: U32,
}

const _: () = assert!(size_of::<Root>() == 20);

/// An ordered index. All its calls are those of [`AccessMethod`].
pub struct SpTree {
    root: PageId,
    pub(crate) top: Trunk,
    pub(crate) hasher: Hasher,
    pub(crate) overflow: Overflow,
}

impl SpTree {
    /// Creates an empty tree, of three pages, that hashes its keys with `seed`.
    ///
    /// # Errors
    /// If the pages cannot be allocated.
    pub fn create(manager: Arc<BufferManager>, step: &Step<'_>, seed: u64) -> Result<Self> {
        let hasher = Hasher::new(seed);
        let nothing = Blueprint::for_new_leaf(&hasher, &[]);
        let mut middle = step.allocate()?;
        Draft { mnodes: vec![Sketch::new(&[], &nothing)], upper: &[] }.install(&mut middle);
        let top = Trunk::plant(step, Some(middle.id()))?;
        let mut root = step.allocate()?;
        root.set(0, &Root { magic: MAGIC, seed: seed.into(), top: top.get().into() });
        Ok(Self::new(manager, root.id(), top, hasher))
    }

    /// Opens the tree whose [root](AccessMethod::root) is `root`.
    ///
    /// # Errors
    /// If that page cannot be read, or is not the root of an SPTree.
    pub fn open(manager: Arc<BufferManager>, root: PageId) -> Result<Self> {
        let stored: Root = manager.get(root, 0, Access::Lines)?;
        match PageId::new(stored.top.get()).filter(|_| stored.magic == MAGIC) {
            Some(top) => Ok(Self::new(manager, root, top, Hasher::new(stored.seed.get()))),
            None => Err(manager.damage(root, "it is not the root of an SPTree")),
        }
    }

    fn new(manager: Arc<BufferManager>, root: PageId, top: PageId, hasher: Hasher) -> Self {
        let overflow = Overflow::new(Arc::clone(&manager), root);
        Self { root, top: Trunk::without_leaves(manager, top), hasher, overflow }
    }

    #[inline(always)]
    pub(crate) fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        Key::new(&self.hasher, bytes)
    }

    #[inline(always)]
    pub(crate) fn middle_for(&self, key: &Key<'_>) -> Attempt<Middle<'_>> {
        let (parent, index) = self.top.lowest_node(
            #[inline(always)]
            |node| node.route(key.bytes),
        )?;
        Middle::below(&parent, index, key.middle_access())
    }

    /// The key's newest record, and its page, which the caller validates.
    #[inline(always)]
    fn locate(&self, key: &Key<'_>) -> Attempt<Option<(ReadGuard<'_>, Spot)>> {
        let middle = self.middle_for(key)?;
        let (index, place) = middle.route(key.bytes)?;
        place.prefetch_state(&middle.page, index);
        if !place.may_have(&middle.page, key) {
            return middle.page.validate().map(|()| None);
        }
        middle.page.prefetch_child(LEAVES, index, [bucket_at(key.bucket(place.buckets()))]);
        let mnode = middle.trust(Mnode::read(&middle.page, index, place))?;
        match middle.trust(mnode.find(&middle.page, key))? {
            Some(spot) if spot.kind == Kind::Tombstone => {
                return middle.page.validate().map(|()| None);
            }
            Some(spot) => return Ok(Some((middle.page, spot))),
            None => {}
        }
        let Some(page) = middle.leaf(&mnode, Access::Lines)? else { return Ok(None) };
        match leaf::find(&page, place.buckets(), key).map_err(|flaw| page.reject(flaw))? {
            Some(found) => Ok(Some((page, found.spot))),
            None => page.validate().map(|()| None),
        }
    }

    /// Appends `part` of the key's value to `out`, if its record holds it, and gives its length.
    pub(crate) fn look_up(
        &self,
        key: &[u8],
        part: Part,
        out: &mut Vec<u8>,
    ) -> Result<Outcome<Option<usize>>> {
        let (key, start) = (self.key(key), out.len());
        retry(|| {
            out.truncate(start);
            let Some((page, spot)) = self.locate(&key)? else { return Ok(Outcome::Done(None)) };
            let outcome = spot.handle(&page).map(Outcome::Overflow).unwrap_or_else(|| {
                let (value, part) = (spot.value(), part.within(spot.value().len()));
                page.append_to(value.start + part.start, part.len(), out);
                Outcome::Done(Some(value.len()))
            });
            page.validate().map(|()| outcome)
        })
    }

    fn try_patch(
        &self,
        step: &Step<'_>,
        key: &Key<'_>,
        offset: usize,
        bytes: &[u8],
    ) -> Attempt<Outcome<Patched>> {
        let Some((page, spot)) = self.locate(key)? else {
            return Ok(Outcome::Done(Patched::Absent));
        };
        let handle = spot.handle(&page);
        large::patch_record(step, page, spot.value(), handle, offset, bytes)
    }
}

impl AccessMethod for SpTree {
    fn root(&self) -> PageId {
        self.root
    }

    fn is_ordered(&self) -> bool {
        true
    }

    fn get(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<Option<usize>> {
        large::get(&self.overflow, key, part, out, |out| self.look_up(key, part, out))
    }

    fn get_many(&self, keys: &[&[u8]], answers: &mut Answers<'_>) -> Result<()> {
        self.answer(keys, answers)
    }

    fn put(&self, step: &Step<'_>, key: &[u8], value: &[u8]) -> Result<()> {
        match large::spill(&self.overflow, step, key, value)? {
            Some(handle) => self.write(step, &Entry::large(key, &handle)),
            None => self.write(step, &Entry::inline(key, value)),
        }
    }

    fn patch(&self, step: &Step<'_>, key: &[u8], offset: usize, bytes: &[u8]) -> Result<Patched> {
        let hashed = self.key(key);
        large::patch(&self.overflow, step, key, offset, bytes, || {
            self.try_patch(step, &hashed, offset, bytes)
        })
    }

    fn delete(&self, step: &Step<'_>, key: &[u8]) -> Result<()> {
        if key.len() > MAX_KEY_LEN { Ok(()) } else { self.write(step, &Entry::tombstone(key)) }
    }

    fn scan(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
        self.scan_batch(scan, rows)
    }

    fn prefetch(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        self.prefetch_paths(keys, for_writing)
    }

    fn most_pages(&self, demand: &Demand, existing: u64) -> u64 {
        tercet_nodes::space::most_pages(demand, existing)
    }

    fn reach(&self, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<Option<u64>> {
        self.count_reached(keys).map(Some)
    }

    fn frees_as_it_deletes(&self) -> bool {
        true
    }

    fn vacuum(&self, step: &Step<'_>, cursor: &mut VacuumCursor) -> Result<bool> {
        self.pack_leaf(step, &mut cursor.key)
    }

    fn deallocate(&self, step: &Step<'_>) -> Result<bool> {
        self.free_some_pages(step)
    }

    fn inspect(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
        self.inspect_all(visit)
    }
}

#[cfg(test)]
mod tests {
    use tercet_access::conformance::{Checked, Setup, Subject, random_bytes, seeded};

    use super::*;

    #[test]
    fn keys_whose_hashes_collide_stay_apart() {
        fn weakened(tree: SpTree) -> SpTree {
            SpTree { hasher: tree.hasher.weakened(1 << 63), ..tree }
        }
        let subject = Subject::new(
            |manager, step| SpTree::create(manager, step, 7).map(weakened),
            |manager, root| SpTree::open(manager, root).map(weakened),
        );
        let (rng, mut tree) = (&mut seeded(), Checked::new(subject, Setup::EMULATED, 0));
        for _ in 0..8000 {
            let (key, len) = (rng.u16(..3000).to_be_bytes(), rng.usize(..10));
            if len == 0 {
                tree.delete(&key)
            } else {
                tree.put(&key, &random_bytes(rng, len))
            }
            tree.get(&rng.u16(..3000).to_be_bytes(), Part::ALL);
        }
        tree.reopen();
        tree.verify();
    }
}
