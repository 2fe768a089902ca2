//! The pages that writes can reach, and packing the leaves when the disk is full.

use std::collections::HashSet;

use tercet_bufmgr::{Attempt, Change, Result, Step, retry};
use tercet_nodes::space::RIPPLE;

use crate::SpTree;
use crate::key::Key;
use crate::leaf::Load;
use crate::middle::LEAVES;
use crate::rebuild::Goal;

impl SpTree {
    /// Counts the pages on the ways to `keys`, without reading a leaf.
    pub(crate) fn count_reached(&self, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<u64> {
        let mut pages = HashSet::new();
        for key in keys {
            retry(|| {
                self.top.note_path(key, &mut pages)?;
                let middle = self.middle_for(&self.key(key))?;
                pages.extend(middle.page.child(LEAVES, middle.route(key)?.0));
                middle.page.validate()
            })?;
        }
        Ok(pages.len() as u64)
    }

    /// Fills the leaf of `cursor` from its right neighbour, and moves `cursor` on to the next leaf unless
    /// the two became one. Tells whether there is such a leaf.
    pub(crate) fn pack_leaf(&self, step: &Step<'_>, cursor: &mut Vec<u8>) -> Result<bool> {
        let key = self.key(cursor);
        if let Ok(_claim) = self.top.manager().reserve(Change::Reclaim, RIPPLE)
            && retry(|| self.try_pack(step, &key))?
        {
            return self.shrink_around(step, &key, true).map(|()| true);
        }
        *cursor = retry(|| {
            let (middle, mut next) = (self.middle_for(&key)?, Vec::new());
            middle.append_bound(middle.route(key.bytes)?.0 + 1, &mut next)?;
            if !next.is_empty() && next[..] <= *key.bytes {
                return Err(middle.page.reject("a key is outside the range of its Mnode"));
            }
            middle.page.validate().map(|()| next)
        })?;
        Ok(!cursor.is_empty())
    }

    /// Tells whether the two leaves became one, or none.
    fn try_pack(&self, step: &Step<'_>, key: &Key<'_>) -> Attempt<bool> {
        let middle = self.middle_for(key)?;
        let index = middle.route(key.bytes)?.0;
        let own = middle.mnode(index)?;
        // Buffered records may be tombstones.
        let is_full = own.buffer().is_empty() && own.state.load().weight() > Load::CAPACITY / 8 * 7;
        if is_full || index + 1 >= middle.header.count() {
            return middle.page.validate().map(|()| false);
        }
        let pair = [own, middle.mnode(index + 1)?];
        Ok(self.rebuild_pair(step, middle, &pair, Goal::Pack)?.is_some_and(|it| it.leaves < 2))
    }
}
