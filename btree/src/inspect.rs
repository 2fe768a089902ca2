//! Checking a whole tree, and counting what is in it.
//!
//! A node's [`Image`] checks the node itself. Here its level and fences are held against its parent,
//! which also shows that no node is reached twice.

use tercet_access::{AccessMethod, Shape};
use tercet_bufmgr::{Access, PageId, Result, retry};

use crate::BTree;
use crate::image::Image;
use crate::layout::HINTS_AT;

/// The leaves that are read from SSD together.
const READ_AHEAD: usize = 32;

struct Inspection<'a> {
    tree: &'a BTree,
    visit: &'a mut dyn FnMut(PageId),
    /// The records on each level, from the leaves up.
    records: Vec<u64>,
    inner_nodes: u64,
    leaves: u64,
    leaf_bytes_used: u64,
    overflow_values: u64,
    overflow_pages: u64,
}

impl BTree {
    pub(crate) fn inspect_all(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
        let level = retry(|| {
            let root = self.root_node()?;
            root.page.validate().map(|()| root.header.level)
        })?;
        let mut inspection = Inspection {
            tree: self,
            visit,
            records: vec![0; usize::from(level) + 1],
            inner_nodes: 0,
            leaves: 0,
            leaf_bytes_used: 0,
            overflow_values: 0,
            overflow_pages: 0,
        };
        inspection.subtree(self.root(), level, &[], &[])?;
        Ok(inspection.into_shape())
    }

    /// A checked copy of a node. It is boxed, and made here, to keep it off a recursion's stack.
    #[inline(never)]
    fn image_of(&self, id: PageId, level: u8) -> Result<Box<Image>> {
        retry(|| {
            let page = self.manager.read_by_id(id, access_on(level))?;
            let image = Box::new(Image::of(&page).map_err(|flaw| page.reject(flaw))?);
            if image.hints().is_some_and(|hints| hints != page.get(HINTS_AT)) {
                return Err(page.reject("the hints do not match the slots"));
            }
            page.validate().map(|()| image)
        })
    }
}

fn access_on(level: u8) -> Access {
    if level == 0 { Access::Scan } else { Access::Whole }
}

impl Inspection<'_> {
    fn subtree(&mut self, id: PageId, level: u8, lower: &[u8], upper: &[u8]) -> Result<()> {
        let manager = &self.tree.manager;
        let node = self.tree.image_of(id, level)?;
        if node.header.level != level {
            return Err(manager.damage(id, "the node's level does not match its parent's"));
        }
        if (node.lower(), node.upper()) != (lower, upper) {
            return Err(manager.damage(id, "the fences do not match the parent's separators"));
        }
        (self.visit)(id);
        self.records[usize::from(level)] += node.header.count() as u64;
        if level == 0 { self.leaf(&node) } else { self.inner_node(&node) }
    }

    fn inner_node(&mut self, node: &Image) -> Result<()> {
        self.inner_nodes += 1;
        let level = node.header.level - 1;
        let children: Vec<_> = node.children().collect();
        let mut lower = node.lower().to_vec();
        for (index, &child) in children.iter().enumerate() {
            if level == 0 && index % READ_AHEAD == 0 {
                let next = &children[index..children.len().min(index + READ_AHEAD)];
                self.tree.manager.load_many(next, Access::Scan)?;
            }
            let upper = match index < node.header.count() {
                true => [node.prefix(), node.suffix(index)].concat(),
                false => node.upper().to_vec(),
            };
            self.subtree(child, level, &lower, &upper)?;
            lower = upper;
        }
        Ok(())
    }

    fn leaf(&mut self, leaf: &Image) -> Result<()> {
        self.leaves += 1;
        self.leaf_bytes_used += leaf.header.used() as u64;
        for handle in (0..leaf.header.count()).filter_map(|index| leaf.value(index).handle()) {
            self.overflow_values += 1;
            self.tree.overflow.pages(&handle, &mut |id| {
                self.overflow_pages += 1;
                (self.visit)(id);
            })?;
        }
        Ok(())
    }

    fn into_shape(self) -> Shape {
        Shape {
            pages: self.inner_nodes + self.leaves + self.overflow_pages,
            records_per_level: self.records.into_iter().rev().collect(),
            figures: vec![
                ("inner_nodes", self.inner_nodes),
                ("leaves", self.leaves),
                ("leaf_bytes_used", self.leaf_bytes_used),
                ("overflow_values", self.overflow_values),
                ("overflow_pages", self.overflow_pages),
            ],
        }
    }
}
