//! Checking the inner nodes of a tree, and counting what is in them.
//!
//! A node's [`Image`] checks the node itself. Here its level and fences are held against its parent,
//! which also shows that no node is reached twice.

use tercet_bufmgr::{Access, PageId, Result, retry};

use crate::Trunk;
use crate::image::Image;
use crate::node::READ_AHEAD;

/// The part of an inspection that knows the pages on level 0.
pub trait Bottom {
    /// Notes a page that belongs to the tree.
    fn visit(&mut self, id: PageId);

    /// Checks and visits a page on level 0, and all that hangs from it, given the fences it must have.
    ///
    /// # Errors
    /// If a page cannot be read, or is damaged.
    fn inspect(&mut self, id: PageId, lower: &[u8], upper: &[u8]) -> Result<()>;
}

/// What the inner nodes of a tree hold.
pub struct Census {
    /// The inner nodes.
    pub nodes: u64,
    /// The separators on each level, from the root down.
    pub separators: Vec<u64>,
}

impl Trunk {
    /// Checks the inner nodes, and has `bottom` check the pages below them in key order.
    pub fn inspect(&self, bottom: &mut dyn Bottom) -> Result<Census> {
        let level = retry(|| {
            let root = self.root_node()?;
            self.check_height(&root)?;
            root.page.validate().map(|()| root.header.level)
        })?;
        let mut census = Census { nodes: 0, separators: vec![0; level.into()] };
        self.inspect_subtree(self.root(), level, [&[], &[]], bottom, &mut census)?;
        census.separators.reverse();
        Ok(census)
    }

    /// A checked copy of a node that must have this level and these fences. It is boxed, and made
    /// here, to keep it off a recursion's stack.
    #[inline(never)]
    pub fn image_of(&self, id: PageId, level: u8, fences: [&[u8]; 2]) -> Result<Box<Image>> {
        let access = if level == 0 { Access::Scan } else { Access::Whole };
        let node = retry(|| {
            let page = self.manager.read_by_id(id, access)?;
            let image = Box::new(Image::of(&page).map_err(|flaw| page.reject(flaw))?);
            page.validate().map(|()| image)
        })?;
        if node.header.level != level {
            return Err(self.manager.damage(id, "the node's level does not match its parent's"));
        }
        if [node.lower(), node.upper()] != fences {
            return Err(self.manager.damage(id, "the fences do not match the parent's separators"));
        }
        Ok(node)
    }

    fn inspect_subtree(
        &self,
        id: PageId,
        level: u8,
        fences: [&[u8]; 2],
        bottom: &mut dyn Bottom,
        census: &mut Census,
    ) -> Result<()> {
        let Some(below) = level.checked_sub(1) else {
            return bottom.inspect(id, fences[0], fences[1]);
        };
        let node = self.image_of(id, level, fences)?;
        bottom.visit(id);
        census.nodes += 1;
        census.separators[usize::from(below)] += node.header.count() as u64;

        let children: Vec<_> = node.children().collect();
        let mut lower = node.lower().to_vec();
        for (index, &child) in children.iter().enumerate() {
            if below == 0 && index % READ_AHEAD == 0 {
                let next = &children[index..children.len().min(index + READ_AHEAD)];
                self.manager.load_many(next, Access::Scan)?;
            }
            let upper = match index < node.header.count() {
                true => [node.prefix(), node.suffix(index)].concat(),
                false => node.upper().to_vec(),
            };
            self.inspect_subtree(child, below, [&lower, &upper], bottom, census)?;
            lower = upper;
        }
        Ok(())
    }
}
