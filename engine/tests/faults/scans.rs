//! Scans across long runs of deleted keys, with bounds of every kind, and up to damaged pages, against
//! an ordered map.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use tercet::{Database, Error, Index, Iter, PmemMode, Result, Table};
use tercet_device::sim::SimFileSystem;

use crate::rig::{self, DIR, Files, MIB, Model, key};

const PAGE: usize = 16 << 10;

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

#[test]
fn empty_inverted_and_extreme_bounds_around_deleted_runs_match_a_map() {
    const ROWS: u64 = 20_000;
    for index in rig::indexes() {
        let db = rig::open(&rig::smallest(None), &SimFileSystem::new(0)).unwrap();
        let table = rig::table(&db, index);
        let mut model: Model = (0..ROWS).chain([u64::MAX]).map(|n| (key(n), key(!n))).collect();
        rig::store(&table, &model);
        for key in (0..ROWS).filter(|number| !(9_990..10_010).contains(number)).map(key) {
            table.delete(&key).unwrap();
            model.remove(&key);
        }
        rig::assert_holds(&table, &model);
        if !index.is_ordered() {
            continue;
        }

        let keys = [vec![], key(5_000), key(10_000), key(u64::MAX), vec![0xff; 9]];
        let bounds = keys.iter().flat_map(|key| [Included(key), Excluded(key)]).chain([Unbounded]);
        for range in
            bounds.clone().flat_map(|lower| bounds.clone().map(move |upper| (lower, upper)))
        {
            let mut expected: Vec<_> =
                model.clone().into_iter().filter(|(key, _)| range.contains(key)).collect();
            let range = (range.0.cloned(), range.1.cloned());
            let forward = table.range(range.clone()).collect::<Result<Vec<_>>>().unwrap();
            assert_eq!(forward, expected, "{range:?}");
            expected.reverse();
            let backward = table.range(range.clone()).rev().collect::<Result<Vec<_>>>().unwrap();
            assert_eq!(backward, expected, "{range:?} backwards");
        }
    }
}

/// A closed database of one table, whose values can be found in its files by their first bytes.
struct Specimen {
    index: Index,
    files: Files,
    /// In the order of a forward scan.
    rows: Rows,
}

impl Specimen {
    fn new(index: Index, tier: Option<PmemMode>, count: u64, len_of: fn(u64) -> usize) -> Self {
        let fs = SimFileSystem::new(0);
        let db = rig::open(&rig::smallest(tier).dram(8 * MIB), &fs).unwrap();
        let table = rig::table(&db, index);
        for number in 0..count {
            let mut value = format!("<{number:06}>").into_bytes();
            value.resize(len_of(number), b'.');
            table.put(key(number), value).unwrap();
        }
        let rows = table.iter().collect::<Result<_>>().unwrap();
        db.close().unwrap();
        Self { index, files: rig::read_files(&fs, DIR), rows }
    }

    /// Opens a copy in which a bit of the value of row `row` is flipped, wherever that is stored.
    fn with_damaged_row(&self, row: usize) -> (Database, Table) {
        let (mut files, mark) = (self.files.clone(), &self.rows[row].1[..8]);
        for name in ["pages", "pmem"] {
            for page in files.get_mut(name).into_iter().flat_map(|file| file.chunks_mut(PAGE)) {
                if let Some(at) = page.windows(mark.len()).position(|bytes| bytes == mark) {
                    page[at] ^= 1;
                }
            }
        }
        let fs = SimFileSystem::new(0);
        rig::write_files(&fs, DIR, &files);
        let db = rig::open(&Database::builder().dram(8 * MIB).log_size(MIB / 2), &fs).unwrap();
        let table = rig::table(&db, self.index);
        (db, table)
    }

    /// For each direction that the index has: whether it is backward, and the rows in its order.
    fn directions(&self) -> Vec<(bool, Rows)> {
        let backward = (true, self.rows.iter().rev().cloned().collect());
        [(false, self.rows.clone())]
            .into_iter()
            .chain(self.index.is_ordered().then_some(backward))
            .collect()
    }
}

/// The rows of a scan that must end with one error, which reports damage.
#[track_caller]
fn rows_before_damage(scan: Iter<'_>, is_backward: bool) -> Rows {
    let mut items: Vec<_> = if is_backward { scan.rev().collect() } else { scan.collect() };
    let last = items.pop().map(|item| item.map(|(key, _)| key));
    assert!(matches!(last, Some(Err(Error::Damaged { .. }))), "{last:?}");
    items.into_iter().map(Result::unwrap).collect()
}

