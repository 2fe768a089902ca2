//! Many lookups at once: what their [lanes](tercet_nodes::lanes) do below the top layer.
//!
//! A lane ends at its Mnode if the filter or the buffer has the answer, so only the leaves that are
//! really needed are read.

use tercet_access::{Answers, MAX_BATCH};
use tercet_bufmgr::{Access, Attempt, Interrupt, ReadGuard, References, Result};
use tercet_nodes::CHILDREN;
use tercet_nodes::lanes::advance;
use zerocopy::FromZeros;

use crate::SpTree;
use crate::entry::{Kind, Spot};
use crate::key::Key;
use crate::leaf::{self, bucket_at};
use crate::middle::{FRONT_LINES, LEAVES, Middle, Mnode, Place, is_bufferable};

/// What a stage gives for a lane that has no further to go.
const ENDED: Attempt<()> = Err(Interrupt::Restart);

/// One lookup, on some page.
struct Lane<'a, 'k> {
    /// The key's place in its batch.
    number: usize,
    key: Key<'k>,
    page: ReadGuard<'a>,
    /// The reference to follow next; none once that is done.
    child: Option<usize>,
    /// That of the key's Mnode, once it is known.
    place: Place,
}

impl Lane<'_, '_> {
    #[inline(always)]
    fn mnode(&self) -> Attempt<Mnode> {
        let index = self.child.unwrap_or_default();
        Mnode::read(&self.page, index, self.place).map_err(|flaw| self.page.reject(flaw))
    }

    /// Tells whether the key's leaf must be read. If not, shows `found` what the buffer has, if anything.
    #[inline(always)]
    fn needs_leaf(&self, found: impl FnOnce(Option<Spot>) -> Attempt<()>) -> Attempt<bool> {
        if !self.place.may_have(&self.page, &self.key) {
            return found(None).map(|()| false);
        }
        match self.mnode()?.find(&self.page, &self.key).map_err(|flaw| self.page.reject(flaw))? {
            None if self.place.buckets() > 0 => Ok(true),
            spot => found(spot).map(|()| false),
        }
    }

    /// Whether a put of a record like the leaf's others would go to the leaf.
    fn writes_leaf(&self) -> Attempt<bool> {
        let mnode = self.mnode()?;
        self.page.prefetch(mnode.buffer().end);
        let (size, is_passed) =
            (mnode.state.load().mean(), self.place.may_have(&self.page, &self.key));
        let is_buffered = is_bufferable(Kind::Inline, size) && mnode.takes(size, is_passed);
        Ok(!is_buffered && self.place.buckets() > 0)
    }

    /// Answers with the record that the lane has found on its page, unless its value is large.
    #[inline(always)]
    fn answer(&self, spot: Option<Spot>, answers: &mut Answers<'_>) -> Attempt<()> {
        match spot.filter(|spot| spot.kind != Kind::Tombstone) {
            None => self.page.validate().map(|()| answers.set_absent(self.number)),
            Some(spot) if spot.kind == Kind::Large => Ok(()),
            Some(spot) => answers.set_value(self.number, |out| {
                self.page.append_to(spot.value().start, spot.value().len(), out);
                self.page.validate()
            }),
        }
    }
}

impl SpTree {
    pub(crate) fn prefetch_paths(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        // A lone key has nothing to overlap with.
        for keys in keys.chunks(MAX_BATCH).filter(|keys| keys.len() > 1) {
            let mut lanes = self.prefetch_mnodes(keys)?;
            advance(&mut lanes, |lane| {
                let goes_on =
                    if for_writing { lane.writes_leaf()? } else { lane.needs_leaf(|_| Ok(()))? };
                if goes_on { Ok(()) } else { ENDED }
            })?;
            self.prefetch_records(&mut lanes)?;
            lanes.iter().filter(|_| for_writing).for_each(|lane| lane.page.prefetch(0));
        }
        Ok(())
    }

