//! The levels of a tree that are slotted nodes, and the ways down through them.

use std::sync::Arc;

use tercet_bufmgr::{Access, Anchor, Attempt, BufferManager, PageId, Result, Step};

use crate::image::Image;
use crate::node::Node;

/// The nodes of one tree, from its root down to its *floor*. The root keeps its page for life.
///
/// # Errors
/// Every call fails if a page cannot be read or written, or is damaged.
pub struct Trunk {
    pub(crate) manager: Arc<BufferManager>,
    root: Anchor,
    /// The lowest level of nodes: 0 if the leaves are nodes too, and else 1.
    pub(crate) floor: u8,
}

/// The end of a descent.
pub(crate) struct Path<'a> {
    pub(crate) node: Node<'a>,
    /// The node's parent, and which of its children the node is; none for the root.
    pub(crate) parent: Option<(Node<'a>, usize)>,
}

impl Trunk {
    /// Allocates a root: an empty leaf, or else a node whose only child is `bottom`.
    pub fn plant(step: &Step<'_>, bottom: Option<PageId>) -> Result<PageId> {
        let mut image = Image::new(bottom.is_some().into(), &[], &[]);
        bottom.inspect(|&page| image.set_child(0, page));
        let mut root = step.allocate()?;
        image.install(&mut root);
        Ok(root.id())
    }

    /// The tree at `root`, whose leaves are nodes too.
    pub fn with_leaves(manager: Arc<BufferManager>, root: PageId) -> Self {
        Self { manager, root: Anchor::new(root), floor: 0 }
    }

    /// The tree at `root`, whose pages on level 0 have a layout of their own.
    pub fn without_leaves(manager: Arc<BufferManager>, root: PageId) -> Self {
        Self { floor: 1, ..Self::with_leaves(manager, root) }
    }

    /// The buffer manager that has the pages.
    #[inline(always)]
    pub fn manager(&self) -> &BufferManager {
        &self.manager
    }

    /// The root's page.
    #[inline]
    pub fn root(&self) -> PageId {
        self.root.page()
    }

    /// Starts a descent.
    #[inline(always)]
    pub fn root_node(&self) -> Attempt<Node<'_>> {
        Node::new(self.manager.read(&self.root, Access::Whole)?)
    }

    /// Descends a tree [without leaves](Self::without_leaves), each time to the child that `choose`
    /// names. Gives the node on level 1, and its choice.
    #[inline(always)]
    pub fn lowest_node(&self, choose: impl Fn(&Node<'_>) -> usize) -> Attempt<(Node<'_>, usize)> {
        let mut node = self.root_node()?;
        self.check_height(&node)?;
        loop {
            let index = choose(&node);
            if node.header.level <= 1 {
                return Ok((node, index));
            }
            node.descend(index, Access::Whole)?;
        }
    }

    #[inline(always)]
    pub(crate) fn check_height(&self, root: &Node<'_>) -> Attempt<()> {
        if root.header.level < self.floor {
            return Err(root.page.reject("the root's level is too low"));
        }
        Ok(())
    }

    /// Descends to the key's node on `level`, or to the root if the tree is not that tall.
    pub(crate) fn path_to(&self, key: &[u8], level: u8) -> Attempt<Path<'_>> {
        let mut path = Path { node: self.root_node()?, parent: None };
        while path.node.header.level > level {
            let index = path.node.route(key);
            let node = path.node.child(index, Access::Lines)?;
            path = Path { node, parent: Some((path.node, index)) };
        }
        Ok(path)
    }
}
