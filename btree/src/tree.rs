//! The tree: descents, and the calls on one key.
//!
//! A write changes one leaf under one latch. If the leaf has no room, the write first has room
//! [made](Trunk::make_room) and starts over; if it leaves the leaf underfull, it has it
//! [merged](Trunk::merge_around) afterwards. The tree is whole between any two of these.

use std::collections::HashSet;
use std::sync::Arc;

use tercet_access::{
    AccessMethod, Answers, Demand, Overflow, OverflowHandle, Part, Patched, Rows, Scan, Shape,
    VacuumCursor,
};
use tercet_bufmgr::{Access, Attempt, BufferManager, PageId, ReadGuard, Result, Step, retry};
use tercet_nodes::large::{self, Outcome};
use tercet_nodes::{Node, Pruned, Room, Trunk, Value, entry_size, is_worth_merging, space};

use crate::finger::Fingers;

/// An ordered index. All its calls are those of [`AccessMethod`].
pub struct BTree {
    pub(crate) trunk: Trunk,
    pub(crate) overflow: Overflow,
    pub(crate) fingers: Fingers,
}

/// What a put or a delete leaves to do once the leaf is released.
#[derive(Default)]
struct Aftermath {
    /// The large value that the key had.
    replaced: Option<OverflowHandle>,
    merge: bool,
}

impl BTree {
    /// Creates an empty tree, of one page.
    ///
    /// # Errors
    /// If the page cannot be allocated.
    pub fn create(manager: Arc<BufferManager>, step: &Step<'_>) -> Result<Self> {
        Self::open(manager, Trunk::plant(step, None)?)
    }

    /// Opens the tree whose [root](AccessMethod::root) is `root`.
    ///
    /// # Errors
    /// None: nothing is read, and a wrong root fails the first call. Other indexes open alike.
    pub fn open(manager: Arc<BufferManager>, root: PageId) -> Result<Self> {
        let overflow = Overflow::new(Arc::clone(&manager), root);
        Ok(Self { trunk: Trunk::with_leaves(manager, root), overflow, fingers: Fingers::default() })
    }

    #[inline(always)]
    fn leaf_for(&self, key: &[u8]) -> Attempt<Node<'_>> {
        let finger = self.fingers.own();
        if finger.is_worth_trying()
            && let Some(leaf) = finger.leaf_for(self.trunk.manager(), key)
        {
            return Ok(leaf);
        }
        let mut node = self.trunk.root_node()?;
        node.leaf_count = finger.leaf_count();
        while !node.header.is_leaf() {
            let index = node.route(key);
            node.prefetch_likely_slots(index, key);
            node.descend(index, Access::Lines)?;
        }
        finger.put_on(&node);
        Ok(node)
    }

    /// Appends `part` of the key's value to `out`, if the leaf holds it, and gives its length.
    pub(crate) fn look_up(
        &self,
        key: &[u8],
        part: Part,
        out: &mut Vec<u8>,
    ) -> Result<Outcome<Option<usize>>> {
        let start = out.len();
        retry(|| {
            out.truncate(start);
            let leaf = self.leaf_for(key)?;
            let outcome =
                match leaf.find(key, part)?.map(|record| (record.value(), leaf.handle(record))) {
                    None => Outcome::Done(None),
                    Some((_, Some(handle))) => Outcome::Overflow(handle),
                    Some((value, None)) => {
                        let part = part.within(value.len());
                        leaf.page.append_to(value.start + part.start, part.len(), out);
                        Outcome::Done(Some(value.len()))
                    }
                };
            leaf.page.validate().map(|()| outcome)
        })
    }

    /// Stores a record in its leaf, or tells how many bytes that must first make room for.
    fn try_put(
        &self,
        step: &Step<'_>,
        key: &[u8],
        value: Value<'_>,
    ) -> Attempt<std::result::Result<Aftermath, usize>> {
        let leaf = self.leaf_for(key)?;
        let suffix = leaf.probe(key).suffix;
        let size = entry_size(suffix.len(), value.bytes.len());
        let has_room = leaf.header.room_for(size) == Room::Free;
        let old = match leaf.search(key) {
            Ok(index) => leaf.record(index)?,
            Err(index) if has_room => {
                leaf.upgrade(step)?.insert(index, suffix, value);
                return Ok(Ok(Aftermath::default()));
            }
            Err(_) => return leaf.page.validate().map(|()| Err(size)),
        };

        let replaced = leaf.handle(old);
        if old.tag == value.tag {
            leaf.page.overwrite(step, old.value().start, value.bytes)?;
            return Ok(Ok(Aftermath { replaced, merge: false }));
        }
        if value.bytes.len() > old.tag.len() && !has_room {
            return leaf.page.validate().map(|()| Err(size));
        }
        let before = leaf.header;
        let mut leaf = leaf.upgrade(step)?;
        leaf.replace(old, suffix, value);
        Ok(Ok(Aftermath { replaced, merge: is_worth_merging(&before, &leaf.header) }))
    }

    fn try_patch(
        &self,
        step: &Step<'_>,
        key: &[u8],
        offset: usize,
        bytes: &[u8],
    ) -> Attempt<Outcome<Patched>> {
        let leaf = self.leaf_for(key)?;
        let Some(record) = leaf.find(key, Part::NONE)? else {
            return leaf.page.validate().map(|()| Outcome::Done(Patched::Absent));
        };
        let handle = leaf.handle(record);
        large::patch_record(step, leaf.page, record.value(), handle, offset, bytes)
    }

    fn try_delete(&self, step: &Step<'_>, key: &[u8]) -> Attempt<Aftermath> {
        let leaf = self.leaf_for(key)?;
        let Some(record) = leaf.find(key, Part::NONE)? else {
            return leaf.page.validate().map(|()| Aftermath::default());
        };
        let (replaced, before) = (leaf.handle(record), leaf.header);
        let mut leaf = leaf.upgrade(step)?;
        leaf.remove(record);
        Ok(Aftermath { replaced, merge: is_worth_merging(&before, &leaf.header) })
    }

    #[inline]
    fn tidy_up(&self, step: &Step<'_>, key: &[u8], aftermath: Aftermath) -> Result<()> {
        if let Some(handle) = aftermath.replaced {
            self.overflow.free(step, key, &handle)?;
        }
        if aftermath.merge {
            self.trunk.merge_around(step, key, &|| self.fingers.end_all())?;
        }
        Ok(())
    }

    #[inline(never)]
    fn make_room(&self, step: &Step<'_>, key: &[u8], size: usize) -> Result<()> {
        // In a damaged tree the finger may be on another leaf, which would never get its room.
        self.fingers.own().lift();
        self.trunk.make_room(step, key, size)
    }
}

