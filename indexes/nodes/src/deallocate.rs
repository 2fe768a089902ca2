//! Freeing a tree that nothing uses, from its last key down.
//!
//! What is left is always a tree that can be descended along its right edge, so the work can stop,
//! and go on after a restart, with no other record of how far it has come.

use tercet_access::{Overflow, OverflowHandle};
use tercet_bufmgr::{Access, Attempt, PAGE_SIZE, PageId, ReadGuard, Result, Step, retry};

use crate::Trunk;
use crate::layout::CHILDREN;

/// The pages after which a step ends. A large value is freed whole, which loads only its lists.
const PAGES_PER_STEP: usize = 128;

/// What has been taken off a tree, to be freed.
pub enum Pruned {
    /// A large value.
    Value(OverflowHandle),
    /// Pages, each before those that it refers to.
    Pages(Vec<PageId>),
}

impl Trunk {
    /// Frees some pages, the root last, and tells whether any are left. `prune` is given the last
    /// page on level 0, and takes off something that hangs from it, until nothing does.
    pub fn deallocate<'a>(
        &'a self,
        step: &'a Step<'a>,
        overflow: &Overflow,
        prune: impl Fn(ReadGuard<'a>) -> Attempt<Option<Pruned>>,
    ) -> Result<bool> {
        let mut freed = 0;
        while freed < PAGES_PER_STEP {
            match retry(|| self.prune_last(step, &prune))? {
                Pruned::Value(handle) => {
                    // With no reader to wait for, any key will do.
                    overflow.free(step, &[], &handle)?;
                    freed += handle.value_len().div_ceil(PAGE_SIZE);
                }
                Pruned::Pages(pages) => {
                    pages.iter().rev().try_for_each(|&id| step.free(id))?;
                    if pages.first() == Some(&self.root()) {
                        return Ok(false);
                    }
                    freed += pages.len();
                }
            }
        }
        Ok(true)
    }

    /// Takes off what `prune` finds or else the last page, with its ancestors that have no other child.
    fn prune_last<'a>(
        &'a self,
        step: &'a Step<'a>,
        prune: impl Fn(ReadGuard<'a>) -> Attempt<Option<Pruned>>,
    ) -> Attempt<Pruned> {
        let (mut node, mut fork, mut branch) = (self.root_node()?, None, Vec::new());
        self.check_height(&node)?;
        let bottom = loop {
            if node.header.is_leaf() {
                break node.page;
            }
            let last = node.header.count();
            node.read_ahead(&self.manager, last, (0..last).rev())?;
            if last == 0 {
                branch.push(node.page.id());
            } else {
                branch.clear();
                fork = Some(node.clone());
            }
            if node.header.level == 1 && self.floor == 1 {
                break node.page.follow(CHILDREN, last, Access::Scan)?;
            }
            node.descend(last, Access::Scan)?;
        };
        branch.push(bottom.id());

        if let Some(pruned) = prune(bottom.clone())? {
            return Ok(pruned);
        }
        bottom.validate()?;
        if let Some(fork) = fork {
            let separator = fork.record(fork.header.count() - 1)?;
            fork.upgrade(step)?.remove_child(separator);
        }
        Ok(Pruned::Pages(branch))
    }
}
