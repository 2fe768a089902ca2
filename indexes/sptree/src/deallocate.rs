//! What [deallocating](tercet_nodes::Trunk::deallocate) takes off a middle page: its leaves, and before
//! each leaf its large values. A leaf that has none is freed without being read.

use tercet_access::AccessMethod;
use tercet_bufmgr::{Access, Attempt, ReadGuard, Result, Step};
use tercet_nodes::Pruned;

use crate::SpTree;
use crate::entry::Spot;
use crate::leaf::{Copied, Latched};
use crate::middle::{LEAVES, Middle};

impl SpTree {
    /// Tells whether any pages are left.
    pub(crate) fn free_some_pages(&self, step: &Step<'_>) -> Result<bool> {
        let is_left = self.top.deallocate(step, &self.overflow, |middle| prune(step, middle))?;
        if !is_left {
            step.free(self.root())?;
        }
        Ok(is_left)
    }
}

fn prune<'a>(step: &'a Step<'a>, page: ReadGuard<'a>) -> Attempt<Option<Pruned>> {
    let middle = Middle::new(page)?;
    let mut leaves = (0..middle.header.count())
        .rev()
        .filter_map(|index| Some((index, middle.page.child(LEAVES, index)?)));
    let Some((index, id)) = leaves.next() else { return Ok(None) };
    let mnode = middle.mnode(index)?;
    if mnode.state.has_large()
        && let Some(page) = middle.leaf(&mnode, Access::Scan)?
    {
        let mut leaf = Latched::new(step, page, mnode.place.buckets())?;
        let (copied, mut records) = (Copied::of(&leaf.page, leaf.header), Vec::new());
        copied.live(&mut records).map_err(|flaw| leaf.page.damage(flaw))?;
        if let Some((at, handle)) = records.iter().find_map(|it| Some((it.age, it.entry.handle()?)))
        {
            let spot = Spot::read(&leaf.page, at).map_err(|flaw| leaf.page.damage(flaw))?;
            spot.mark_dead(&mut leaf.page);
            return Ok(Some(Pruned::Value(handle)));
        }
    }
    middle.page.upgrade(step)?.set_child(LEAVES, index, None);
    Ok(Some(Pruned::Pages(vec![id])))
}
