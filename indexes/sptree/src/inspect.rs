//! Checking the middle pages and the leaves of a whole tree, and counting what is in them.
//!
//! A [`Snapshot`] checks a middle page's layout. Here each Mnode is held against its leaf and its buffer.

use std::collections::HashSet;

use tercet_access::{AccessMethod, Shape};
use tercet_bufmgr::{Access, Page, PageId, Result, retry};
use tercet_nodes::Bottom;
use tercet_records::Block;
use zerocopy::FromBytes;

use crate::entry::{Entry, Kind, Ranked, walk};
use crate::leaf::{self, Copied, Header, Load};
use crate::middle::{Sketch, Snapshot};
use crate::{Sound, SpTree, ensure};

struct Inspection<'a> {
    tree: &'a SpTree,
    visit: &'a mut dyn FnMut(PageId),
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    middle_pages: u64,
    filter_bytes: u64,
    buffered: u64,
    leaves: u64,
    records: u64,
    leaf_bytes_used: u64,
    overflow_values: u64,
    overflow_pages: u64,
}

impl SpTree {
    pub(crate) fn inspect_all(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
        visit(self.root());
        let mut inspection = Inspection { tree: self, visit, counts: Counts::default() };
        let top = self.top.inspect(&mut inspection)?;
        let counts = inspection.counts;
        Ok(Shape {
            pages: 1 + top.nodes + counts.middle_pages + counts.leaves + counts.overflow_pages,
            records_per_level: [top.separators, vec![counts.buffered, counts.records]].concat(),
            figures: vec![
                ("inner_nodes", top.nodes),
                ("middle_pages", counts.middle_pages),
                ("filter_bytes", counts.filter_bytes),
                ("leaves", counts.leaves),
                ("leaf_bytes_used", counts.leaf_bytes_used),
                ("overflow_values", counts.overflow_values),
                ("overflow_pages", counts.overflow_pages),
            ],
        })
    }

    /// Checks that the Mnode's range and filter lead to `key`.
    fn check_key(&self, mnode: &Sketch<'_>, upper: &[u8], key: &[u8]) -> Sound<()> {
        let is_in_range = mnode.lower <= key && (upper.is_empty() || key < upper);
        ensure(is_in_range, "a key is outside the range of its Mnode")?;
        let probe = self.key(key).probe(mnode.filter.len() / size_of::<Block>());
        let block = Block::read_from_prefix(&mnode.filter[probe.row * size_of::<Block>()..]);
        ensure(
            block.is_ok_and(|(block, _)| probe.is_in_block(&block)),
            "a filter lacks one of its keys",
        )
    }

    /// Checks an Mnode against its buffer and its leaf's `records`, and counts the buffer's live entries.
    fn check_mnode(
        &self,
        mnode: &Sketch<'_>,
        upper: &[u8],
        records: &[Ranked<'_>],
    ) -> Sound<usize> {
        let (mut fingerprints, mut buffered) = (Vec::new(), Vec::<Entry<'_>>::new());
        walk(mnode.buffer, 0, |spot, entry| {
            fingerprints.push(self.key(entry.key).fingerprint());
            buffered.extend((!spot.is_dead).then_some(entry));
        })?;
        ensure(
            fingerprints == mnode.state.fingerprints(),
            "a buffer's fingerprints are not its keys'",
        )?;
        let keys: HashSet<_> = buffered.iter().map(|entry| entry.key).collect();
        ensure(keys.len() == buffered.len(), "a buffer has a key twice")?;
        ensure(Load::of(records) == mnode.state.load(), "an Mnode's counts are not its leaf's")?;

        let entries = || records.iter().map(|record| &record.entry).chain(&buffered);
        for large in entries().filter(|entry| entry.kind == Kind::Large) {
            let is_known = mnode.state.has_large() && !keys.contains(large.key);
            ensure(is_known, "a large value is hidden from writes")?;
        }
        entries().try_for_each(|entry| self.check_key(mnode, upper, entry.key))?;
        Ok(buffered.len())
    }

    /// A copy of a leaf whose order and buckets are checked to have exactly its live records.
    fn checked_leaf(&self, page: &Page<'_>, buckets: usize) -> Sound<Copied> {
        let (copied, mut records) = (Copied::of(page, Header::read(page, buckets)?), Vec::new());
        copied.check_order()?;
        copied.live(&mut records)?;
        for record in &records {
            let found = leaf::find(page, buckets, &self.key(record.entry.key))?;
            ensure(
                found.is_some_and(|found| found.spot.at == record.age),
                "the buckets lack a record",
            )?;
        }
        let is_exact = leaf::slots_in_use(page, buckets) == records.len();
        ensure(is_exact, "the buckets have more records than the leaf").map(|()| copied)
    }

    /// What `read` makes of a page.
    fn read_page<T>(&self, id: PageId, read: impl Fn(&Page<'_>) -> Sound<T>) -> Result<T> {
        retry(|| {
            let page = self.top.manager().read_by_id(id, Access::Scan)?;
            let read = read(&page).map_err(|flaw| page.reject(flaw))?;
            page.validate().map(|()| read)
        })
    }
}

impl Bottom for Inspection<'_> {
    fn visit(&mut self, id: PageId) {
        (self.visit)(id);
    }

    fn inspect(&mut self, id: PageId, lower: &[u8], upper: &[u8]) -> Result<()> {
        let (tree, manager) = (self.tree, self.tree.top.manager());
        let snapshot = tree.read_page(id, Snapshot::of)?;
        let draft = snapshot.draft();
        if (draft.lower(), draft.upper) != (lower, upper) {
            return Err(manager.damage(id, "the fences do not match the parent's separators"));
        }
        self.visit(id);
        self.counts.middle_pages += 1;
        let leaves: Vec<_> = draft.mnodes.iter().filter_map(|mnode| mnode.leaf).collect();
        manager.load_many(&leaves, Access::Scan)?;

        for (index, mnode) in draft.mnodes.iter().enumerate() {
            let read = |leaf| tree.read_page(leaf, |page| tree.checked_leaf(page, mnode.buckets));
            let (copied, mut records) = (mnode.leaf.map(read).transpose()?, Vec::new());
            let buffered = (copied.iter().try_for_each(|copied| copied.live(&mut records)))
                .and_then(|()| tree.check_mnode(mnode, draft.bound(index + 1), &records))
                .map_err(|flaw| manager.damage(id, flaw))?;
            self.counts.buffered += buffered as u64;
            self.counts.filter_bytes += mnode.filter.len() as u64;
            mnode.leaf.map(|leaf| self.count_leaf(leaf, &records)).transpose()?;
        }
        Ok(())
    }
}

impl Inspection<'_> {
    fn count_leaf(&mut self, id: PageId, records: &[Ranked<'_>]) -> Result<()> {
        self.visit(id);
        self.counts.leaves += 1;
        self.counts.records += records.len() as u64;
        self.counts.leaf_bytes_used += Load::of(records).weight() as u64;
        for handle in records.iter().filter_map(|record| record.entry.handle()) {
            self.counts.overflow_values += 1;
            self.tree.overflow.pages(&handle, &mut |id| {
                self.counts.overflow_pages += 1;
                (self.visit)(id);
            })?;
        }
        Ok(())
    }
}