/// Takes the last large value off a leaf.
fn prune<'a>(step: &'a Step<'a>, leaf: ReadGuard<'a>) -> Attempt<Option<Pruned>> {
    let leaf = Node::new(leaf)?;
    for index in (0..leaf.header.count()).rev() {
        let record = leaf.record(index)?;
        if let Some(handle) = leaf.handle(record) {
            leaf.upgrade(step)?.remove(record);
            return Ok(Some(Pruned::Value(handle)));
        }
    }
    leaf.page.validate().map(|()| None)
}

impl AccessMethod for BTree {
    fn root(&self) -> PageId {
        self.trunk.root()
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
        let handle = large::spill(&self.overflow, step, key, value)?;
        let value = handle.as_ref().map_or_else(|| Value::inline(value), Value::overflow);
        loop {
            match retry(|| self.try_put(step, key, value))? {
                Ok(aftermath) => return self.tidy_up(step, key, aftermath),
                Err(size) => self.make_room(step, key, size)?,
            }
        }
    }

    fn patch(&self, step: &Step<'_>, key: &[u8], offset: usize, bytes: &[u8]) -> Result<Patched> {
        large::patch(&self.overflow, step, key, offset, bytes, || {
            self.try_patch(step, key, offset, bytes)
        })
    }

    fn delete(&self, step: &Step<'_>, key: &[u8]) -> Result<()> {
        self.tidy_up(step, key, retry(|| self.try_delete(step, key))?)
    }

    fn scan(&self, scan: &Scan<'_>, rows: &mut Rows) -> Result<bool> {
        self.scan_batch(scan, rows)
    }

    fn prefetch(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        self.prefetch_paths(keys, for_writing)
    }

    fn most_pages(&self, demand: &Demand, existing: u64) -> u64 {
        space::most_pages(demand, existing)
    }

    fn reach(&self, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<Option<u64>> {
        let mut pages = HashSet::new();
        for key in keys {
            retry(|| self.trunk.note_path(key, &mut pages))?;
        }
        Ok(Some(pages.len() as u64))
    }

    fn frees_as_it_deletes(&self) -> bool {
        true
    }

    fn vacuum(&self, step: &Step<'_>, cursor: &mut VacuumCursor) -> Result<bool> {
        self.trunk.pack_leaf(step, &mut cursor.key, &|| self.fingers.end_all())
    }

    fn deallocate(&self, step: &Step<'_>) -> Result<bool> {
        self.fingers.end_all();
        self.trunk.deallocate(step, &self.overflow, |leaf| prune(step, leaf))
    }

    fn inspect(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
        self.inspect_all(visit)
    }
}