    pub(crate) fn answer(&self, keys: &[&[u8]], answers: &mut Answers<'_>) -> Result<()> {
        let mut lanes = self.prefetch_mnodes(keys)?;
        advance(&mut lanes, |lane| {
            if lane.needs_leaf(|spot| lane.answer(spot, answers))? { Ok(()) } else { ENDED }
        })?;
        self.prefetch_records(&mut lanes)?;
        advance(&mut lanes, |lane| {
            let found = leaf::find(&lane.page, lane.place.buckets(), &lane.key);
            lane.answer(
                found.map_err(|flaw| lane.page.reject(flaw))?.map(|found| found.spot),
                answers,
            )
        })
    }

    /// Takes a lane for each key to its middle page, and asks the CPU for its Mnode's lines.
    fn prefetch_mnodes<'k>(&self, keys: &[&'k [u8]]) -> Result<Vec<Lane<'_, 'k>>> {
        let lanes = self.top.descend_together(keys)?.into_iter().map(|lane| Lane {
            number: lane.number,
            key: self.key(lane.key),
            child: Some(lane.node.route(lane.key)),
            page: lane.node.page,
            place: Place::new_zeroed(),
        });
        let mut lanes: Vec<_> = lanes.collect();
        for Lane { page, child, .. } in &lanes {
            page.prefetch_child(CHILDREN, child.unwrap_or_default(), FRONT_LINES);
        }
        self.follow_all(&mut lanes, CHILDREN, Key::middle_access)?;
        advance(&mut lanes, |lane| {
            let middle = Middle::new(lane.page.clone())?;
            let (index, place) = middle.route(lane.key.bytes)?;
            (lane.child, lane.place) = (Some(index), place);
            // Only the copy of the guard knows if one of its reads has failed.
            middle.page.validate()
        })?;
        for Lane { key, page, child, place, .. } in &lanes {
            place.prefetch_block(page, key);
            place.prefetch_state(page, child.unwrap_or_default());
        }
        Ok(lanes)
    }

    /// Takes the lanes to their leaves, and asks the CPU for the first record that each can be after.
    fn prefetch_records(&self, lanes: &mut Vec<Lane<'_, '_>>) -> Result<()> {
        for Lane { key, page, child, place, .. } in lanes.iter() {
            let bucket = bucket_at(key.bucket(place.buckets()));
            page.prefetch_child(LEAVES, child.unwrap_or_default(), [bucket]);
        }
        self.follow_all(lanes, LEAVES, |_| Access::Lines)?;
        for Lane { key, page, place, .. } in lanes.iter() {
            if let Some(at) = leaf::likely_place(page, place.buckets(), key) {
                page.prefetch(at);
                page.prefetch(at + key.bytes.len() + size_of::<u64>());
            }
        }
        Ok(())
    }

    /// Takes every lane to its child, or drops it. The children that are only on SSD are read together.
    fn follow_all<'k>(
        &self,
        lanes: &mut Vec<Lane<'_, 'k>>,
        references: References,
        access: impl Fn(&Key<'k>) -> Access,
    ) -> Result<()> {
        let follow_cached = |lanes: &mut Vec<Lane<'_, 'k>>| {
            let mut on_ssd = Vec::new();
            advance(lanes, |lane| {
                let (Some(index), access) = (lane.child, access(&lane.key)) else { return Ok(()) };
                if !lane.page.descend_swizzled(references, index, access)? {
                    match lane.page.follow_cached(references, index, access)? {
                        Ok(page) => lane.page = page,
                        Err(id) => {
                            on_ssd.push(id);
                            return Ok(());
                        }
                    }
                }
                lane.child = None;
                Ok(())
            })
            .map(|()| on_ssd)
        };
        let mut on_ssd = follow_cached(lanes)?;
        if !on_ssd.is_empty() {
            on_ssd.sort_unstable();
            on_ssd.dedup();
            self.top.manager().load_many(&on_ssd, Access::Whole)?;
            follow_cached(lanes)?;
            lanes.retain(|lane| lane.child.is_none());
        }
        Ok(())
    }
}
