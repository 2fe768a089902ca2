//! Freeing a tree that nothing uses, from its last key down.
//!
//! What is left is always a tree that can be descended along its right edge, so the work can stop,
//! and go on after a restart, with no other record of how far it has come.

use tercet_access::OverflowHandle;
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, PageId, Result, Step, retry};

use crate::BTree;

/// The pages after which a step ends. A large value is freed whole, which loads only its lists.
const PAGES_PER_STEP: usize = 128;

/// What has been taken off the tree, to be freed.
enum Detached {
    Value(OverflowHandle),
    /// A leaf, after its ancestors that have no other child.
    Branch(Vec<PageId>),
    /// The last branch, which starts at the root.
    Trunk(Vec<PageId>),
}

impl BTree {
    /// Tells whether any pages are left.
    pub(crate) fn free_some_pages(&self, step: &Step<'_>) -> Result<bool> {
        let free = |pages: &[PageId]| pages.iter().rev().try_for_each(|&id| step.free(id));
        let mut freed = 0;
        self.fingers.end_all();
        while freed < PAGES_PER_STEP {
            freed += match retry(|| self.detach_last(step))? {
                Detached::Value(handle) => {
                    // With no reader to wait for, any key will do.
                    self.overflow.free(step, &[], &handle)?;
                    handle.value_len().div_ceil(PAGE_SIZE)
                }
                Detached::Branch(pages) => free(&pages).map(|()| pages.len())?,
                Detached::Trunk(pages) => return free(&pages).map(|()| false),
            };
        }
        Ok(true)
    }

    /// Takes off the last leaf's last large value or, if it has none, the leaf.
    fn detach_last(&self, step: &Step<'_>) -> Attempt<Detached> {
        let (mut node, mut fork, mut branch) = (self.root_node()?, None, Vec::new());
        while !node.header.is_leaf() {
            let last = node.header.count();
            node.read_ahead(&self.manager, last, (0..last).rev())?;
            let child = node.child(last, Access::Scan)?;
            if last == 0 {
                branch.push(node.page.id());
            } else {
                branch.clear();
                fork = Some(node);
            }
            node = child;
        }
        branch.push(node.page.id());

        for index in (0..node.header.count()).rev() {
            let record = node.record(index)?;
            if let Some(handle) = node.handle(record) {
                node.upgrade(step)?.remove(record);
                return Ok(Detached::Value(handle));
            }
        }
        node.page.validate()?;
        let Some(fork) = fork else { return Ok(Detached::Trunk(branch)) };
        let separator = fork.record(fork.header.count() - 1)?;
        fork.upgrade(step)?.remove_child(separator);
        Ok(Detached::Branch(branch))
    }
}