/// The rows before the first that a lookup cannot read.
fn healthy_rows<'a>(table: &Table, rows: &'a Rows) -> &'a [(Vec<u8>, Vec<u8>)] {
    &rows[..rows.iter().position(|(key, _)| table.get(key).is_err()).unwrap()]
}

/// All scans must give the same rows: the healthy ones, but for at most `doubtful` at their end.
fn assert_scans_reach_the_damage(specimen: &Specimen, row: usize, doubtful: usize) {
    let (db, table) = specimen.with_damaged_row(row);
    for (is_backward, rows) in specimen.directions() {
        let given = rows_before_damage(table.iter(), is_backward);
        let healthy = healthy_rows(&table, &rows);
        assert!(healthy.starts_with(&given), "the rows are wrong");
        assert!(healthy.len() - given.len() <= doubtful, "{} of {}", given.len(), healthy.len());

        let (snapshot, transaction) = (db.snapshot(), db.begin());
        for scan in [
            table.iter().expecting(1),
            table.iter().expecting(4096),
            snapshot.iter(&table),
            transaction.iter(&table),
        ] {
            assert!(rows_before_damage(scan, is_backward) == given);
        }
    }
}

#[test]
fn a_scan_gives_the_rows_before_a_damaged_page_and_then_the_error() {
    let mut rng = rig::rng();
    for (index, tier) in rig::setups() {
        // Some indexes mix the keys of several pages. A scan must then stop where the damaged page may
        // have a key, though a lookup can tell that it lacks a given one.
        let (tiny, longer) = match index {
            Index::Plush | Index::PlushRange => (usize::MAX, 0),
            Index::Walsh | Index::SpTree => (150, 50),
            _ => (0, 0),
        };
        for (specimen, doubtful) in [
            (Specimen::new(index, tier, 6000, |_| 8), tiny),
            (Specimen::new(index, tier, 2000, |_| 300), longer),
        ] {
            assert_scans_reach_the_damage(&specimen, rng.usize(..specimen.rows.len()), doubtful);
        }
    }
}

#[test]
fn a_scan_gives_the_rows_before_a_damaged_long_value_and_then_the_error() {
    for (index, tier) in rig::setups() {
        let len_of = |number| if number % 100 == 50 { 100_000 } else { 20 };
        let specimen = Specimen::new(index, tier, 400, len_of);
        for row in (0..400).filter(|&row| specimen.rows[row].1.len() > PAGE) {
            assert_scans_reach_the_damage(&specimen, row, 0);
        }
    }
}

#[test]
fn a_view_gives_its_own_and_its_old_rows_up_to_a_damaged_page() {
    for index in rig::indexes().filter(|index| index.is_ordered()) {
        let specimen = Specimen::new(index, None, 400, |_| 300);
        for (is_backward, rows) in specimen.directions() {
            let (db, table) = specimen.with_damaged_row(200);
            let healthy = healthy_rows(&table, &rows);
            let (snapshot, transaction) = (db.snapshot(), db.begin());
            // Too few for a merge, which would need the damaged page.
            for (key, _) in &healthy[healthy.len() - 3..] {
                transaction.put(&table, key, "own").and_then(|()| table.delete(key)).unwrap();
            }
            let given = rows_before_damage(snapshot.iter(&table), is_backward);
            assert!(given == healthy, "{} rows of {}", given.len(), healthy.len());
            let given = rows_before_damage(transaction.iter(&table), is_backward);
            assert_eq!(given.len(), healthy.len());
            assert_eq!(given.iter().filter(|(_, value)| value == b"own").count(), 3);
        }
    }
}

#[test]
fn a_read_that_fails_only_once_withholds_no_row() {
    for index in rig::indexes() {
        let specimen = Specimen::new(index, None, 3000, |_| 300);
        for reads in [10, 40] {
            let fs = SimFileSystem::new(0);
            rig::write_files(&fs, DIR, &specimen.files);
            let db = rig::open(&rig::smallest(None), &fs).unwrap();
            let table = rig::table(&db, index);
            fs.fail_read_after(reads);
            let rows = table.iter().collect::<Result<Rows>>();
            assert!(rows.unwrap() == specimen.rows);
        }
    }
}
