//! Many lookups at once: what their [lanes](tercet_nodes::lanes) do in the leaves.

use tercet_access::{Answers, MAX_BATCH};
use tercet_bufmgr::Result;
use tercet_nodes::lanes::{Lane, advance, unless_changed};
use tercet_nodes::{Node, Slot};

use crate::BTree;

impl BTree {
    pub(crate) fn prefetch_paths(&self, keys: &[&[u8]], for_writing: bool) -> Result<()> {
        // A lone key has nothing to overlap with.
        for keys in keys.chunks(MAX_BATCH).filter(|keys| keys.len() > 1) {
            for Lane { node, slots, .. } in
                self.descend_together(keys)?.iter().filter(|_| for_writing)
            {
                node.page.prefetch(node.header.heap().start - 1);
                node.prefetch(Slot::at(slots.start)..Slot::at(node.header.count() + 1));
            }
        }
        Ok(())
    }

    pub(crate) fn answer(&self, keys: &[&[u8]], answers: &mut Answers<'_>) -> Result<()> {
        let mut lanes = self.descend_together(keys)?;
        advance(&mut lanes, |Lane { key, node, slots, record, .. }| {
            let found = node.search_among(node.probe(key), slots.clone());
            *record = found.ok().map(|index| node.record(index)).transpose()?;
            record.inspect(|record| node.prefetch(record.value()));
            Ok(())
        })?;
        for Lane { number, node: Node { page, .. }, record, .. } in &lanes {
            unless_changed(match record {
                None => page.validate().map(|()| answers.set_absent(*number)),
                Some(record) if record.tag.is_overflow() => Ok(()),
                Some(record) => answers.set_value(*number, |out| {
                    page.append_to(record.value().start, record.value().len(), out);
                    page.validate()
                }),
            })?;
        }
        Ok(())
    }

    /// Takes a lane for each key to its leaf, and asks the CPU for the first record that it can be.
    fn descend_together<'k>(&self, keys: &[&'k [u8]]) -> Result<Vec<Lane<'_, 'k>>> {
        let mut lanes = self.trunk.descend_together(keys)?;
        narrow(&mut lanes);
        for Lane { node, slots, .. } in lanes.iter().filter(|lane| !lane.slots.is_empty()) {
            let suffix = node.slot(slots.start).suffix();
            node.page.prefetch(suffix.start);
            node.page.prefetch(suffix.end + size_of::<u64>());
        }
        Ok(lanes)
    }
}

/// Leaves each lane the slots from the first that has its key's head.
fn narrow(lanes: &mut [Lane<'_, '_>]) {
    for Lane { key, node, slots, .. } in lanes.iter_mut() {
        *slots = node.narrow(node.probe(key));
    }
    for Lane { key, node, slots, .. } in lanes.iter_mut() {
        slots.start = node.skip_smaller_heads(node.probe(key), slots.clone());
    }
}
