//! Checking a whole tree, and counting what is in its leaves.

use tercet_access::Shape;
use tercet_bufmgr::{PageId, Result};
use tercet_nodes::Bottom;

use crate::BTree;

struct Inspection<'a> {
    tree: &'a BTree,
    visit: &'a mut dyn FnMut(PageId),
    records: u64,
    leaves: u64,
    leaf_bytes_used: u64,
    overflow_values: u64,
    overflow_pages: u64,
}

impl BTree {
    pub(crate) fn inspect_all(&self, visit: &mut dyn FnMut(PageId)) -> Result<Shape> {
        let mut found = Inspection {
            tree: self,
            visit,
            records: 0,
            leaves: 0,
            leaf_bytes_used: 0,
            overflow_values: 0,
            overflow_pages: 0,
        };
        let inner = self.trunk.inspect(&mut found)?;
        Ok(Shape {
            pages: inner.nodes + found.leaves + found.overflow_pages,
            records_per_level: inner.separators.into_iter().chain([found.records]).collect(),
            figures: vec![
                ("inner_nodes", inner.nodes),
                ("leaves", found.leaves),
                ("leaf_bytes_used", found.leaf_bytes_used),
                ("overflow_values", found.overflow_values),
                ("overflow_pages", found.overflow_pages),
            ],
        })
    }
}

impl Bottom for Inspection<'_> {
    fn visit(&mut self, id: PageId) {
        (self.visit)(id);
    }

    fn inspect(&mut self, id: PageId, lower: &[u8], upper: &[u8]) -> Result<()> {
        let leaf = self.tree.trunk.image_of(id, 0, [lower, upper])?;
        self.visit(id);
        self.leaves += 1;
        self.records += leaf.header.count() as u64;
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
}
