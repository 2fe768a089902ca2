//! The scenarios for a disk that is nearly full.

use tercet_bufmgr::{Change as Purpose, Counter};

use super::draw::{random_bytes, scatter, seeded};
use super::{Change, Checked, Setup, Subject};
use crate::{AccessMethod, Demand, VacuumCursor};

/// Large enough that no page is written before the checkpoint, and so none twice.
const ROOMY: Setup = Setup { dram: 128 << 20, ..Setup::NO_PMEM };

/// Batches of any size and spread stay within their bound, on a disk that has no room beyond it. Each
/// follows a vacuum or none, since full pages split most.
pub fn writes_change_no_more_pages_than_the_index_has_said<I: AccessMethod>(subject: Subject<I>) {
    let rng = &mut seeded();
    for (len, most) in [(8, 20_000), (200, 3000), (5000, 300), (9000, 100), (17_000, 60)] {
        let mut checked = Checked::new(subject, ROOMY, rng.u64(..));
        for round in 0..16 {
            let count = if round % 4 == 0 { most } else { 1 + (most >> rng.u32(..12)) };
            let first = rng.u64(..4 * most);
            let change = |number| {
                let key =
                    if round % 3 == 0 { first + number } else { scatter(rng.u64(..4 * most)) };
                let key = key.to_be_bytes().to_vec();
                match (round % 5, rng.u8(..8)) {
                    (4, _) | (_, 0) => Change::Delete { key },
                    (_, 1) => Change::Patch { key, offset: 0, bytes: vec![1; 8] },
                    _ => Change::Put { key, value: random_bytes(rng, len) },
                }
            };
            let changes: Vec<_> = (0..count).map(change).collect();
            if rng.bool() {
                checked.vacuum();
            }
            checked.rig.checkpoint();
            checked.apply_within_bound(changes);
        }
        checked.verify();
    }
}

/// A vacuum leaves every row as it is, and after half have been deleted at least a quarter of the pages
/// are free.
pub fn a_vacuum_gives_back_the_pages_of_deleted_rows<I: AccessMethod>(subject: Subject<I>) {
    let rng = &mut seeded();
    for (len, rows) in [(8, 400_000), (300, 24_000), (4000, 2000)] {
        let mut checked =
            Checked::new(subject, Setup { dram: 16 << 20, ..Setup::VOLATILE }, rng.u64(..));
        let key = |number| scatter(number).to_be_bytes();
        (0..rows).for_each(|number| checked.put(&key(number), &random_bytes(rng, len)));
        let before = checked.rig.inspect().pages;
        (0..rows).step_by(2).for_each(|number| checked.delete(&key(number)));
        checked.vacuum();
        checked.reopen();
        let after = checked.verify().pages;
        assert!(
            after <= before / 4 * 3,
            "{after} pages of {before} are left, with values of {len}"
        );
    }
}

impl<I: AccessMethod> Checked<I> {
    fn vacuum(&self) {
        let mut cursor = VacuumCursor::default();
        while self.rig.write(|step| self.rig.index.vacuum(step, &mut cursor)) {}
    }

    fn apply_within_bound(&mut self, changes: Vec<Change>) {
        let (mut demand, mut keys) = (Demand::default(), Vec::new());
        for change in &changes {
            match change {
                Change::Put { key, value } => demand.put(key, value),
                Change::Patch { bytes, .. } => demand.patch(bytes),
                Change::Delete { key } => demand.delete(key),
            }
            let (Change::Put { key, .. } | Change::Patch { key, .. } | Change::Delete { key }) =
                change;
            keys.push(&key[..]);
        }
        let (manager, index) = (std::sync::Arc::clone(&self.rig.manager), &self.rig.index);
        let existing = manager.pages_in_use();
        let reached = index.reach(&mut keys.into_iter()).unwrap().unwrap_or(existing);
        let bound = index.most_pages(&demand, reached) + demand.value_pages(existing);

        // Upkeep that claims its own pages must find none.
        let claim = manager.reserve(Purpose::Grow, bound).unwrap();
        self.rig.fs.set_capacity(Some(0));
        let rest: Vec<_> =
            std::iter::from_fn(|| manager.reserve(Purpose::Reclaim, 1).ok()).collect();
        let (count, written) = (changes.len(), self.rig.count(Counter::SsdPagesWritten));
        changes.into_iter().for_each(|change| self.apply(change));
        self.rig.fs.set_capacity(None);
        drop((claim, rest));
        self.rig.checkpoint();
        let written = self.rig.count(Counter::SsdPagesWritten) - written;
        assert!(written <= bound, "{count} writes have changed {written} pages, and not {bound}");
    }
}
